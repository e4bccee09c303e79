"""Using a model: `ReducedODE`, its runs and their errors, its stepper, its error bands and its filter."""
