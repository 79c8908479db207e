"""Checking and converting what the user passes to `solve`."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._util import tree
from .._util.parts import is_complex, separate
from ..core.problem import Point
from ..sets import as_set
from .complex import trace_parts
from .problem import Lagrangian


def pose(
    L: Callable,
    x0: PyTree,
    y0: PyTree,
    X: PyTree,
    Y: PyTree,
    args: PyTree,
    has_aux: bool = False,
    split: bool = True,
    names: tuple[str, str, str] = ("L", "x0", "X"),
    order: int = 1,
) -> tuple[Lagrangian, Point]:
    """Return the problem and its start, or raise an error that names the argument at fault.

    With `split` its sets may have parts without a projection, which a rewriting must take out.
    `names` are what errors call the function, the first start and its set. The `order` is 0
    for an operator, which is not differentiated to be solved.
    """
    if not callable(L):
        raise TypeError(f"`L` must be a function L(x, y, *args), not {type(L).__name__}")
    args = as_arguments(args)
    x, fixed_x = split_variables(x0, names[1], allow_complex=True)
    y, fixed_y = split_variables(y0, "y0", allow_complex=True)
    starts = {names[1]: x} if y0 is None else {names[1]: x, "y0": y}
    if tree.size((x, y)) == 0:
        holders = " and ".join(f"`{name}`" for name in starts) + (
            " holds" if y0 is None else " hold"
        )
        raise ValueError(f"{holders} no numbers, so there is nothing to solve for")
    dtype = working_dtype(x, y, args)
    start = tree.map(lambda v: _cast(v, dtype), Point(x, y))
    X, Y = as_set(X, start.x, names[2], split=split), as_set(Y, start.y, "Y", split=split)
    try:
        function = trace_parts(L, tuple(start), (fixed_x, fixed_y), args, bool(has_aux), order)
    except Exception as error:
        shapes = [" ".join(eqx.tree_pformat(v).split()) for v in (*start, args)]
        given = zip([*starts, "args"], [*shapes[: len(starts)], shapes[2]], strict=True)
        error.add_note(
            f"`{names[0]}` was called with " + ", ".join(f"`{k}` = {v}" for k, v in given)
        )
        raise
    sizes = Point(*map(tree.size, start))
    fixed, curved = (fixed_x, fixed_y), Point(*map(bool, sizes))
    return Lagrangian(function=function, X=X, Y=Y, fixed=fixed, sizes=sizes, curved=curved), start


def as_arguments(args: PyTree) -> tuple:
    """A tuple of arguments. Floats become arrays, so that a new value does not compile again."""
    args = args if type(args) is tuple else (args,)
    return jax.tree.map(
        lambda a: jnp.asarray(a) if type(a) in (float, complex) else a,
        args,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )


def split_variables(start: PyTree, name: str, allow_complex: bool = False) -> tuple[PyTree, PyTree]:
    """Split a start into the arrays to solve for and the rest.

    A list of numbers is one array. In an Equinox module only floating arrays are solved for.
    A complex array becomes `Parts`.
    """

    def convert(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return node
        if _is_number_list(node) or (isinstance(node, numbers.Number) and not eqx.is_array(node)):
            try:
                node = np.asarray(node)
            except ValueError as error:
                raise ValueError(f"`{name}` holds lists of unequal lengths") from error
            node = node if node.dtype.kind == "c" else _Weak(node)
        elif not eqx.is_array(node):
            raise TypeError(f"`{name}` must be a pytree of arrays, but it holds {node!r:.60}")
        elif not jnp.issubdtype(node.dtype, jnp.inexact):
            node = _Weak(node)
        return node

    def is_unit(node: Any) -> bool:
        return isinstance(node, eqx.Module) or _is_number_list(node)

    converted = jax.tree.map(convert, start, is_leaf=is_unit)
    if not allow_complex and any(map(is_complex, jax.tree.leaves(converted))):
        raise TypeError(f"`{name}` must be real; split complex numbers into two parts")
    variables, fixed = eqx.partition(
        separate(converted), lambda v: isinstance(v, _Weak) or eqx.is_inexact_array(v)
    )
    for leaf in jax.tree.leaves(variables):
        values = leaf.values if isinstance(leaf, _Weak) else leaf
        if _has_nonfinite(values):
            raise ValueError(f"`{name}` holds NaN or infinity")
    return variables, fixed


class _Weak:
    """Integers or Python numbers, which take the floating type of the other inputs."""

    def __init__(self, values: Any) -> None:
        self.values, self.size = values, values.size


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)


def _has_nonfinite(values: Any) -> bool:
    """Traced and distributed arrays are left to the solve, which ends `nonfinite`."""
    if isinstance(values, jax.core.Tracer) or not getattr(values, "is_fully_addressable", True):
        return False
    return not np.isfinite(np.asarray(values)).all()


def working_dtype(*trees: PyTree) -> jnp.dtype:
    """The widest floating type among the inputs, float32 at least."""
    arrays = [v for v in jax.tree.leaves(trees) if eqx.is_inexact_array(v)]
    typed = [
        jax.dtypes.canonicalize_dtype(v.dtype) for v in arrays if not getattr(v, "weak_type", False)
    ]
    real = [jnp.finfo(dtype).dtype for dtype in typed]
    return jnp.result_type(jnp.float32, *real) if real else jnp.result_type(float)


def _cast(leaf: Any, dtype: jnp.dtype) -> Any:
    leaf = leaf.values if isinstance(leaf, _Weak) else leaf
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
