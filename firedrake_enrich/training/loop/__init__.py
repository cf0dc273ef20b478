"""The one loop that every training runs in: its budget, progress, checkpoints and Ctrl-C."""
