"""Newton's equations (M·D + I − D)·v = r, densely, on a working set, in a band or by products.

M is the Jacobian of F plus a positive diagonal, and D that of the projection, both in the metric:
there D is symmetric, with eigenvalues from 0 to 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import where
from ..._util.sums import row_sums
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
# This many rows of an old matrix are checked at a time.
CHECKED = 64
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
    kept: WorkingSet | None = None  # the player into which the other is condensed

    def unless(self, idle: Bool[Array, ""]) -> "Means":
        sets = (own and own.unless(idle) for own in (self.working, self.kept))
        return Means(where(idle, 0, self.most), self.band, self.affordable & ~idle, *sets)


def renew(
    matrix: Matrix,
    line: Linear,
    axis: int,
    probe: Vector,
    response: Vector,
    count: ArrayLike,
    span: int = 1,
) -> tuple[Matrix, Int[Array, ""]]:
    """The first `count` rows or columns of H, each the `line` of its eᵢ, and the products spent.

    The old ones serve if they give the same `response`.
    """
    width, rounding = min(CHECKED, len(matrix)), 100 * jnp.finfo(probe.dtype).eps

    def agree(number: Array, same: Array) -> Array:
        rows, wanted = (
            jax.lax.dynamic_slice_in_dim(v, number * width, width) for v in (matrix, response)
        )
        product, terms = row_sums(rows * probe, jnp.abs(rows * probe))
        return same & jnp.all(jnp.abs(product - wanted[:, None]) <= rounding * terms)

    count = jnp.int32(count)
    same = jax.lax.fori_loop(jnp.int32(0), -(-count // width), agree, jnp.array(True))
    count = where(same, 0, count)
    return overwrite(matrix, lambda _, e: line(e), axis, count, span), count


def _row(system: System, matrix: Matrix, i: Int[Array, ""], e: Vector) -> Vector:
    _, diagonal, root, D, free = system
    tied = (1 - free) * e
    return D(root[i] * (matrix[i] + diagonal * e) * root - tied) + tied


def factored(system: System, matrix: Matrix) -> Solver:
    """By an LU factorisation, with `matrix` for H."""
    factors = lu_factor(map_basis(functools.partial(_row, system, matrix), system.root))
    return lambda r: (lu_solve(factors, r), jnp.int32(0))


def factored_within(
    system: System, working: WorkingSet, matrix: Matrix, sizes: Sequence[int]
) -> Linear:
    """The inverse on a working set, by LU in the least of the falling `sizes` that holds it.

    `matrix` is H on that set.
    """
    (H, diagonal, root, D, free), rows = system, len(matrix)
    gather, restrict = working.gather, working.restrict
    own = System(restrict(H), gather(diagonal), gather(root), restrict(D), gather(free))
    row = functools.partial(_row, own, matrix)
    factors = overwrite(jnp.eye(rows, dtype=root.dtype), row, 0, working.used, root.size).ravel()
    choice = jnp.sum(jnp.array(sizes[1:]) >= eqxi.unvmap_max(working.used), dtype=jnp.int32)

    def factor(size: int, _: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        """Of the transpose, which is how LAPACK reads the rows."""
        lu, _, order = jax.lax.linalg.lu(old[0].reshape(rows, rows)[:size, :size].T)
        update = jax.lax.dynamic_update_slice
        return update(old[0], lu.T.ravel(), (0,)), update(old[1], order, (0,))

    # Loops of one turn or none work in place, and a flat array keeps its layout. Otherwise XLA
    # would copy all of the matrix several times.
    order = jnp.arange(rows, dtype=jnp.int32)
    for k, size in enumerate(sizes):
        turns, turn = jnp.int32(choice == k), functools.partial(factor, size)
        factors, order = jax.lax.fori_loop(jnp.int32(0), turns, turn, (factors, order))

    def solve(size: int, r: Array) -> Array:
        lu = factors[: size * size].reshape(size, size).T
        v = solve_triangular(lu, r[:size], trans=1)
        return r.at[order[:size]].set(solve_triangular(lu, v, 1, lower=True, unit_diagonal=True))

    solves = [functools.partial(solve, size) for size in sizes]
    return lambda r: working.scatter(jax.lax.switch(choice, solves, gather(r)))


def large(
    system: System,
    sign: Vector,
    means: Means,
    matrix: Matrix | None,
    condensed: Callable[[WorkingSet], Solver],
    use: Callable[[Solver], tuple[PyTree, Array]],
) -> tuple[PyTree, Int[Array, ""], Int[Array, ""]]:
    """What `use` makes of a solver, all products spent, and those of the iterative solves.

    `matrix` is H on the working set.
    """
    (most, band, affordable, working, kept), trials = means, jnp.int32(0)
    direct: list[tuple[Array, Callable[[], Solver], ArrayLike]] = []
    if band is not None:
        fitted, holds, trials = band.fit(system.J, sign)
        direct.append((affordable & holds, lambda: _banded(system, fitted), 3 * fitted.span))
    if working is not None and matrix is not None:
        direct.append((working.used > 0, lambda: _pinned(system, working, matrix), 0))
    if kept is not None:
        direct.append((kept.used > 0, lambda: condensed(kept), 2 * kept.used))
    most = where(jnp.any(jnp.array([fits for fits, *_ in direct])), 0, most)
    result, iterated = use(_iterative(system, sign, most))
    found = result, trials + iterated
    for way in direct:
        found = instead(found, use, *way)
    return *found, iterated


def instead(
    old: tuple[PyTree, Array],
    use: Callable[[Solver], tuple[PyTree, Array]],
    wanted: Bool[Array, ""],
    solver: Callable[[], Solver],
    setup: ArrayLike = 0,
) -> tuple[PyTree, Int[Array, ""]]:
    """If it is `wanted`, what `use` makes of a solver, with the products added to the `old`."""

    def factor(old: tuple) -> tuple:
        result, products = use(solver())
        return tree.where(wanted, (result, old[1] + setup + products), old)

    return jax.lax.cond(eqxi.unvmap_any(wanted), factor, lambda old: old, old)


def _pinned(system: System, working: WorkingSet, matrix: Matrix) -> Solver:
    """By an LU factorisation on the working set. The column of a pinned coordinate is eᵢ."""
    sizes = [math.ceil(len(matrix) * 0.5 ** (k / 2)) for k in range(LU_SIZES)]
    inverse = factored_within(system, working, matrix, sizes)

    def solve(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        v = inverse(r)
        return where(working.rest, r - system.J(v), v), jnp.int32(1)

    return solve


def _banded(system: System, band: Band) -> Solver:
    """By an LU factorisation within the band. Each coordinate of its border adds two products."""
    inverse, tol = band.inverse(system.J, system.root), jnp.finfo(system.root.dtype).eps ** 0.5

    def solve(r: Vector) -> tuple[Vector, Int[Array, ""]]:
        v, _, count = conjugate_residual(system.J, inverse, r, tol, 2 * MOST_BORDER + REFINEMENTS)
        return v, count

    return solve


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
