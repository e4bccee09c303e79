"""Three ways to close ż = J_Π(x) f(x, u) when only z = Π(x) is known."""

from kbrtorch.model.closures import Closure, KernelClosure, ProjectedClosure, TaylorClosure

__all__ = ["Closure", "KernelClosure", "ProjectedClosure", "TaylorClosure"]
