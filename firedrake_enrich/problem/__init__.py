"""Parameters, the weak problem and its strong form. Knows Firedrake, and nothing of torch."""
