"""The two error estimates: hierarchical and residual."""
