"""The rows of the loss, and their values and derivatives on batches of points."""
