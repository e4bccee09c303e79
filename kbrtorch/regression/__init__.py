"""The learned function, and its fit by regularised least squares."""

from kbrtorch.model.expansion import KernelExpansion
from kbrtorch.regression.rls import Fit, fit_rls

__all__ = ["Fit", "KernelExpansion", "fit_rls"]
