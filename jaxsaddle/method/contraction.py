"""Acceleration for a saddle problem whose steps are held back by the curvature of x alone.

With x̄ a running mean of ξ, a step is the usual one on

    Lθ(x, y) = (L(x̄ + θ·(x − x̄), y) − (1 − θ)·L(x̄, y)) / θ,

after which (x̄, ȳ) moves by the part θ towards (ξ, η). Lθ couples the players as L does, but has θ
times its curvature in x, so x can take steps that are 1/θ times as long. For a bilinear coupling
this is the accelerated method of Chen, Lan and Ouyang (2014). The iterate's `newest` holds (x̄, ȳ).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._util import tree
from ..core.metric import Metric, proximal_step
from ..core.problem import Point
from .cut import Perturbed, Response, Trial
from .structure import Structure
from .update import Iterate


def mix(new: PyTree, theta: ArrayLike, old: PyTree) -> PyTree:
    """θ·new + (1 − θ)·old, which is `new` itself at θ = 1."""
    return tree.add_scaled(new, 1 - theta, tree.sub(old, new))


class Contracted(Structure):
    """The oracle for Lθ about the iterate's x̄."""

    def __init__(self, structure: Structure, iterate: Iterate):
        assert iterate.theta is not None
        super().__init__(structure.problem)
        self.plain, self.centre, self.part = structure, iterate.newest.x, iterate.theta

    def lagrangian(self, x: PyTree, y: PyTree) -> Array:
        L, theta = self.problem.lagrangian, self.part
        return (L(mix(x, theta, self.centre), y) - (1 - theta) * L(self.centre, y)) / theta

    def gradient(self, point: Point) -> Point:
        return jax.grad(lambda z: self.lagrangian(*z))(point)

    def rounding(self, value: Array, memory: PyTree) -> Array:
        return self.plain.rounding(value, memory) / self.part

    def shorten(self, player: int, start: PyTree, end: PyTree, memory: PyTree) -> PyTree:
        return self.plain.shorten(player, start, end, memory)

    def paced(self, heading: PyTree, memory: PyTree) -> PyTree:
        return self.plain.paced(heading, memory)

    def respond(self, trial: Trial, memory: PyTree) -> Response:
        response = super().respond(trial, memory)
        return response._replace(evaluations=response.evaluations + 1)


def follow(old: Iterate, new: Iterate, found: Perturbed, tau: Float[Array, ""]) -> Iterate:
    """`new`, with (x̄, ȳ) and its image moved towards the (ξ, η) found, if the step counts."""
    assert old.theta is not None
    ends = new.newest, tree.add(old.image, found.shift)
    newest, image = mix(ends, old.theta * (tau > 0), (old.newest, old.newest_image))
    return new._replace(newest=newest, newest_image=image)


def settle(structure: Structure, iterate: Iterate, metric: Metric, memory: PyTree) -> Iterate:
    """End a block with a short proximal step from (x̄, ȳ). A mean never quite reaches a bound."""
    assert iterate.alpha is not None and iterate.theta is not None
    start, alpha = iterate.newest, iterate.alpha * iterate.theta
    gx, gy = structure.gradient(start)
    players = zip((structure.X, structure.Y), start, (tree.scale(-1, gx), gy), metric, strict=True)
    ends = [proximal_step(*player, alpha)[0] for player in players]
    end = Point(*(structure.shorten(k, start[k], ends[k], memory) for k in (0, 1)))
    taken = (iterate.theta < 1) & jnp.isfinite(structure.lagrangian(*end))
    return iterate._replace(newest=tree.where(taken, end, start), theta=None)
