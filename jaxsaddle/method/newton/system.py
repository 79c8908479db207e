"""Newton's equations (M·D + I − D)·v = r, densely, within a band, or by products alone.

M is the Jacobian of F plus a positive diagonal, and D that of the projection, both in the metric:
there D is symmetric, with eigenvalues from 0 to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._util import tree
from ..._util.inline import where
from ...linalg.banded import Band
from ...linalg.jacobian import map_basis, overwrite
from ...linalg.krylov import conjugate_residual, minimal_residual
from .chain import MOST_BORDER
from .scaled import Vector

DENSE_UP_TO = 2048
# The part of its right side that an iterative solve may leave.
FORCING = 1e-4
# The products that may make up for the rounding of a band's factors.
REFINEMENTS = 4

Linear = Callable[[Vector], Vector]
Solver = Callable[[Vector], tuple[Vector, Int[Array, ""]]]  # gives v, and the products it took


class System(NamedTuple):
    """M = root·(H + diagonal)·root."""

    H: Linear
    diagonal: Vector
    root: Vector
    D: Linear

    def J(self, v: Vector) -> Vector:
        """(M·D + I − D)·v."""
        H, diagonal, root, D = self
        along = D(v)
        return root * (H(root * along) + diagonal * root * along) + (v - along)


class Means(NamedTuple):
    """How the equations of a large problem may be solved."""

    most: Int[Array, ""]  # the products of an iterative solve
    band: Band | None
    affordable: Bool[Array, ""]  # whether the solve has been slow enough to factor within it


def renew(
    matrix: Float[Array, "n n"], H: Linear, probe: Vector, response: Vector
) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    """H as a matrix, and the products spent. The old one serves if it gives the same `response`."""
    product, terms = (v.sum(1) for v in (matrix * probe, jnp.abs(matrix * probe)))
    same = jnp.all(jnp.abs(product - response) <= 100 * jnp.finfo(probe.dtype).eps * terms)
    return overwrite(matrix, lambda _, e: H(e), 1, ~same), where(same, 0, jnp.int32(probe.size))


def factored(system: System, matrix: Float[Array, "n n"]) -> Solver:
    """By an LU factorisation, with `matrix` for H."""
    _, diagonal, root, D = system

    def row(i: Int[Array, ""], e: Vector) -> Vector:
        return D(root[i] * (matrix[i] + diagonal * e) * root - e) + e

    factors = lu_factor(map_basis(row, root))
    return lambda r: (lu_solve(factors, r), jnp.int32(0))


def large(
    system: System, sign: Vector, means: Means, use: Callable[[Solver], tuple[PyTree, Array]]
) -> tuple[PyTree, Int[Array, ""], Int[Array, ""]]:
    """What `use` makes of a solver, all products spent, and those of the iterative solves."""
    most, band, affordable = means
    if band is None:
        result, iterated = use(_iterative(system, sign, most))
        return result, iterated, iterated
    band, holds, trials = band.fit(system.J, sign)
    fits = affordable & holds
    result, iterated = use(_iterative(system, sign, where(fits, 0, most)))
    unfactored = result, trials + iterated

    def factor() -> tuple[PyTree, Array]:
        result, products = use(_banded(system, band))
        return tree.where(fits, (result, unfactored[1] + 3 * band.span + products), unfactored)

    result, products = jax.lax.cond(eqxi.unvmap_any(fits), factor, lambda: unfactored)
    return result, products, iterated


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
