"""Solves as layers of an Equinox model."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from ..core.solution import Solution
from ..functions.solve import solve
from ..linalg.sparse.matrix import SparseMatrix, entries
from ..programs.program import AbstractProgram, QuadraticProgram

_OUTPUTS = ("x", "y", "value")
_NUMBERS = ("Q", "c", "A", "row_lower", "row_upper", "lower", "upper", "offset")


@dataclasses.dataclass(frozen=True, eq=False)
class _Settings:
    """Holds arrays out of an optimiser's sight, so that not even weight decay changes them."""

    held: Any
    options: dict[str, Any]
    output: str | tuple[str, ...]

    @staticmethod
    def checked(held: Any, options: dict, output: Any, function: Callable) -> "_Settings":
        if unknown := sorted(options.keys() - inspect.signature(function).parameters.keys()):
            raise TypeError(f"`{unknown[0]}` is not an option of `solve`")
        if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves((held, options))):
            raise TypeError("What a layer does not learn cannot be traced; call `solve` instead")
        names = _names(output, "output", _OUTPUTS)
        return _Settings(held, options, output if isinstance(output, str) else names)

    def pick(self, solution: Solution) -> PyTree:
        if isinstance(self.output, str):
            return getattr(solution, self.output)
        return tuple(getattr(solution, name) for name in self.output)


def _names(given: str | Sequence[str], argument: str, known: Sequence[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(f"`{argument}` must name each of {known} at most once, not {given!r}")
    return names


class SaddleLayer(eqx.Module):
    """The layer `args ↦` the saddle point of `L(x, y, *args)`.

    Args:
        L: a function, or an Equinox module, whose arrays are then the layer's weights.
        x0, y0, X, Y: as for `solve`.
        output: the field of the solution to return, "x", "y" or "value", or a tuple of them.
        learn_sets: make the parameters of `X` and `Y` weights too.
        **options: passed to `solve`, such as `tol`, `max_steps` and `adjoint`.

    >>> import jaxsaddle as js
    >>> nearest = lambda x, y, v: jnp.sum((x - v) ** 2)
    >>> sparsemax = js.SaddleLayer(nearest, jnp.zeros(3), (), js.sets.Simplex())
    >>> [round(p, 3) for p in sparsemax(jnp.array([1.0, 0.5, -1.0])).tolist()]
    [0.75, 0.25, 0.0]
    """

    L: Callable
    sets: tuple[PyTree, PyTree] | None
    settings: _Settings = eqx.field(static=True, repr=False)

    def __init__(
        self,
        L: Callable,
        x0: PyTree,
        y0: PyTree,
        X: PyTree = None,
        Y: PyTree = None,
        *,
        output: str | Sequence[str] = "x",
        learn_sets: bool = False,
        **options: Any,
    ):
        if not callable(L):
            raise TypeError(f"`L` must be a function L(x, y, *args), not {type(L).__name__}")
        if "args" in options:
            raise TypeError("`args` are the layer's inputs: pass them when you call it")
        self.L, self.sets = L, (X, Y) if learn_sets else None
        held = (x0, y0) if learn_sets else (x0, y0, X, Y)
        self.settings = _Settings.checked(held, options, output, solve)

    def solve(self, *args: Any) -> Solution:
        """The whole solution, with its status."""
        problem = (*self.settings.held, *(self.sets or ()))
        return solve(self.L, *problem, **{"args": args, **self.settings.options})

    def __call__(self, *args: Any, key: Array | None = None) -> PyTree:
        """`key` is ignored. It lets the layer stand in an `eqx.nn.Sequential`."""
        return self.settings.pick(self.solve(*args))


def _smoothed(program: AbstractProgram, smoothing: float) -> QuadraticProgram:
    """The program with εI added to Q, or taken from it if it maximises."""
    ridge = scipy.sparse.eye_array(program.c.size, dtype=program.c.dtype, format="csr")
    Q = ridge * (-smoothing if program.maximize else smoothing)
    if program.Q is not None:
        Q = Q + (
            program.Q.to_scipy() if isinstance(program.Q, SparseMatrix) else np.asarray(program.Q)
        )
    kept = *_NUMBERS[1:], "maximize", "row_names", "column_names", "name"
    return QuadraticProgram(Q, **{name: getattr(program, name) for name in kept})


class ProgramLayer(eqx.Module):
    """The layer that puts its inputs into a linear or quadratic program and solves it.

    Args:
        program: gives the numbers that are neither inputs nor learned, and the first weights.
        inputs: the numbers that a call gives, in order, by their names in the constructor.
        learn: the numbers that are the layer's weights. Of a sparse matrix these are its values.
        smoothing: ε in a term ε/2·‖x‖² that the objective pays, `value` too. The answer of an LP
            jumps between vertices, so its derivative by `c` is zero. With ε > 0 it is the feasible
            point nearest to −c/ε, which moves with `c`.
        output: the field of the solution to return, "x", "y" or "value", or a tuple of them.
        **options: passed to `program.solve`, such as `tol`, `max_steps` and `adjoint`.

    >>> import jaxsaddle as js
    >>> layer = js.ProgramLayer(js.QuadraticProgram(jnp.eye(2), [0, 0], [[1, 1]], [1], [1]))
    >>> [round(p, 3) for p in layer(jnp.array([0.0, 0.5])).tolist()]
    [0.75, 0.25]
    """

    weights: dict[str, Array]
    inputs: tuple[str, ...] = eqx.field(static=True)
    settings: _Settings = eqx.field(static=True, repr=False)

    def __init__(
        self,
        program: AbstractProgram,
        inputs: str | Sequence[str] = "c",
        *,
        learn: str | Sequence[str] = (),
        smoothing: float = 0.0,
        output: str | Sequence[str] = "x",
        **options: Any,
    ):
        if not isinstance(program, AbstractProgram):
            raise TypeError(f"`program` must be an LP or a QP, not {type(program).__name__}")
        numbers = [name for name in _NUMBERS if getattr(program, name) is not None]
        self.inputs = _names(inputs, "inputs", numbers)
        learned = _names(learn, "learn", [name for name in numbers if name not in self.inputs])
        self.weights = {name: jnp.asarray(entries(getattr(program, name))) for name in learned}
        if not isinstance(smoothing, Real) or not 0 <= smoothing < math.inf:
            raise ValueError(f"`smoothing` must be a finite number from zero up, not {smoothing!r}")
        if smoothing and "Q" in self.inputs + learned:
            raise ValueError("`smoothing` needs a fixed `Q`; add it to the diagonal that you give")
        program = _smoothed(program, float(smoothing)) if smoothing else program
        self.settings = _Settings.checked(program, options, output, program.solve)

    def solve(self, *values: Any) -> Solution:
        """The whole solution, with its status."""
        if len(values) != len(self.inputs):
            raise TypeError(f"The layer's inputs are {self.inputs}, but it got {len(values)}")
        numbers = self.weights | dict(zip(self.inputs, values, strict=True))
        return self.settings.held.replace(**numbers).solve(**self.settings.options)

    def __call__(self, *values: Any, key: Array | None = None) -> PyTree:
        """`key` is ignored. It lets the layer stand in an `eqx.nn.Sequential`."""
        return self.settings.pick(self.solve(*values))
