"""Plumbing that knows nothing of PDEs: ranks, files, arguments, changes of data, and the record of choices."""
