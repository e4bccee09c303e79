"""Model-predictive control on a reduced model, and closed-loop runs."""
