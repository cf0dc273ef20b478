"""Priors inside Firedrake: `Prior`, its values at points and nodes, its external operator, and `expand`."""
