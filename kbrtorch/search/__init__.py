"""Proposing models, and choosing among them."""
