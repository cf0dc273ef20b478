"""The full-order model: one problem on one space, with its linear algebra, outputs and derivatives."""
