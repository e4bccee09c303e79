"""What a model is made of: feature blocks, state groups, input and output transforms, and its file."""
