"""The method of Barucq et al. (arXiv:2502.04947): a prior in UFL, and the trial function that it enriches."""
