"""A second reading, for numbers that are weights times the sorted entries of an array.

So are a CVaR that is spelled with a quantile, and the deviation from a median. The weights are the
gradient at rising entries. Such a number is a sum of kinks: the sums of the largest one, two and so
on, each times a difference of weights.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...graph import Graph, Node, ancestors, evaluate
from .kinds import TopSum, TopSums
from .operations import PRODUCTS, curve
from .order import FEW_PAIRS
from .pieces import kink, signed
from .spans import Span, agree, dominators, post_dominators, provided
from .verdicts import Verdicts
from .windows import PAIRS_UP_TO

# A difference of weights counts from this many roundings of the largest.
ULPS = 64


def _is_straight(node: Node) -> bool:
    """It is no curve, and no product of two numbers that vary, but for masks and their counts."""
    casts = (v for v in node.inputs if v.op == "convert_element_type" and not v.inputs[0].is_real)
    is_product = node.op in PRODUCTS and node.op != "div" and all(v.players for v in node.inputs)
    return not curve(node) and (not is_product or any(casts))


def _span(source: Node, verdicts: Verdicts) -> Span | None:
    """From the array that is sorted to the first number that holds the most of what is left."""
    found, length = [], max(source.inputs[0].shape)
    for top in post_dominators(source, verdicts.order):
        if top.shape == () and top.is_real:
            base = next((v for v in dominators(top) if v.number < source.number), top)
            fits = math.prod(base.shape) == length > 1 and base.dtype == top.dtype
            if not (fits and all(map(_is_straight, Span(base, top).inner))):
                break
            found.append(Span(base, top))
    return max(found, key=lambda span: len(verdicts.left.keys() & span.inner), default=None)


def _sum(graph: Graph, span: Span, way: int, linear: bool) -> Node | None:
    """`way` is 1 if the number should be convex, and −1 if concave."""
    n, dtype = math.prod(span.base.shape), span.base.dtype

    def measure(*values: Array) -> list[Array]:
        """The weights of the sums of the largest 1 to n, the value at zero, and if that is all."""
        function = lambda u: way * span.function(*values)(way * u.reshape(span.base.shape))
        falling = jax.grad(function)(jnp.arange(n, 0, -1, dtype))
        steps = -jnp.diff(falling, append=0)
        steps = jnp.where(abs(steps) > ULPS * jnp.finfo(dtype).eps * abs(falling).max(), steps, 0)
        offset = function(jnp.zeros(n, dtype))

        def weighed(u: Array) -> tuple[Array, Array]:
            terms = falling * jnp.sort(u, descending=True)
            return terms.sum() + offset, jnp.abs(terms).sum() + jnp.abs(offset)

        return [steps, offset, agree(function, weighed, steps)]

    counts = np.arange(1, n)
    if all(v.op != "input" for v in ancestors(span.data)):  # The weights are written in the code.
        steps, _, holds = jax.jit(lambda: measure(*evaluate(span.data, {}))).lower().compile()()
        counts = counts[np.asarray(steps)[:-1] != 0] if holds else counts[:0]
    together = linear and len(counts) > 2 and len(counts) * n > FEW_PAIRS
    if not len(counts) or (not together and len(counts) > max(2, PAIRS_UP_TO // n)):
        return None
    types = [((n,), dtype), ((), dtype), ((), bool)]
    steps, offset, holds = graph.derive(measure, span.data, types)
    u = graph.call(jnp.ravel, signed(graph, way, span.base))
    if together:
        counts, sums = np.arange(1, n), kink(graph, TopSums(n - 1), u, -math.inf)
    else:
        rows = graph.call(lambda u: jnp.broadcast_to(u, (len(counts), n)), u)
        sums = kink(graph, TopSum(tuple(map(int, counts))), rows, -math.inf)
    total = lambda u, sums, steps, offset: steps[counts - 1] @ sums + steps[-1] * u.sum() + offset
    new = signed(graph, way, graph.call(total, u, sums, steps, offset))
    return provided(graph, holds, new, span.top)


def sums(graph: Graph, verdicts: Verdicts) -> dict[Node, Node | None]:
    """New spellings of the numbers that hold a sorting which is left."""
    sortings = [v for v in verdicts.left if v.op in ("sort", "top_k")]
    new = {}
    for source in sortings:
        span = _span(source, verdicts)
        if span and span.top not in new and span.top in verdicts.routes:
            graph.source, linear = source.source, verdicts.routes[span.top].linear
            new[span.top] = _sum(graph, span, verdicts.way(span.top), linear)
    return new
