"""A second reading, for the root of a quadratic form: √(uᵀQu) is ‖Cu‖ if Q = CᵀC.

Autodiff gives Q, however the form is spelled. If Q is singular, C has derivatives only for changes
of Q that keep its rank. The others act through a remainder, which is zero but has a derivative.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ...graph import Graph, Node
from .norms import quadratic_factors
from .operations import is_affine
from .spans import Span, agree, dominators, provided
from .verdicts import Verdicts

# The factors of one node may hold this many numbers.
LARGEST = 2**22
# An eigenvalue counts from this many times the rounding, which the negative ones show.
CLEAR = 4


def _span(form: Node) -> Span | None:
    """From the nearest array that all factors of the form are affine functions of."""
    factors = quadratic_factors(form)
    for base in dominators(form) if factors else ():
        if base.is_real and base.number <= min(v.number for v in factors or ()):
            inner = (u for v in factors or () for u in Span(base, v).inner)
            return Span(base, form) if all(map(is_affine, inner)) else None
    return None


def _spectral_factor(Q: Array) -> Array:
    """Nyström's factor for the large eigenvalues, and constant rows for the small ones."""
    eps, fixed = jnp.finfo(Q.dtype).eps, jax.lax.stop_gradient(Q)
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(fixed, 0, -2, -1)))[..., None, :]
    scale = jnp.where(sizes > 0, 1 / sizes, 0)
    values, vectors = jnp.linalg.eigh(scale.mT * fixed * scale)
    values, rows = values[..., None], vectors.mT
    noise = CLEAR * jnp.maximum(eps * values[..., -1:, :], -values[..., :1, :])
    large = values > jnp.maximum(eps**0.5 * values[..., -1:, :], noise)
    W = jnp.where(large, rows * scale / jnp.sqrt(values), 0)
    gram = W @ Q @ W.mT + jnp.eye(Q.shape[-1], dtype=Q.dtype) * ~large
    small = jnp.where((values > noise) & ~large, jnp.sqrt(values) * rows * sizes, 0)
    return solve_triangular(jnp.linalg.cholesky(gram), W @ Q, lower=True) + small


def _factor(Q: Array) -> tuple[Array, Array, Array]:
    """C, the remainder, and whether Q is clearly definite, so that there is none."""
    pivots, diagonal = (jnp.diagonal(M, 0, -2, -1) for M in (jnp.linalg.cholesky(Q), Q))
    definite = jnp.all(pivots**2 > jnp.finfo(Q.dtype).eps ** 0.5 * diagonal)

    def regular() -> tuple[Array, Array]:
        safe = jnp.where(definite, Q, jnp.eye(Q.shape[-1], dtype=Q.dtype))
        return jnp.linalg.cholesky(safe).mT, jnp.zeros_like(Q)

    def singular() -> tuple[Array, Array]:
        C = _spectral_factor(Q)
        rest = Q - C.mT @ C
        return C, rest - jax.lax.stop_gradient(rest)

    C, rest = jax.lax.cond(definite, regular, singular)
    return C, rest, definite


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

    def squares(C: Array, u: Array) -> Array:
        return jnp.sum(image(C, u) ** 2, -1).reshape(root.shape)

    def measure(*values: Array) -> list[Array]:
        function, zero = span.function(*values), jnp.zeros(shape, dtype)
        slopes = jax.jacrev(lambda u: function(u).reshape(groups, -1).sum(0) / 2)
        positions = jnp.arange(zero.size).reshape(shape) // (groups if transposed else 1) % size

        def column(index: Array) -> Array:
            return jax.vmap(rows)(slopes((positions == index).astype(dtype))).reshape(count, size)

        Q = jax.lax.map(column, jnp.arange(size), batch_size=32).swapaxes(0, 1)
        C, rest, definite = _factor((Q + Q.mT) / 2)
        holds = agree(function, lambda u: (squares(C, u), squares(abs(C), abs(u))), zero)
        return [C, rest, definite, holds]

    def remainder(u: Array, C: Array, rest: Array, definite: Array) -> list[Array]:
        def gain() -> Array:
            own, terms = squares(C, u), squares(abs(C), abs(u))
            clear = own > jnp.finfo(dtype).eps ** 0.5 * terms
            own, more = jnp.where(clear, own, 1), jnp.sum(image(rest, u) * rows(u), -1)
            return jnp.where(clear, jnp.sqrt(own + more.reshape(root.shape)) - jnp.sqrt(own), 0)

        return [jax.lax.cond(definite, lambda: jnp.zeros(root.shape, dtype), gain)]

    types = [((count, size, size), dtype)] * 2 + [((), bool)] * 2
    C, *others, holds = graph.derive(measure, span.data, types)
    new = graph.call(lambda C, u: jnp.sqrt(squares(C, u)), C, span.base)
    zero = Node("remainder", (span.base, C, *others), root.shape, dtype, remainder)
    return provided(graph, holds, new, root, graph.add(zero, key=root))


def norms(graph: Graph, verdicts: Verdicts) -> dict[Node, Node | None]:
    """New spellings of the roots that are left.

    A root is smooth unless it is zero. So it stays where it would need an epigraph, which takes up
    to ten times as long.
    """
    new = {}
    for root in verdicts.left:
        is_norm = root.params.get("guard") == 0.5 and verdicts.way(root) > 0
        if is_norm and verdicts.routes[root].linear and (span := _span(root.inputs[0])):
            graph.source = root.source
            new[root] = _norm(graph, root, span)
    return new
