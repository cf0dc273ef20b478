"""The user's problem as one residual R(u, w; μ, t) = 0, with its data and outputs. Nothing here solves."""
