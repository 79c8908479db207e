"""The cut, a half-space that holds every saddle point, and the relaxed projection on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .. import tree
from ..metric import Metric, apply, confine, proximal_step
from ..problem import AbstractProblem, Point, Trial


class Cut(NamedTuple):
    """Every saddle point z* has ⟨d, z* − z⟩ ≥ E, where z is the point the cut was made at."""

    gap: Array  # E
    heading: Point  # (tx·dx, ty·dy), the way the update moves
    norm: Array  # ‖d‖² in the metric

    @staticmethod
    def along(direction: Point, gap: Array, metric: Metric) -> "Cut":
        """The cut with normal d = `direction`."""
        heading = Point(apply(metric.tx, direction.x), apply(metric.ty, direction.y))
        return Cut(gap, heading, tree.dot(direction, heading))

    def step_size(self, gamma: ArrayLike) -> Array:
        """τ = γE/‖d‖², or zero if the cut does not separate z from the saddle points."""
        useful = (self.gap > 0) & (self.norm > 0)
        return jnp.where(useful, gamma * self.gap / jnp.where(useful, self.norm, 1), 0)


def update(problem: AbstractProblem, point: Point, tau: Array, cut: Cut, metric: Metric) -> Point:
    """Return Π((x, y) + τd), in the metric."""
    x, y = tree.add_scaled(point, tau, cut.heading)
    return Point(confine(problem.X, x, metric.tx), confine(problem.Y, y, metric.ty))


class Perturbed(NamedTuple):
    """A cut with what was found on the way to it."""

    cut: Cut
    point: Point  # (ξ, η)
    shift: PyTree  # the image of ξ − x
    evaluations: ArrayLike


def alternating_cut(
    problem: AbstractProblem,
    point: Point,
    image: PyTree,
    metric: Metric,
    alpha: ArrayLike,
    memory: PyTree,
) -> Perturbed:
    """Perturb y, then x, and let the normals that the projections yield be the cones."""
    x, y = point

    # 1. Perturb: η = Π(y + α·ty·∇y L(x, y)), then ξ = Π(x − α·tx·∇x L(x, η)).
    gy = problem.grad_y(x, y, image)
    eta, dy = proximal_step(problem.Y, y, gy, metric.ty, alpha)
    upper, gx = problem.grad_x(x, eta, image)
    xi, dx = proximal_step(problem.X, x, tree.scale(-1, gx), metric.tx, alpha)
    perturbed = Point(xi, eta)
    moved = tree.sub(perturbed, point)

    # 2. Direction: dx = (ξ − x)/(α·tx), dy = (η − y)/(α·ty) + ∇y L(ξ, y) − ∇y L(x, y).
    shift, along_x = problem.image(moved.x), tree.dot(dx, moved.x)
    scale = along_x + tree.dot(dy, moved.y)
    response = problem.respond(Trial(point, perturbed, Point(gx, gy), upper, shift, scale), memory)
    dy = tree.add(dy, response.change)

    # 3. Gap: E = ⟨dx, ξ − x⟩ + ⟨dy, η − y⟩ − B.
    gap = along_x + tree.dot(dy, moved.y) - response.curvature
    heading = Point(tree.scale(1 / alpha, moved.x), apply(metric.ty, dy))
    norm = along_x / alpha + tree.dot(dy, heading.y)
    return Perturbed(Cut(gap, heading, norm), perturbed, shift, response.evaluations)
