"""Finite elements enriched with neural network priors, for parametric elliptic PDEs in Firedrake."""

from . import studies
from .enrichment.operator import expand
from .enrichment.prior import Prior
from .mesh.gmsh_files import read_gmsh
from .problem.outputs import Maximum, Minimum, PointValue
from .problem.parameters import Parameters
from .problem.problem import Problem
from .solvers.adaptive import AdaptiveSolver
from .solvers.adjoint import reduced_functional
from .solvers.constants import gain_constants
from .solvers.learning import LearningSolver
from .solvers.methods import AdditiveSolver, MultiplicativeSolver, StandardSolver
from .solvers.solution import Solution
from .solvers.solver import ToleranceError
from .training.ansatz import MLP
from .training.first_order import Adam
from .training.known import Data
from .training.train import train

__version__ = "0.1.0"

__all__ = [
    "MLP",
    "Adam",
    "AdaptiveSolver",
    "AdditiveSolver",
    "Data",
    "LearningSolver",
    "Maximum",
    "Minimum",
    "MultiplicativeSolver",
    "Parameters",
    "PointValue",
    "Prior",
    "Problem",
    "Solution",
    "StandardSolver",
    "ToleranceError",
    "expand",
    "gain_constants",
    "read_gmsh",
    "reduced_functional",
    "studies",
    "train",
]
