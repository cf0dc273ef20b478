"""The solvers that users hold, and their choice between the ordinary, the batched and the learned path."""
