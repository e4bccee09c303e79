"""From a source or from logs to training and validation runs, and their balancings."""
