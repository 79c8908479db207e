"""Turning what users write into the array leaves of a set, and checking it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array

from .._util.checks import require
from .._util.parts import is_complex

INFINITY = 1e20
# A solve meets the rows of a linear set with more variables than this by multipliers.
EXACT_UP_TO = 300


def parameter(value: Any, name: str, *, finite: bool = True, real: bool = True) -> Array:
    """`value` as a floating array. Plain numbers stay in NumPy, so `jit` does not hide them."""
    if hasattr(value, "todense"):
        value = value.todense()
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    try:
        array: Any = jnp.asarray(value) if on_device else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not jnp.issubdtype(array.dtype, jnp.floating if real else jnp.inexact):
        huge = array.dtype == object and all(isinstance(a, int | float) for a in array.flat)
        if array.dtype.kind not in "biu" and not huge:
            raise TypeError(
                f"{name} must be a real number or an array of them, not {value!r:.60}. "
                "For different values on different leaves, pass a pytree of sets."
            )
        array = array.astype(float)
    require(lambda a: ~np.isnan(a), array, message=f"{name} holds NaN")
    if finite:
        require(np.isfinite, array, message=f"{name} must be finite")
    return array


def is_sparse(value: Any) -> bool:
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def sparse(value: Any, name: str, *, real: bool = True) -> BCOO:
    """A sparse matrix of SciPy or JAX as a BCOO array of floats."""
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        data, indices = entries.data, np.stack(entries.coords, -1).astype(np.int32)
    else:
        value = value.to_bcoo() if isinstance(value, BCSR) else value
        data, indices = value.data, value.indices
    return BCOO((parameter(data, name, real=real), jnp.asarray(indices)), shape=value.shape)


def nonnegative(value: Any, name: str, *, finite: bool = True) -> Array:
    """A parameter such as a radius or a weight."""
    array = parameter(value, name) if finite else bound(value, name, jnp.inf)
    require(lambda a: a >= 0, array, message=f"{name} must not be negative")
    return array


def bound(value: Any, name: str, missing: float) -> Array:
    """A bound, in which `None` is `missing` and magnitudes from 1e20 are infinite."""
    value = jax.tree.map(lambda a: missing if a is None else a, value, is_leaf=lambda a: a is None)
    array = parameter(value, name, finite=False)
    xp: Any = jnp if isinstance(array, jax.Array) else np
    return xp.where(array >= INFINITY, np.inf, xp.where(array <= -INFINITY, -np.inf, array))


def interval(lower: Any, upper: Any, owner: str) -> tuple[Array, Array]:
    """Two bounds with something between them."""
    lower = bound(lower, f"{owner}: lower", -np.inf)
    upper = bound(upper, f"{owner}: upper", np.inf)
    common_shape(owner, lower=lower, upper=upper)
    require(np.less_equal, lower, upper, message=f"{owner}: lower is above upper")
    require(lambda a: a < np.inf, lower, message=f"{owner}: lower is +inf, so the set is empty")
    require(lambda a: a > -np.inf, upper, message=f"{owner}: upper is -inf, so the set is empty")
    return lower, upper


def common_shape(owner: str, **parameters: Array) -> tuple[int, ...]:
    """The shape to which the parameters broadcast."""
    try:
        return np.broadcast_shapes(*(a.shape for a in parameters.values()))
    except ValueError:
        shapes = ", ".join(f"{key} {a.shape}" for key, a in parameters.items())
        raise ValueError(f"{owner}: the shapes do not match: {shapes}") from None


def check_fits(owner: object, shape: tuple[int, ...], name: str, **parameters: Array) -> None:
    """Raise unless each parameter broadcasts to `shape` without enlarging it."""
    for key, a in parameters.items():
        pairs = zip(a.shape[::-1], shape[::-1], strict=False)
        if a.ndim > len(shape) or any(have not in (1, want) for have, want in pairs):
            raise ValueError(
                f"{name}: {key} of {type(owner).__name__} has shape {a.shape}, "
                f"which does not broadcast to {shape}"
            )


def check_real(owner: object, v: Any, name: str) -> None:
    """Raise if a set with complex parameters is to hold a real point."""
    holds_complex = lambda tree: any(jnp.result_type(a).kind == "c" for a in jax.tree.leaves(tree))
    if holds_complex(owner) and not holds_complex(v):
        kind = type(owner).__name__
        raise TypeError(f"{name}: {kind} has complex parameters, but the point is real")


def check_axes(owner: object, shape: tuple[int, ...], name: str, axes: int = 1) -> None:
    """Raise unless a point of this shape ends in `axes` axes that are not empty."""
    if len(shape) < axes or 0 in shape[-axes:]:
        kind = "vectors" if axes == 1 else "matrices"
        raise ValueError(
            f"{name}: {type(owner).__name__} holds {kind} that are not empty, "
            f"but the point has shape {shape}"
        )


def check_size(owner: object, v: Any, name: str, size: int, what: str) -> None:
    """Raise unless the leaves of `v` hold `size` numbers together."""
    count = sum(jnp.size(leaf) for leaf in jax.tree.leaves(v))
    if count != size:
        raise ValueError(
            f"{name}: {type(owner).__name__} has {size} {what}, but the point has {count} entries"
        )


def linear_system(
    A: Any, b: Any, owner: str, A_name: str, b_name: str, *, real: bool = True
) -> tuple[Array, Array]:
    """A matrix and a right-hand side with one entry a row. A vector is taken as one row.

    A sparse matrix stays sparse if it has too many columns for exact projections in a solve.
    """
    if A is None or b is None:
        raise ValueError(f"{owner}: {A_name} and {b_name} must be given together")
    convert: Any = sparse if is_sparse(A) and A.shape[-1] > EXACT_UP_TO else parameter
    A, b_label = convert(A, f"{owner}: {A_name}", real=real), f"{owner}: {b_name}"
    is_real = real or not any(map(is_complex, jax.tree.leaves(b)))
    b = bound(b, b_label, np.inf) if is_real else parameter(b, b_label, real=False)
    A = A[None] if A.ndim == 1 else A
    if A.ndim != 2 or b.shape not in ((), A.shape[:1]):
        raise ValueError(
            f"{owner}: {A_name} must be a matrix with a row for each entry of {b_name}, "
            f"but their shapes are {A.shape} and {b.shape}"
        )
    return A, b if b.ndim else b.repeat(A.shape[0])


def dense(A: Any) -> Array:
    return A.todense() if is_sparse(A) else A
