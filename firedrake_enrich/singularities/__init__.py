"""Corners, edges and junctions: where they are, their exponents, and their singular functions."""
