"""Balancing: from Gramian samples to the reduction map Π and the Hankel singular values."""

from kbrtorch.balancing.methods import Balancing, gradient, hankel, kernel_pca, paper

__all__ = ["Balancing", "gradient", "hankel", "kernel_pca", "paper"]
