"""Checks and defaults for the options that every kind of solve takes."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .loop import Task
from .problem import AbstractProblem
from .solver import AbstractSolver

# Rounding alone leaves a relative residual of a few units in the last place.
TIGHTEST_IN_ULPS = 4


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _real(value: object, name: str) -> float:
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    number = float(value)  # type: ignore[arg-type]
    if not number >= 0:
        raise ValueError(f"`{name}` must be zero or more, not {value!r}")
    return number


def tolerance(tol: ArrayLike | None, dtype: jnp.dtype) -> Array:
    """`tol` as an array. Zero asks for all of `max_steps`."""
    if _is_traced(tol):
        return jnp.asarray(tol, dtype)
    number = default_tolerance(dtype) if tol is None else _real(tol, "tol")
    tightest = TIGHTEST_IN_ULPS * float(jnp.finfo(dtype).eps)
    if np.isinf(number):
        raise ValueError("`tol` must be finite")
    if 0 < number < tightest:
        advice = " or solve in float64: jax.config.update('jax_enable_x64', True)"
        raise ValueError(
            f"`tol`={number:g} is below what {jnp.dtype(dtype)} can reach ({tightest:.0e}). "
            f"Loosen it{'' if dtype == jnp.float64 else advice}."
        )
    return np.asarray(number, dtype)  # type: ignore[return-value]


def step_count(count: ArrayLike, name: str) -> Array:
    if _is_traced(count):
        return jnp.asarray(count, jnp.int32)
    number = _real(count, name)
    if not number.is_integer():
        raise ValueError(f"`{name}` must be a whole number, not {count!r}")
    return np.asarray(min(number, 2**30), np.int32)  # type: ignore[return-value]


def seconds(time_limit: float | None) -> float | None:
    return None if time_limit is None else _real(time_limit, "time_limit")


def make_task(
    problem: AbstractProblem,
    solver: AbstractSolver,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    dtype: jnp.dtype,
) -> Task:
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"`solver` must be a solver such as `Adaptive()`, not {solver!r}")
    solver.check(problem)
    return Task(problem, solver, tolerance(tol, dtype), step_count(max_steps, "max_steps"))
