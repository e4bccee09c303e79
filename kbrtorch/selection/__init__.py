"""Choosing a model: candidates, successive halving, the ensemble and its distillation.

Everything here works on `TrainingData`, and does not know where that came from or how it was transformed.
"""
