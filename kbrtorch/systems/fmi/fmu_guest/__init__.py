"""The program that runs an FMU, through FMPy. It imports nothing of kbrtorch, so it starts quickly."""
