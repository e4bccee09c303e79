"""The C stepper: its source, its weights, its compiler and its Python binding."""
