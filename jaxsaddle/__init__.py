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
from .functions.duality import duality_gap
from .functions.explain import explain
from .functions.minimize import minimize
from .functions.monotone import solve_monotone
from .functions.nash import nash
from .functions.rewrite.constrained import ConstrainedSolution, SplitSolution
from .functions.rewrite.kinks import kink
from .functions.solve import init, solve
from .interop.equinox import ProgramLayer, SaddleLayer
from .interop.scipy import linprog
from .io.mps import MpsError, MpsWarning, read_mps
from .io.plot import plot
from .io.saving import LoadError, load, save
from .learning.lagrangian import Equality, Inequality, Lagrangian, rate
from .learning.minimax import averaged, minimax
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
    "Equality",
    "GapMaximization",
    "GradientStep",
    "History",
    "ImplicitAdjoint",
    "Inequality",
    "Lagrangian",
    "LinearProgram",
    "LoadError",
    "MpsError",
    "MpsWarning",
    "ProgramLayer",
    "ProgramSolution",
    "Proximal",
    "QuadraticProgram",
    "Run",
    "SaddleLayer",
    "Solution",
    "SplitSolution",
    "Status",
    "UnrolledAdjoint",
    "averaged",
    "duality_gap",
    "explain",
    "init",
    "kink",
    "linprog",
    "load",
    "minimax",
    "minimize",
    "nash",
    "optimizer",
    "plot",
    "rate",
    "read_mps",
    "save",
    "sets",
    "solve",
    "solve_monotone",
    "step",
]

_aliases.install()
