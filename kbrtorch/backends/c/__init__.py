"""The model in C: its source, its packed weights, its compiler and its Python binding."""
