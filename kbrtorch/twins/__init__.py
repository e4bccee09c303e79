"""Twins: a simulator's model, corrected by measurements."""
