"""`train`: a prior from the residual of the PDE, or from snapshots."""
