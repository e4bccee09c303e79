"""Integrating an original system and its adjoint."""
