"""Priors inside UFL: the external operator, `expand`, and UFL as expression graphs."""
