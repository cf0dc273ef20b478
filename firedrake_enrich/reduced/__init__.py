"""The reduced basis method: the basis, affine terms, the Galerkin problem, and the loop that learns."""
