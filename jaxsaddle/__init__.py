"""A differentiable saddle-point solver in JAX, with no step size to tune."""

from importlib.metadata import version

from . import _aliases, sets
from .adjoint import AbstractAdjoint, ImplicitAdjoint, UnrolledAdjoint
from .core.history import History
from .core.problem import AbstractProblem
from .core.run import Run, step
from .core.solution import Solution
from .core.solver import AbstractSolver
from .core.status import ConvergenceWarning, Status
from .functions import *  # noqa: F403
from .functions.duality import duality_gap
from .functions.minimize import minimize
from .functions.rewrite.constrained import ConstrainedSolution
from .functions.rewrite.kinks import *  # noqa: F403
from .functions.solve import init, solve
from .interop.equinox import ProgramLayer, SaddleLayer
from .interop.scipy import linprog
from .io import *  # noqa: F403
from .io.mps import MpsError, MpsWarning, read_mps
from .io.plot import plot
from .learning import *  # noqa: F403
from .learning.optimizer import optimizer
from .method.adaptive import Adaptive
from .method.classic import Classic
from .method.perturbations import AbstractPerturbation, GapMaximization, GradientStep, Proximal
from .programs.program import LinearProgram, QuadraticProgram
from .programs.solution import ProgramSolution

__version__ = version("jaxsaddle")

__all__ = [
    "AbstractAdjoint",
    "AbstractPerturbation",
    "AbstractProblem",
    "AbstractSolver",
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

_aliases.install()
