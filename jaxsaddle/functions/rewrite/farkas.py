"""Checking and presenting a proof that a player's constraints cannot all be met."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._util import tree
from ..._util.inline import where
from ...core.problem import Point
from ...linalg.probes import noise
from ..rolling import rolled

# The proof holds while each coordinate stays within eps to this power times its usual length.
RADIUS_POWER = -1 / 3
REACH = 0.1
# Of two players with constraints, one is not blamed whose squared violation is under this part of
# the other's.
BLAME = 1e-4


def _mirrored(coupling: Callable, y: PyTree, x: PyTree) -> Array:
    return -coupling(x, y)


def proves_empty(
    coupling: Callable[[PyTree, PyTree], Array], sets: Point, point: Point, player: str
) -> Bool[Array, ""]:
    """Whether the convex φ = ⟨ray, constraints⟩ is positive on the player's set far around `point`.

    `coupling` is φ for x, and −φ for y; the opponent's variables are the ray. With g = ∇φ(x) and
    u = Π(x − s·g), any v in the set has φ(v) ≥ φ(x) + ⟨g, u − x⟩ − ⟨(u − x)/s, v − u⟩.
    """
    if player == "y":
        mirrored = jax.tree_util.Partial(_mirrored, coupling)
        return proves_empty(mirrored, Point(*sets[::-1]), Point(*point[::-1]), "x")
    x, ray = point
    sizes, random = tree.absolute(x), noise(point, jnp.int32(0))

    def evaluate(index: Array) -> tuple[Array, Point]:
        """At the point; with x moved by its size; with x moved anyway, and the ray shaken."""
        way = tree.map(
            lambda size, n: where(index == 1, size * n, (1 + size) * abs(n)), sizes, random.x
        )
        there = Point(
            tree.add_scaled(x, REACH * (index > 0).astype(eps.dtype), way),
            tree.map(lambda r, n: where(index == 2, r * (1 + REACH * n), r), ray, random.y),
        )
        return jax.value_and_grad(lambda z: rolled(coupling, *z))(there)

    eps = jnp.asarray(jnp.finfo(tree.dtype(point)).eps)
    values, gradients = jax.lax.map(evaluate, jnp.arange(3))
    value, slope = values[0], tree.map(lambda g: g[0], gradients.x)
    change = lambda index, part: tree.zero_nonfinite(
        tree.map(lambda g: abs(g[index] - g[0]) / REACH, part)
    )
    clear = value > eps**0.5 * tree.dot(tree.absolute(ray), change(1, gradients.y))

    # A coordinate's length includes the way that it would have to go to mend the violation alone.
    def step(size: Array, terms: Array) -> Array:
        radius = eps**RADIUS_POWER * (1 + size + tree.zero_nonfinite(value / terms))
        return radius**2 / value

    steps = sets.x.admit(tree.map(step, sizes, change(2, gradients.x)))
    moved = tree.sub(sets.x.confine(tree.sub(x, tree.mul(steps, slope)), steps), x)
    least = (
        value + tree.dot(slope, moved) - jnp.sqrt(value * tree.dot(moved, tree.div(moved, steps)))
    )
    return clear & (least > 0.01 * value)


def blame(prices: Point, infeasible: Array) -> Point:
    """Whose set is empty. The search for a feasible point leaves the violations as the prices."""
    x, y = (tree.dot(p, p) for p in prices)
    return Point(infeasible & (x > BLAME * y), infeasible & (y > BLAME * x))


def normalised(ray: PyTree) -> PyTree:
    return tree.scale(1 / tree.largest(ray), ray)
