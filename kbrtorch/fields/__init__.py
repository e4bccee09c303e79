"""Whole fields and many outputs: compressed before the search, and decoded after it."""
