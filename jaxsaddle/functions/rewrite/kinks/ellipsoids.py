"""A second reading, for the root of a quadratic form: √(uᵀQu) is ‖Cu‖ if Q = CᵀC.

Autodiff gives Q, however the form is spelled. One that is not positive definite, but for rows of
zeros, stands as written: its factor would have no derivative.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .graph import Graph, Node
from .norms import quadratic_factors
from .operations import is_affine
from .spans import Span, agree, dominators, provided
from .verdicts import Verdicts

# The factors of one node may hold this many numbers.
LARGEST = 2**22


def _span(form: Node) -> Span | None:
    """From the nearest array that all factors of the form are affine functions of."""
    factors = quadratic_factors(form)
    for base in dominators(form) if factors else ():
        if base.is_real and base.number <= min(v.number for v in factors or ()):
            inner = (u for v in factors or () for u in Span(base, v).inner)
            return Span(base, form) if all(map(is_affine, inner)) else None
    return None


def _factor(Q: Array) -> tuple[Array, Array]:
    """C, and whether its pivots are clear of rounding."""
    empty = jnp.all(Q == 0, -1)
    Q += jnp.eye(Q.shape[-1], dtype=Q.dtype) * empty[..., None]
    pivots, diagonal = (jnp.diagonal(M, 0, -2, -1) for M in (jnp.linalg.cholesky(Q), Q))
    definite = jnp.all(pivots**2 > jnp.finfo(Q.dtype).eps ** 0.75 * diagonal)
    C = jnp.linalg.cholesky(jnp.where(definite, Q, jnp.eye(Q.shape[-1], dtype=Q.dtype))).mT
    return jnp.where(empty[..., None], 0, C), definite


def _norm(graph: Graph, root: Node, span: Span) -> Node | None:
    """Each form reads a row of the base, a column, or the whole of it, whichever fits first."""
    shape, dtype, count = span.base.shape, span.base.dtype, math.prod(root.shape)
    own, whole = ([k for k in s if k > 1] for s in (root.shape, shape))
    by_rows, by_columns = whole[: len(own)] == own, whole[len(whole) - len(own) :] == own
    groups = count if (by_rows or by_columns) and whole != own else 1
    if by_rows and by_columns and count * math.prod(shape) ** 2 <= LARGEST:
        groups = 1
    size, transposed = math.prod(shape) // groups, not by_rows
    if not 0 < count * size**2 <= LARGEST or dtype != root.dtype:
        return None

    def rows(u: Array) -> Array:
        return u.reshape(size, groups).T if transposed else u.reshape(groups, size)

    def image(C: Array, u: Array) -> Array:
        return jnp.einsum("...ij,...j->...i", C, rows(u))

    def measure(*values: Array) -> list[Array]:
        function, zero = span.function(*values), jnp.zeros(shape, dtype)
        slopes = jax.jacrev(lambda u: function(u).reshape(groups, -1).sum(0) / 2)
        positions = jnp.arange(zero.size).reshape(shape) // (groups if transposed else 1) % size

        def column(index: Array) -> Array:
            return jax.vmap(rows)(slopes((positions == index).astype(dtype))).reshape(count, size)

        C, definite = _factor(jax.lax.map(column, jnp.arange(size), batch_size=32).swapaxes(0, 1))
        squares = lambda C, u: jnp.sum(image(C, u) ** 2, -1).reshape(root.shape)
        holds = definite & agree(function, lambda u: (squares(C, u), squares(abs(C), abs(u))), zero)
        return [C, holds]

    C, holds = graph.derive(measure, span.data, [((count, size, size), dtype), ((), bool)])
    norm = lambda C, u: jnp.sqrt(jnp.sum(image(C, u) ** 2, -1)).reshape(root.shape)
    return provided(graph, holds, graph.call(norm, C, span.base), root)


def norms(graph: Graph, verdicts: Verdicts) -> dict[Node, Node | None]:
    """New spellings of the roots that are left.

    A root is smooth unless it is zero. So it stays where it would need an epigraph, which takes up
    to ten times as long, and where a budget keeps its variable from zero.
    """
    new = {}
    for root in verdicts.left:
        is_norm = root.params.get("guard") == 0.5 and verdicts.way(root) > 0
        span = _span(root.inputs[0]) if is_norm and verdicts.routes[root].linear else None
        space = span and verdicts.domains.get(span.base)
        if span and not (space and space.budget and root.shape == ()):
            graph.source = root.source
            new[root] = _norm(graph, root, span)
    return new
