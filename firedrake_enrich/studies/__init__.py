"""Convergence, gains, costs and pictures for any problem. Each study gives a table and a figure."""

from .accuracy import convergence, gains
from .costs import costs
from .pictures import history, pictures
from .report import Study, Table

__all__ = ["Study", "Table", "convergence", "costs", "gains", "history", "pictures"]
