"""Meshes, spaces and quadrature, in numpy and in Firedrake. No torch."""
