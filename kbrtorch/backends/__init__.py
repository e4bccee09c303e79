"""Three ways to compute a model: in torch, in C, and as a symbolic expression for an export."""
