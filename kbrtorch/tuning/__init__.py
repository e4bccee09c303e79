"""Improving one model."""
