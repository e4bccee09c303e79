"""From runs to a trained model: the data, the search, fine-tuning and monitoring."""
