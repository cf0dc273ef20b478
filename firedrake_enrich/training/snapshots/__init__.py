"""Fits a prior to finite element solves, as modes in space times coefficients in the parameters."""
