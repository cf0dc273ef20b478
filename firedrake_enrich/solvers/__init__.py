"""What users hold: the solver classes and `Solution`, with error control and export."""
