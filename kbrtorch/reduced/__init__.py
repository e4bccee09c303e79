"""The reduced model: its vector field, its two solvers and its file."""
