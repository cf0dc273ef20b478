"""Known values of the solution: from arrays, from plain solves and from tables."""

from .known import Data

__all__ = ["Data"]
