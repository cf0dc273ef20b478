"""Many small linear solves at once, with what the parameters leave unchanged assembled beforehand."""
