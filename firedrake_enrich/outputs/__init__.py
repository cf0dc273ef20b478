"""A problem's named outputs, with their derivatives, for any state of a trial function."""
