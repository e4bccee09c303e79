"""Reading users' files: matrices and recorded runs."""
