"""The table of rules, and how a user adds to it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ....sets import AbstractSet
from ....sets.derived import Each
from ...graph import Graph, Node
from . import branches, gram, loops, norms, order, pieces, windows
from .kinds import AbstractKink
from .lookups import looked_up
from .moduli import real_part


def _negative(graph: Graph, node: Node) -> Node | None:
    return node.inputs[0].inputs[0] if node.inputs[0].op == "neg" else None


def _first_of(first: Callable, second: Callable) -> Callable:
    return lambda graph, node: first(graph, node) or second(graph, node)


def _soft_maximum(graph: Graph, node: Node) -> Node:
    return norms.convex(graph, node, max(pieces.least_value(graph, v, 1) for v in node.inputs))


def _table(graph: Graph, node: Node) -> Node | None:
    """`jnp.interp` in a table of data stays whole, for `piecewise` to read."""
    return loops.body_of(graph, node) if any(v.players for v in node.inputs[1:]) else None


def _hypot(graph: Graph, node: Node) -> Node:
    square = lambda v, u: 1.0 * u * u if v.literal is None else v.literal**2
    root = lambda *sides: jnp.sqrt(jnp.add(*map(square, node.inputs, sides)))
    return graph.fit(graph.call(root, *node.inputs), node)


# By the name of a primitive, or of a library's function with "()".
RULES: dict[str, Callable[[Graph, Node], Node | None]] = {
    "abs": pieces.absolute,
    "max": pieces.maximum,
    "min": pieces.maximum,
    "clamp": pieces.clamp,
    "relu()": loops.body_of,
    "relu6()": loops.body_of,
    "select_n": _first_of(branches.first_true, branches.select),
    "mul": _first_of(norms.product, branches.branch),
    "_interp()": _table,
    "det()": lambda graph, node: None,  # It stays whole, for `poles` to find.
    "cond": branches.conditional,
    "ne": branches.missing,
    "fmax()": pieces.ignoring_nan,
    "fmin()": pieces.ignoring_nan,
    "cummax": windows.running,
    "cummin": windows.running,
    "accumulate()": _first_of(windows.accumulated, loops.body_of),
    "reduce_window_max": windows.pooled,
    "reduce_window_min": windows.pooled,
    "scatter-max": windows.segments,
    "scatter-min": windows.segments,
    "gather": looked_up,
    "dynamic_slice": looked_up,
    "reduce_max": order.reduction,
    "reduce_min": order.reduction,
    "reduce_sum": order.reduction,
    "slice": order.single,
    "top_k": order.single,
    "sqrt": norms.power,
    "pow": norms.power,
    "integer_pow": norms.power,
    "square": norms.square,
    "dot_general": _first_of(norms.product, branches.inner_product),
    "trace()": gram.trace,
    "eigh": gram.eigenvalues,
    "hypot()": _hypot,
    "log": norms.logarithm,
    "log1p": norms.logarithm,
    "logaddexp()": _soft_maximum,
    "logaddexp2()": _soft_maximum,
    "_logsumexp_impl()": loops.body_of,  # Later versions of JAX give `logsumexp` a rule.
    "scan": loops.scan,
    "neg": _negative,
    "convert_element_type": loops.retyped,
    "copy": loops.retyped,
    "real": real_part,
}
_marks = itertools.count()


@dataclasses.dataclass(frozen=True, eq=False)
class _Declared(AbstractKink):
    function: Callable
    name: str
    axes: int
    increasing: bool
    dual: AbstractSet

    def value(self, u: Array) -> Array:
        slices = u.reshape(-1, *u.shape[u.ndim - self.axes :])
        return jax.vmap(self.function)(slices).reshape(u.shape[: u.ndim - self.axes])


def kink(
    function: Callable, dual: AbstractSet, axes: int = 0, increasing: bool = False
) -> Callable:
    """Declare a function of one array to be a kink: k(u) = max ⟨s, u⟩ over s in `dual`.

    `solve` then rewrites it like `abs`, whatever is inside it, wherever its weight in L is a
    constant. A `dual` that does not fit the function keeps the solve from converging.

    Args:
        function: k. It takes the last `axes` axes of its argument away, and keeps all others.
        dual: a compact set for one s, which has those last axes. It is not traced.
        axes: 0 for a function of each entry, 1 of each vector, 2 of each matrix.
        increasing: no s has a negative entry, so u may be convex rather than affine.

    Returns:
        The function to call in L. It computes what `function` does.

    >>> import jaxsaddle as js
    >>> pinball = js.kink(lambda r: jnp.maximum(0.9 * r, -0.1 * r), js.sets.Box(-0.1, 0.9))
    >>> sol = js.minimize(lambda q: pinball(jnp.arange(15.0) - q).sum(), 0.0)
    >>> round(float(sol.x), 3)
    13.0
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of one array, not {function!r:.60}")
    if not isinstance(dual, AbstractSet) or dual.has_term:
        raise TypeError(f"`dual` must be a set, such as js.sets.Box(-1, 1), not {dual!r:.60}")
    if not isinstance(axes, int) or axes < 0:
        raise ValueError(f"`axes` must be a whole number, zero or more, not {axes!r}")
    name = getattr(function, "__name__", "kink")
    kind = _Declared(function, name, axes, bool(increasing), Each(dual, axes))

    def marked(u: Array) -> Array:
        result, shape = function(u), u.shape[: u.ndim - axes]
        if u.ndim < axes or jnp.shape(result) != shape:
            raise ValueError(
                f"with `axes={axes}`, `{name}` must take that many last axes away, but it turns "
                f"the shape {u.shape} into {jnp.shape(result)}"
            )
        return result

    def rule(graph: Graph, node: Node) -> Node | None:
        u = node.inputs[-1]
        if len(node.inputs) > 1 or node.shape != u.shape[: len(u.shape) - axes]:
            return None  # It reads other traced numbers, or `vmap` has moved an axis.
        return graph.fit(pieces.kink(graph, kind, u, -math.inf), node)

    marked.__name__ = f"kink_{next(_marks)}"
    RULES[f"{marked.__name__}()"] = rule
    compiled = jax.jit(marked)
    return functools.wraps(function)(lambda u: compiled(u))
