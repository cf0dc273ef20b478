"""The prior's form: its scales, the network's inputs, and the terms that its outputs enter."""
