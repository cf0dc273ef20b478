"""Sweeps of designs, convergence, gains, costs and pictures for any problem."""

from .accuracy import convergence, gains
from .costs import costs
from .designs import sweep
from .pictures import histories, history, pictures
from .report import Study, Table

__all__ = ["Study", "Table", "convergence", "costs", "gains", "histories", "history", "pictures", "sweep"]
