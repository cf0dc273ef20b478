"""Trains a network on the residual: its losses, their points, and the optimizers."""
