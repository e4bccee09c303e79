"""From a system, a black box or logs to training data, and from a trained model back to their signals."""
