"""What each primitive does to order and to convexity."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import partial_eval

from ...big_m import infinite
from ...graph import Node, ancestors

# Each entry of the result is an entry of an input.
MOVES = {
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "device_put",
    "dynamic_slice", "dynamic_update_slice", "expand_dims", "gather", "name",
    "optimization_barrier", "pad", "provided", "reshape", "reshard", "rev", "scatter", "select_n",
    "sharding_constraint", "slice", "split", "squeeze", "stack", "stage", "tile", "transpose",
    "unstack",
}  # fmt: skip
# Each is a sum of some entries of the inputs.
SUMS = {
    "add", "add_any", "cumsum", "reduce_sum", "reduce_window_sum", "scatter-add", "scatter_add",
}  # fmt: skip
# Each is a sum of products of an entry of one input and an entry of the other.
PRODUCTS = {
    "mul", "div", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general",
}  # fmt: skip
NEGATIONS = frozenset(["neg", "sub"])


class Curve(NamedTuple):
    """A smooth function that is convex or concave."""

    bend: int  # 1 if convex, −1 if concave
    direction: int  # 1 if it rises, −1 if it falls, 0 if it rises with |input|
    positive: bool = False  # all this holds for inputs that are not negative


_CURVES = {
    **dict.fromkeys(["exp", "exp2", "expm1", "convex"], Curve(1, 1)),
    **dict.fromkeys(["log", "log1p", "sqrt"], Curve(-1, 1)),
    "rsqrt": Curve(1, -1),
}


def exponent(node: Node) -> float | None:
    """p, if the node is its first input to the power p."""
    if node.op == "pow":
        return node.inputs[1].literal
    return {"square": 2, "sqrt": 0.5, "integer_pow": node.params.get("y")}.get(node.op)


def curve(node: Node) -> Curve | None:
    if node.op in _CURVES:
        return _CURVES[node.op]
    power = exponent(node)
    if not power:
        return None
    if power > 0 and power % 2 == 0:
        return Curve(1, 0)
    return Curve(-1 if 0 < power < 1 else 1, 1 if power > 0 else -1, power % 1 == 0)


def _marker(name: str) -> jax.custom_jvp:
    """A function that is zero where its argument is finite, and stays one node of this name."""

    def zero(terms: jax.Array) -> jax.Array:
        return 0 * terms

    zero.__name__ = name
    marker = jax.custom_jvp(zero)
    marker.defjvp(lambda terms, _: (marker(*terms), jnp.zeros_like(*terms)))
    return marker


# Of terms of a game, whose kinks are seen and left as written.
unshared = _marker("unshared")
# Of a sum of the entries of an operator, whose poles matter but not its kinks.
watched = _marker("watched")


def is_unshared(node: Node | None) -> bool:
    return node is not None and node.called == "unshared"


def is_watched(node: Node | None) -> bool:
    return node is not None and node.called == "watched"


def operands(node: Node) -> list[Node]:
    """The inputs that are numbers to compute with, not indices or masks."""
    return [v for v in node.inputs if jnp.issubdtype(v.dtype, jnp.inexact)]


def is_regular(node: Node) -> bool:
    """Whether the node is a number, and takes its indices and masks from data alone."""
    numbers = operands(node)
    is_number = jnp.issubdtype(node.dtype, jnp.inexact)
    return is_number and all(v in numbers or not v.players for v in node.inputs)


def is_affine(node: Node) -> bool:
    """Whether the node is an affine function of those inputs that depend on a player."""
    if not is_regular(node) or node.op in ("kink", "stop_gradient", "hidden") or curve(node):
        return False
    if node.op in PRODUCTS:
        varying = [v for v in node.inputs if v.players]
        return len(varying) == 1 and not (node.op == "div" and node.inputs[1].players)
    return node.op in MOVES | SUMS | NEGATIONS or _has_constant_derivative(node)


@functools.lru_cache(maxsize=1024)
def _has_constant_derivative(node: Node) -> bool:
    """Ask autodiff, which knows that a linear solve or a linear recurrence is linear."""
    varying = [i for i, v in enumerate(node.inputs) if v.players]

    def derivative(point: list, change: list, inputs: list) -> jax.Array:
        def function(point: list) -> jax.Array:
            moved = dict(zip(varying, point, strict=True))
            return node.fn(*(moved.get(i, v) for i, v in enumerate(inputs)))[node.index]

        return jax.jvp(function, (point,), (change,))[1]

    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in node.inputs]
    point = [types[i] for i in varying]
    try:
        jaxpr = jax.make_jaxpr(derivative)(point, point, types).jaxpr
    except (NotImplementedError, TypeError, ValueError):  # It has no forward derivative.
        return False
    used, count = partial_eval.dce_jaxpr(jaxpr, [True])[1], len(varying)
    return not any(used[:count]) and any(used[count : 2 * count])


def is_scaling(node: Node) -> bool:
    """Whether each entry is a multiple of one entry of one input, the only one that varies."""
    if node.op in MOVES:
        return is_regular(node) and sum(v.literal != 0 for v in operands(node)) == 1
    return node.op in ("neg", "mul", "div") and is_affine(node)


def selected(node: Node, scaled: bool = True) -> Node | None:
    """The variable of which each entry of `node` is one entry, or a multiple of one if `scaled`."""
    while node.players and is_scaling(node) and (scaled or node.op in MOVES):
        node = next(v for v in node.inputs if v.players)
    return node if node.op == "input" and node.players else None


def may_be_infinite(node: Node) -> bool:
    """Whether some entries are copied from data or are infinite literals, as masked ones are."""
    passes = lambda v: v.op in MOVES or v.op in ("add", "sub", "neg")

    class Stop:
        def __contains__(self, v: Node) -> bool:
            return bool(v.players) and not passes(v)

    found = [v for v in ancestors([node], Stop()) if v.is_real and not v.inputs and not v.players]
    return any(v.literal is None or abs(v.literal) > infinite(v.dtype) for v in found)
