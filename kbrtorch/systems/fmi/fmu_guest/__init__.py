"""The program that runs an FMU, through FMPy. It runs in a child process, and must not import torch."""
