"""Priors that are fitted to finite element snapshots, as modes in space times coefficients in the parameters."""
