"""Improving one model: the objective with its loss, prior and penalties, the optimisers, and the trainer."""
