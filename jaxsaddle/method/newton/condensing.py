"""Condensed equations: Newton steps for a small player against a large one of any size.

The multipliers of constraints and of kinks are often many, but L ties none of them to another.
One projection then solves their equations, and leaves a Schur complement for the small player.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._util import tree
from ..._util.inline import where
from ...core.problem import Point
from ...linalg.jacobian import linearize, overwrite
from ...linalg.krylov import conjugate_residual
from ...linalg.probes import signs
from .iterate import Iterate
from .scaled import Scaled, Vector
from .system import FORCING, Linear, Solver, System, factored_within
from .working import WorkingSet

# The small player has at most this many entries.
MOST_KEPT = 2048
# Up to this many entries in all, factoring them whole takes less time than compiling this.
WHOLE_UP_TO = 512
# Ties within the large player count as none under the rounding unit to this power, relatively.
# Its curvature counts as at least the rounding unit to the second.
LEAK_POWER, FLAT_POWER = 0.6, 0.6
# The diagonal of a Schur complement is raised by this many roundings.
ROUNDINGS = 32
# It squares the condition number. This many refinements may make up for that.
REFINEMENTS = 8
# Dense equations are no longer condensed once that has failed this many times in a row.
FAILURES = 3


def is_possible(sizes: Point) -> bool:
    return 0 < min(sizes) <= MOST_KEPT


def beats_whole(sizes: Point, data: int, bends: bool) -> bool:
    """Whether a Schur complement is worth trying where the equations could be factored whole.

    Each of its columns takes two products with the `data`. The whole Hessian takes more, but only
    once unless L `bends`.
    """
    size = sum(sizes)
    cheaper = bends or 4 * min(sizes) * data <= size**3 / 6
    return is_possible(sizes) and size > WHOLE_UP_TO and cheaper


def _player(sizes: Point, is_y: ArrayLike, rows: int) -> WorkingSet:
    every, size = jnp.arange(sum(sizes), dtype=jnp.int32), sum(sizes)
    first, count = (where(is_y, jnp.int32(y), x) for x, y in ((0, sizes.x), sizes))
    return WorkingSet((every[:rows] + first) % size, (every - first) % size, count)


def smaller(sizes: Point) -> WorkingSet:
    return _player(sizes, sizes.y < sizes.x, min(sizes))


def _diagonal(H: Linear, rest: Bool[Array, " n"], way: Vector) -> Vector:
    way = where(rest, way, 0)
    return tree.zero_nonfinite(where(rest, H(way) / way, 0))


def kept(scaled: Scaled, p: Vector, sizes: Point) -> WorkingSet:
    """The smaller player that can be kept, or else an empty set.

    It can if the Jacobian is diagonal within its opponent: two probes then read the same diagonal.
    """
    H, leak = linearize(scaled.field, p, 1 + jnp.abs(p))[1], jnp.finfo(p.dtype).eps ** LEAK_POWER

    def probe(k: Array) -> Vector:
        return _diagonal(H, (scaled.sign < 0) == (k < 2), signs(p, k))

    a, b = jax.lax.map(probe, jnp.arange(4, dtype=jnp.int32)).reshape(2, 2, -1).swapaxes(0, 1)
    x, y = jnp.all(jnp.abs(a - b) <= leak * jnp.abs(a), 1) & (jnp.array(sizes) <= MOST_KEPT)
    y &= ~x | (sizes.y < sizes.x)
    return _player(sizes, y, max(n for n in sizes if n <= MOST_KEPT)).unless(~x & ~y)


def _response(scaled: Scaled, at: Iterate, equations: System, rest: Bool[Array, " n"]) -> Linear:
    """How the `rest` of p moves under a force, while the kept coordinates stand still.

    That is the derivative of a proximal step whose length is one over their own curvature.
    """
    p, n, mu = at.p, at.n, at.mu
    curvature = equations.diagonal + jnp.abs(_diagonal(equations.H, rest, signs(p, jnp.int32(0))))
    flat = jnp.finfo(p.dtype).eps ** FLAT_POWER
    t = scaled.admit(where(rest, 1 / jnp.maximum(curvature, flat), 1))
    D = linearize(lambda v: scaled.project(v, t, mu), p + t * n, 1 + jnp.abs(p))[1]
    return lambda force: where(rest, D(where(rest, t * force, 0)), 0)


def solver(
    scaled: Scaled, at: Iterate, system: System, kept: WorkingSet, exact: bool = False
) -> Solver:
    """By an LU factorisation of the Schur complement, which takes two products a column.

    If it is to be `exact`, a solve that refinement cannot finish gives NaN.
    """
    H, root, rows, eps = system.H, system.root, kept.order.size, jnp.finfo(at.p.dtype).eps
    answer = _response(scaled, at, system, kept.rest)

    def column(_: Array, e: Array) -> Array:
        force = H(kept.scatter(e))
        own = kept.gather(force - H(answer(force)))
        # Its rounding dwarfs ρ, and could leave it singular.
        return own + ROUNDINGS * eps * e * jnp.abs(own)

    matrix = overwrite(jnp.zeros((rows, rows), root.dtype), column, 1, kept.used, root.size)
    within = factored_within(system, kept, matrix, sorted({rows, min(scaled.sizes)})[::-1])

    def inverse(r: Vector) -> Vector:
        """The rest answers r, then the set what is left, and then the rest answers that."""
        v = within(r - root * H(answer(r / root)))
        left = r - system.J(v)
        along = answer(left / root) / root
        return where(kept.rest, along + left - system.M(along), v)

    def solve(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        v, left, count = conjugate_residual(system.J, inverse, r, eps**0.5, REFINEMENTS)
        if exact:  # A whole factorisation would leave the rounding of v too.
            left, size, length = (jnp.sqrt(s) for s in tree.dots((left, left), (r, r), (v, v)))
            allowed = max(FORCING, eps**0.5) * size + ROUNDINGS**2 * eps * length
            v = where(left <= allowed, v, jnp.nan)
        return v, 4 * count

    return solve
