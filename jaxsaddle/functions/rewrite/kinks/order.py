"""Rules for what is made of sorted numbers: `sort`, `top_k`, eigenvalues and singular values."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...graph import Graph, Node
from .entrywise import step
from .kinds import Abs, TopSum, TopSums
from .operations import curve
from .pieces import extreme, kind_of, kink, least_value, signed
from .spectral import Nuclear, TopEigenvalue, TopEigenvalues, dilation, realified

# Up to this many dual variables for weights by rank are worth it: Newton steps can follow their
# bounds from inside, and not the faces of a permutahedron.
FEW_PAIRS = 2**12


class Ranked(NamedTuple):
    """Along `axis`, a node holds sign·(these `ranks` of `source`); rank 0 is the largest."""

    source: Node  # sort, top_k, eigh or svd
    axis: int
    length: int  # how many ranks there are
    ranks: tuple[int, ...]
    sign: int = 1


def ranked(node: Node) -> Ranked | None:
    op, params, last = node.op, node.params, len(node.shape) - 1
    if not node.is_real:
        return None
    if op == "top_k" or (op == "sort" and node.index == 0):
        axis = params.get("dimension", params.get("axis", last)) % len(node.shape)
        ranks = range(node.shape[axis])
        count = node.inputs[0].shape[axis]
        return Ranked(node, axis, count, tuple(ranks if op == "top_k" else ranks[::-1]))
    if op in ("eigh", "svd") and node.index == (op == "eigh"):
        if params["subset_by_index"] is not None or not params.get("sort_eigenvalues", True):
            return None
        ranks = range(node.shape[-1])
        return Ranked(node, last, len(ranks), tuple(ranks if op == "svd" else ranks[::-1]))
    found = ranked(node.inputs[0]) if op in ("neg", "rev", "slice") else None
    if found is None:
        return None
    if op == "neg":
        return found._replace(sign=-found.sign)
    axis, before = found.axis, node.inputs[0].shape
    if op == "rev":
        alone = tuple(params["dimensions"]) == (axis,)
        return found._replace(ranks=found.ranks[::-1]) if alone else None
    if any(a != b for k, (a, b) in enumerate(zip(before, node.shape, strict=True)) if k != axis):
        return None
    stride = params["strides"][axis] if params["strides"] else 1
    taken = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
    return found._replace(ranks=found.ranks[taken])


def _entries(graph: Graph, found: Ranked, side: int) -> tuple[Node, float]:
    """The sorted array times `side`, with its axis last, and a lower bound on its entries."""
    v = found.source.inputs[0]
    floor = least_value(graph, v, side)
    if side > 0 and isinstance(kind_of(v), Abs):  # The largest of |u| are those of u and −u.
        both = lambda u: jnp.moveaxis(jnp.concatenate([u, -u], found.axis), found.axis, -1)
        return graph.call(both, v.inputs[0]), floor
    return graph.call(lambda u: jnp.moveaxis(u, found.axis, -1), signed(graph, side, v)), floor


def _symmetric(graph: Graph, source: Node) -> Node:
    """The matrix that `eigh` reads from one triangle."""

    def whole(a: jax.Array) -> jax.Array:
        a = a if source.params["lower"] else a.mT.conj()
        below = jnp.tril(a, -1)
        lower = jnp.tril(a) if source.inputs[0].is_real else jnp.tril(a.real) + 1j * below.imag
        return lower + below.mT.conj()

    return graph.call(whole, source.inputs[0])


def _spectral_sum(graph: Graph, source: Node, count: int, whole: bool, side: int) -> Node | None:
    is_svd, copies = source.op == "svd", 1 if source.inputs[0].is_real else 2
    u = source.inputs[0] if is_svd else _symmetric(graph, source)
    u = u if copies == 1 else graph.call(realified, u)
    if whole:
        trace = lambda a: jnp.trace(a, 0, -2, -1)
        result = kink(graph, Nuclear(), u, 0) if is_svd else graph.call(trace, u)
    elif is_svd and side < 0:
        return None
    else:
        copies = 1 if count == 1 else copies
        kind = TopEigenvalue() if count == 1 else TopEigenvalues(copies * count)
        u = graph.call(dilation, u) if is_svd else signed(graph, side, u)
        result = signed(graph, side, kink(graph, kind, u, 0 if is_svd else -math.inf))
    return result if copies == 1 else graph.call(lambda t: t / 2, result)


def _end_sum(graph: Graph, found: Ranked, count: int, side: int) -> Node | None:
    """The sum of the `count` largest, or with a negative `side` the smallest."""
    source, whole = found.source, count == found.length
    if source.op in ("eigh", "svd"):
        return _spectral_sum(graph, source, count, whole, side)
    if whole:
        return graph.call(lambda u: u.sum(found.axis), source.inputs[0])
    if count == 1:
        return extreme(graph, source.inputs[0], (found.axis,), side)
    u, floor = _entries(graph, found, side)
    return signed(graph, side, kink(graph, TopSum(count), u, 0 if floor >= 0 else -math.inf))


def _sum(graph: Graph, found: Ranked) -> Node | None:
    """The sum of the ranks, if they are all at one end."""
    count, ranks = len(found.ranks), sorted(found.ranks)
    for side, first in (1, 0), (-1, found.length - count):
        if count and ranks == list(range(first, first + count)):
            result = _end_sum(graph, found, count, side)
            return result and signed(graph, found.sign, result)
    return None


def _all_eigenvalues(node: Node) -> Ranked | None:
    found = ranked(node)
    is_whole = found and found.source.op == "eigh" and len(found.ranks) == found.length
    return found if is_whole else None


def _spectrum_size(graph: Graph, v: Node) -> Ranked | None:
    """The singular values, if `v` holds the absolute values of all eigenvalues."""
    found = _all_eigenvalues(v.inputs[0]) if isinstance(kind_of(v), Abs) else None
    if found is None:
        return None
    values = lambda a: jnp.linalg.svd(a, compute_uv=False)
    return ranked(graph.call(values, _symmetric(graph, found.source)))


def _halves(graph: Graph, v: Node) -> tuple[Node, Node] | None:
    """|λ| and λ, if `v` is max(λ, 0) for all eigenvalues λ; or their like for a minimum."""
    sign, hinge = (-1, v.inputs[0]) if v.op == "neg" else (1, v)
    sides = [side for side in graph.notes.get(("sides", hinge), ()) if side.literal != 0]
    if len(sides) != 1 or not _all_eigenvalues(sides[0]):
        return None
    size = graph.call(lambda u: jnp.abs(u).sum(-1, keepdims=True), sides[0])
    return signed(graph, sign, size), signed(graph, sign, sides[0])


def _under_curve(graph: Graph, node: Node) -> Ranked | None:
    """A rising curve of sorted entries, as the sorted values of that curve."""
    shape, own = curve(node), step(graph, node)
    if shape is None or own is None or any(u.literal is None for u in node.inputs[1:]):
        return None
    found = ranked(node.inputs[0])
    if found is None or found.sign < 0 or found.source.op not in ("sort", "top_k"):
        return None
    source, rises = found.source, shape.direction > 0 and not shape.positive
    is_positive = shape.direction >= 0 and least_value(graph, source.inputs[0], 1) >= 0
    if len(source.inputs) > 1 or not (is_positive or (rises and shape.bend > 0)):
        return None
    constants = [np.asarray(u.literal, u.dtype) for u in node.inputs[1:]]
    new = graph.call(lambda u: own.function(u, *constants), source.inputs[0])
    return found._replace(source=graph.remake(source, new))


def reduction(graph: Graph, node: Node) -> Node | None:
    """`sum`, `max` and `min` along axes."""
    (v,), axes = node.inputs, tuple(node.params["axes"])
    if not node.is_real or 0 in v.shape:
        return None
    if node.op != "reduce_sum" and (result := _under_square(graph, node)):
        return result
    if node.op == "reduce_sum" and len(v.shape) - 1 in axes and (halves := _halves(graph, v)):
        return graph.call(lambda size, trace: (size.sum(axes) + trace.sum(axes)) / 2, *halves)
    found = ranked(v) or _under_curve(graph, v) or _spectrum_size(graph, v)
    sign = -1 if node.op == "reduce_min" else 1
    if found and found.axis in axes:
        if node.op != "reduce_sum":
            found = found._replace(ranks=((min if sign == found.sign else max)(found.ranks),))
        if result := _sum(graph, found):
            rest = tuple(k - (k > found.axis) for k in axes if k != found.axis)
            reduce = getattr(jnp, node.op.removeprefix("reduce_"))
            return graph.call(lambda t: reduce(t, rest), result) if rest else result
    return None if node.op == "reduce_sum" else extreme(graph, v, axes, sign)


def single(graph: Graph, node: Node) -> Node | None:
    """A slice that holds one rank."""
    found = ranked(node)
    result = _sum(graph, found) if found and len(found.ranks) == 1 else None
    if result is None:
        return _under_square(graph, node) if node.op == "slice" else None
    return graph.call(lambda t: t.reshape(node.shape), result)


def _under_square(graph: Graph, node: Node) -> Node | None:
    """Squares of singular values are in the same order as these."""
    v = node.inputs[0]
    found = ranked(v.inputs[0]) if v.op == "square" else None
    if found is None or found.source.op != "svd" or found.sign < 0:
        return None
    return graph.call(jnp.square, graph.remake(node, v.inputs[0]))


def staircase(graph: Graph, node: Node) -> Node | None:
    """Sorted entries as the differences of the sums of the largest one, two, three and so on.

    That makes any weighted sum of them a sum of kinks, with differences of weights as weights.
    Each sum has a dual variable for each entry. If those would be many, all sums share one.
    """
    found = ranked(node)
    if not found or node.op not in ("sort", "top_k") or found.length < 2:
        return None
    whole = len(found.ranks) == found.length
    counts = tuple(range(1, len(found.ranks) + 1 - whole))
    together = len(counts) * math.prod(node.inputs[0].shape) > FEW_PAIRS
    repeat = lambda u: jnp.broadcast_to(u[..., None, :], (*u.shape[:-1], len(counts), u.shape[-1]))
    u = _entries(graph, found, 1)[0]
    kind, u = (TopSums(len(counts)), u) if together else (TopSum(counts), graph.call(repeat, u))

    def differences(sums: jnp.ndarray, v: jnp.ndarray) -> jnp.ndarray:
        last = [v.sum(found.axis)[..., None]] if whole else []
        entries = jnp.diff(jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums, *last], -1))
        return jnp.moveaxis(entries if node.op == "top_k" else entries[..., ::-1], -1, found.axis)

    return graph.call(differences, kink(graph, kind, u, -np.inf), node.inputs[0])
