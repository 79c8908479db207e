"""A differentiable saddle-point solver in JAX, with no step size to tune."""

from importlib.metadata import version

from . import sets
from .adjoint import AbstractAdjoint, ImplicitAdjoint, UnrolledAdjoint
from .constrained import ConstrainedSolution
from .duality import duality_gap
from .history import History
from .interop.equinox import ProgramLayer, SaddleLayer
from .interop.optax import optimizer
from .interop.scipy import linprog
from .method.adaptive import Adaptive
from .method.classic import Classic
from .method.perturbations import AbstractPerturbation, GapMaximization, GradientStep, Proximal
from .minimize import minimize
from .plot import plot
from .programs.mps import MpsError, MpsWarning, read_mps
from .programs.program import LinearProgram, QuadraticProgram
from .programs.solution import ProgramSolution
from .run import Run, step
from .solution import Solution
from .solve import init, solve
from .status import ConvergenceWarning, Status

__version__ = version("jaxsaddle")

__all__ = [
    "AbstractAdjoint",
    "AbstractPerturbation",
    "Adaptive",
    "Classic",
    "ConstrainedSolution",
    "ConvergenceWarning",
    "GapMaximization",
    "GradientStep",
    "History",
    "ImplicitAdjoint",
    "LinearProgram",
    "MpsError",
    "MpsWarning",
    "ProgramLayer",
    "ProgramSolution",
    "Proximal",
    "QuadraticProgram",
    "Run",
    "SaddleLayer",
    "Solution",
    "Status",
    "UnrolledAdjoint",
    "duality_gap",
    "init",
    "linprog",
    "minimize",
    "optimizer",
    "plot",
    "read_mps",
    "sets",
    "solve",
    "step",
]
