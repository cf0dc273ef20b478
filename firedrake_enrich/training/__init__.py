"""Training a prior from the weak form: sampling, losses and optimizers."""
