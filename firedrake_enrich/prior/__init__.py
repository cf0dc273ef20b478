"""Networks, expression graphs and finite element modes as torch functions, and their files. No Firedrake."""
