"""The public solvers and their `Solution`, and the loop that adapts."""
