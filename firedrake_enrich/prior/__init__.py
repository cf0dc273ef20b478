"""Networks, their derivatives and their file format. Knows torch, and nothing of Firedrake."""
