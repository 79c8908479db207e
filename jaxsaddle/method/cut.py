"""The cut, a half-space that holds every saddle point, and the relaxed projection on it."""

import abc
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, PyTree

from .._util import tree
from .._util.inline import where
from ..core.metric import Metric, apply, confine, proximal_step
from ..core.problem import Point
from ..sets import AbstractSet


class Trial(NamedTuple):
    """What a step has learnt by the time it has ξ."""

    point: Point  # (x, y)
    perturbed: Point  # (ξ, η)
    gradient: Point  # ∇x L(x, η) and ∇y L(x, y)
    upper: Array | None  # L(x, η), as `grad_x` gave it
    shift: PyTree  # the image of ξ − x
    scale: Array  # the size of the gap, to which B must be accurate


class Response(NamedTuple):
    """How L answers a perturbation."""

    change: PyTree  # ∇y L(ξ, y) − ∇y L(x, y)
    curvature: ArrayLike  # B ≥ 0; NaN if L is not defined at the perturbed points
    evaluations: ArrayLike  # spent on the whole step


class AbstractOracle(abc.ABC):
    """All that one cut needs: the sets, and a first-order oracle for L."""

    X: AbstractSet
    Y: AbstractSet

    def image(self, x: PyTree) -> PyTree:
        """The linear images of x that gradients are made of, such as Ax; `None` if none."""
        return None

    def shift(self, point: Point, move: PyTree) -> PyTree:
        """The change of the image when x makes this `move`."""
        return self.image(move)

    def shorten(self, player: int, start: PyTree, end: PyTree, memory: PyTree) -> PyTree:
        """Where a move of x (0) or y (1) stops: before `end`, if L may be undefined there."""
        return end

    def paced(self, heading: PyTree, memory: PyTree) -> PyTree:
        """The part of a move of y that `shorten` leaves. The cut has to count on no more."""
        return heading

    @abc.abstractmethod
    def grad_x(self, x: PyTree, y: PyTree, image: PyTree) -> tuple[Array | None, PyTree]:
        """L(x, y), or `None` if `respond` has no use for it, and ∇x L(x, y)."""

    @abc.abstractmethod
    def grad_y(self, x: PyTree, y: PyTree, image: PyTree) -> PyTree:
        """∇y L(x, y)."""

    @abc.abstractmethod
    def respond(self, trial: Trial, memory: PyTree) -> Response:
        """What the cut needs from the point (ξ, y)."""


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
        return where(useful, gamma * self.gap / where(useful, self.norm, 1), 0)


def update(oracle: AbstractOracle, point: Point, tau: Array, cut: Cut, metric: Metric) -> Point:
    """Return Π((x, y) + τd), in the metric."""
    x, y = tree.add_scaled(point, tau, cut.heading)
    return Point(confine(oracle.X, x, metric.tx), confine(oracle.Y, y, metric.ty))


class Perturbed(NamedTuple):
    """A cut with what was found on the way to it."""

    cut: Cut
    point: Point  # (ξ, η)
    dx: PyTree
    shift: PyTree  # the image of ξ − x
    evaluations: ArrayLike


def alternating_cut(
    oracle: AbstractOracle,
    point: Point,
    image: PyTree,
    metric: Metric,
    alpha: ArrayLike,
    memory: PyTree,
) -> Perturbed:
    """Perturb y, then x, and let the normals that the projections yield be the cones."""
    x, y = point

    # 1. Perturb: η = Π(y + α·ty·∇y L(x, y)), then ξ = Π(x − α·tx·∇x L(x, η)).
    gy = oracle.grad_y(x, y, image)
    eta, dy = proximal_step(oracle.Y, y, gy, metric.ty, alpha)
    eta = oracle.shorten(1, y, eta, memory)
    upper, gx = oracle.grad_x(x, eta, image)
    xi, dx = proximal_step(oracle.X, x, tree.scale(-1, gx), metric.tx, alpha)
    perturbed = Point(oracle.shorten(0, x, xi, memory), eta)
    moved = tree.sub(perturbed, point)

    # 2. Direction: dx = (ξ − x)/(α·tx), dy = (η − y)/(α·ty) + ∇y L(ξ, y) − ∇y L(x, y).
    shift, along_x = oracle.shift(point, moved.x), tree.dot(dx, moved.x)
    scale = along_x + tree.dot(dy, moved.y)
    response = oracle.respond(Trial(point, perturbed, Point(gx, gy), upper, shift, scale), memory)
    dy = tree.add(dy, response.change)

    # 3. Gap: E = ⟨dx, ξ − x⟩ + ⟨dy, η − y⟩ − B.
    gap = along_x + tree.dot(dy, moved.y) - response.curvature
    heading = Point(tree.scale(1 / alpha, moved.x), oracle.paced(apply(metric.ty, dy), memory))
    norm = along_x / alpha + tree.dot(dy, heading.y)
    return Perturbed(Cut(gap, heading, norm), perturbed, dx, shift, response.evaluations)
