"""Levenberg-Marquardt and Adam, the loop that runs them, and its checkpoints."""
