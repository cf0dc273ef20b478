"""UFL as expression graphs: its translation, the strong form, and where materials meet."""
