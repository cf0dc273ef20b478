"""`train`, which puts the folders below together."""
