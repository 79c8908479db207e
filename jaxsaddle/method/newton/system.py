"""Newton's equations (M·D + I − D)·v = r, densely, on a working set, in a band or by products.

M is the Jacobian of F plus a positive diagonal, and D that of the projection, both in the metric:
there D is symmetric, with eigenvalues from 0 to 1.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import where
from ...linalg.banded import Band
from ...linalg.jacobian import map_basis, overwrite
from ...linalg.krylov import conjugate_residual, minimal_residual
from .chain import MOST_BORDER
from .scaled import Vector
from .working import WorkingSet

DENSE_UP_TO = 2048
# The part of its right side that an iterative solve may leave.
FORCING = 1e-4
# The products that may make up for the rounding of a band's factors.
REFINEMENTS = 4
# A working set is factored in the least of this many sizes that holds it. They fall by √2 each.
LU_SIZES = 6
# The diagonal of a Schur complement is raised by this many roundings.
ROUNDINGS = 32
# D leaves an entry alone if it changes it by no more roundings than these.
ULPS = 4

Matrix = Float[Array, "rows rows"]
Linear = Callable[[Vector], Vector]
Solver = Callable[[Vector], tuple[Vector, Int[Array, ""]]]  # gives v, and the products it took


class System(NamedTuple):
    """M = root·(H + diagonal)·root."""

    H: Linear
    diagonal: Vector
    root: Vector
    D: Linear
    free: Vector  # 1 where D is the identity, and 0 elsewhere
    answer: Linear | None = None  # see `condensing.response`

    @staticmethod
    def of(H: Linear, diagonal: Vector, root: Vector, D: Linear, way: Vector) -> "System":
        """Put D in the metric, and make it exact where it leaves a random `way` alone.

        Its rounding would hide the rows of M that are smaller.
        """
        probe, eps = root * root * way, jnp.finfo(root.dtype).eps
        free = jnp.abs(D(probe) - probe) <= ULPS * eps * jnp.abs(probe)
        scaled = lambda v: where(free, v, D(root * v) / root)
        return System(H, diagonal, root, scaled, free.astype(root.dtype))

    def M(self, v: Vector) -> Vector:
        return self.root * (self.H(self.root * v) + self.diagonal * self.root * v)

    def J(self, v: Vector) -> Vector:
        """(M·D + I − D)·v."""
        along = self.D(v)
        return self.M(along) + (v - along)


class Means(NamedTuple):
    """How the equations of a large problem may be solved."""

    most: Int[Array, ""]  # the products of an iterative solve
    band: Band | None
    affordable: Bool[Array, ""]  # whether the solve has been slow enough to factor within it
    working: WorkingSet | None = None

    def unless(self, idle: Bool[Array, ""]) -> "Means":
        working = self.working and self.working._replace(used=where(idle, 0, self.working.used))
        return Means(where(idle, 0, self.most), self.band, self.affordable & ~idle, working)


def renew(
    matrix: Matrix, H: Linear, probe: Vector, response: Vector, count: ArrayLike, span: int = 1
) -> tuple[Matrix, Int[Array, ""]]:
    """The first `count` columns of H, and the products spent.

    The old ones serve if they give the same `response`.
    """
    product, terms = (v.sum(1) for v in (matrix * probe, jnp.abs(matrix * probe)))
    same = jnp.all(jnp.abs(product - response) <= 100 * jnp.finfo(probe.dtype).eps * terms)
    count = where(same, 0, jnp.int32(count))
    return overwrite(matrix, lambda _, e: H(e), 1, count, span), count


def reduced(system: System, working: WorkingSet) -> Linear:
    """H on the working set, with the answer of a rest that is condensed: a Schur complement."""
    H, answer, condensed = system.H, system.answer, working.condensed
    if answer is None or condensed is None:
        return working.restrict(H)

    def product(v: Vector) -> Vector:
        whole = lambda force: force - H(answer(force))
        return jax.lax.cond(eqxi.unvmap_any(condensed), whole, lambda force: force, H(v))

    return working.restrict(product)


def _row(system: System, matrix: Matrix, i: Int[Array, ""], e: Vector) -> Vector:
    _, diagonal, root, D, free, _ = system
    tied = (1 - free) * e
    return D(root[i] * (matrix[i] + diagonal * e) * root - tied) + tied


def factored(system: System, matrix: Matrix) -> Solver:
    """By an LU factorisation, with `matrix` for H."""
    factors = lu_factor(map_basis(functools.partial(_row, system, matrix), system.root))
    return lambda r: (lu_solve(factors, r), jnp.int32(0))


def large(
    system: System,
    sign: Vector,
    means: Means,
    matrix: Matrix | None,
    use: Callable[[Solver], tuple[PyTree, Array]],
) -> tuple[PyTree, Int[Array, ""], Int[Array, ""]]:
    """What `use` makes of a solver, all products spent, and those of the iterative solves.

    `matrix` is H on the working set.
    """
    (most, band, affordable, working), trials = means, jnp.int32(0)
    direct: list[tuple[Array, Callable[[], Solver], ArrayLike]] = []
    if band is not None:
        fitted, holds, trials = band.fit(system.J, sign)
        direct.append((affordable & holds, lambda: _banded(system, fitted), 3 * fitted.span))
    if working is not None and matrix is not None:
        direct.append((working.used > 0, lambda: _restricted(system, working, matrix), 0))
    most = where(jnp.any(jnp.array([fits for fits, *_ in direct])), 0, most)
    result, iterated = use(_iterative(system, sign, most))
    found = result, trials + iterated

    def factor(fits: Array, solver: Callable[[], Solver], setup: ArrayLike, old: tuple) -> tuple:
        result, products = use(solver())
        return tree.where(fits, (result, old[1] + setup + products), old)

    for way in direct:
        taken = eqxi.unvmap_any(way[0])
        found = jax.lax.cond(taken, functools.partial(factor, *way), lambda old: old, found)
    return *found, iterated


def _restricted(system: System, working: WorkingSet, matrix: Matrix) -> Solver:
    """By an LU factorisation on the working set. The column of a pinned coordinate is eᵢ."""
    (H, diagonal, root, D, free, answer), rows = system, len(matrix)
    gather, restrict = working.gather, working.restrict
    shift = gather(diagonal)
    if answer is not None:  # A Schur complement's rounding dwarfs ρ, and could leave it singular.
        shift += ROUNDINGS * jnp.finfo(root.dtype).eps * jnp.abs(jnp.diag(matrix))
    own = System(restrict(H), shift, gather(root), restrict(D), gather(free))
    identity, row = jnp.eye(rows, dtype=root.dtype), functools.partial(_row, own, matrix)
    square = overwrite(identity, row, 0, working.used, root.size)

    def leading(size: int) -> tuple[Array, Array]:
        lu, pivots = lu_factor(square[:size, :size])
        rest = jnp.arange(size, rows, dtype=pivots.dtype)
        return identity.at[:size, :size].set(lu), jnp.append(pivots, rest)

    sizes = [math.ceil(rows * 0.5 ** (k / 2)) for k in range(LU_SIZES)]
    choice = jnp.sum(jnp.array(sizes[1:]) >= eqxi.unvmap_max(working.used))
    factors = jax.lax.switch(choice, [functools.partial(leading, size) for size in sizes])

    def solve(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        v = working.scatter(lu_solve(factors, gather(r)))
        return where(working.rest, r - system.J(v), v), jnp.int32(1)

    if answer is None:
        return solve

    def inverse(r: Vector) -> Vector:
        """The rest answers r, then the set what is left, and then the rest answers that."""
        v = working.scatter(lu_solve(factors, gather(r - root * H(answer(r / root)))))
        left = r - system.J(v)
        along = answer(left / root) / root
        return where(working.rest, along + left - system.M(along), v)

    def refined(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        """A Schur complement squares the condition number."""
        tol = jnp.finfo(root.dtype).eps ** 0.5
        v, count = conjugate_residual(system.J, inverse, r, tol, 2 * REFINEMENTS)
        return v, 4 * count

    return refined


def _banded(system: System, band: Band) -> Solver:
    """By an LU factorisation within the band. Each coordinate of its border adds two products."""
    inverse, tol = band.inverse(system.J, system.root), jnp.finfo(system.root.dtype).eps ** 0.5
    return lambda r: conjugate_residual(system.J, inverse, r, tol, 2 * MOST_BORDER + REFINEMENTS)


def _iterative(system: System, sign: Vector, most: Int[Array, ""]) -> Solver:
    """By `most` minimal-residual steps at most. Times `sign`·D the equations are symmetric."""
    J, D = system.J, system.D

    def solve(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        K, tol = lambda v: sign * D(J(v)), jnp.asarray(FORCING, r.dtype)
        v, _, products = minimal_residual(K, lambda v: v, sign * D(r), tol, most)
        # What is left lies in the null space of D, where J is the identity.
        left = r - J(v)
        return v + left - D(left), products + 1

    return solve
