"""Inputs and runs, as solvers and training see them."""
