"""The ordinary path in time: the steps, the initial state, and Irksome's stepper."""
