"""Step 4 of the default solver, (x, y) ← Π((x, y) + τd), and the length α of its perturbation."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._util import tree
from .._util.inline import clip, where
from ..core.metric import Metric
from ..core.problem import Point
from ..sets.bounds import bounds
from .cut import AbstractOracle, Cut, Perturbed, update
from .restart import Average

GAMMA = 1.9  # the relaxation γ
FIRST_ALPHA = 0.5


class Iterate(NamedTuple):
    point: Point  # (x, y)
    image: PyTree  # of x
    newest: Point  # the last (ξ, η)
    average: Average  # of (ξ, η), weighted by τ
    alpha: Float[Array, ""] | None = None  # `None` where α = 1 is always safe
    safe: Point | None = None  # the last point at which L was finite, if it may not be
    # These two last for a block of accelerated steps, and are never stored.
    newest_image: PyTree = None
    theta: Float[Array, ""] | None = None  # see `contraction`


def adapt_alpha(
    alpha: Float[Array, ""], cut: Cut, depth: float = 0.7, growth: float = 1.03
) -> Float[Array, ""]:
    """Grow α while the cuts are deep, shrink it when they are shallow, halve it when they fail."""
    factor = where(cut.gap < depth * alpha * cut.norm, 0.8, growth).astype(alpha.dtype)
    return jnp.maximum(alpha * where(cut.gap > 0, factor, 0.5), jnp.finfo(alpha.dtype).eps)


class AbstractUpdate(abc.ABC):
    """A way to move onto a cut."""

    def begin(self, iterate: Iterate) -> Iterate:
        """Add to the first iterate what this update carries."""
        return iterate

    @abc.abstractmethod
    def move(
        self,
        oracle: AbstractOracle,
        iterate: Iterate,
        found: Perturbed,
        metric: Metric,
        memory: PyTree,
    ) -> tuple[Iterate, Float[Array, ""]]:
        """Return the iterate with its new `point` and `newest`, and τ."""

    def restart(self, iterate: Iterate, point: Point) -> Iterate:
        """The iterate that begins an epoch at `point`."""
        return iterate._replace(point=point, newest=point, average=Average.empty(point))


class ProjectedUpdate(AbstractUpdate):
    """For any L: it stays in the sets, finds α, and drops a step that leaves the domain of L."""

    def begin(self, iterate: Iterate) -> Iterate:
        alpha = jnp.full((), FIRST_ALPHA, tree.dtype(iterate.point))
        return iterate._replace(alpha=alpha, safe=iterate.point)

    def weight(self, iterate: Iterate, cut: Cut) -> Float[Array, ""]:
        """τ, or zero for a step that is to be dropped."""
        return cut.step_size(GAMMA)

    def way(
        self, oracle: AbstractOracle, iterate: Iterate, found: Perturbed, tau: Array, metric: Metric
    ) -> tuple[Point, Point]:
        """Where the move starts, and where in the sets it ends."""
        return iterate.point, update(oracle, iterate.point, tau, found.cut, metric)

    def move(
        self,
        oracle: AbstractOracle,
        iterate: Iterate,
        found: Perturbed,
        metric: Metric,
        memory: PyTree,
    ) -> tuple[Iterate, Float[Array, ""]]:
        assert iterate.alpha is not None
        point, cut, tau = iterate.point, found.cut, self.weight(iterate, found.cut)
        # Where L is not finite, drop the step and go halfway back to where it was.
        finite = jnp.isfinite(cut.gap) & jnp.isfinite(cut.norm) & jnp.isfinite(tau)
        tau, safe = where(finite, tau, 0), tree.where(finite, point, iterate.safe)
        halfway = tree.add_scaled(point, 0.5, tree.sub(safe, point))
        ends = enumerate(zip(*self.way(oracle, iterate, found, tau, metric), strict=True))
        moved = Point(*(oracle.shorten(player, *move, memory) for player, move in ends))
        moved = tree.where(tau > 0, moved, halfway)
        newest = tree.where(tau > 0, found.point, iterate.newest)
        alpha = adapt_alpha(iterate.alpha, cut)
        return iterate._replace(point=moved, newest=newest, alpha=alpha, safe=safe), tau

    def restart(self, iterate: Iterate, point: Point) -> Iterate:
        """A new metric deserves a fresh α, unless the old one has yet to allow a single step."""
        assert iterate.alpha is not None
        least = where(iterate.average.weight > 0, 0.05, 0).astype(iterate.alpha.dtype)
        alpha = clip(iterate.alpha, least, 4)
        return super().restart(iterate, point)._replace(alpha=alpha, safe=point)


class RecurrentUpdate(AbstractUpdate):
    """For an L that is quadratic in x, linear in y and defined everywhere.

    Its metric must make α = 1 safe. The update skips its projection, so that the image of x
    follows by recurrence and a step takes one pass over the matrices.

    Args:
        offer: the feasible point that a step offers, given (ξ, η) and (x + tx·dx, y + ty·dy).
    """

    def __init__(self, offer: Callable[[Point, Point], Point] = lambda perturbed, _: perturbed):
        self.offer = offer

    def move(
        self,
        oracle: AbstractOracle,
        iterate: Iterate,
        found: Perturbed,
        metric: Metric,
        memory: PyTree,
    ) -> tuple[Iterate, Float[Array, ""]]:
        heading, tau = found.cut.heading, found.cut.step_size(GAMMA)
        return iterate._replace(
            point=tree.add_scaled(iterate.point, tau, heading),
            image=tree.add_scaled(iterate.image, tau, found.shift),
            newest=self.offer(found.point, tree.add(iterate.point, heading)),
        ), tau


class UnprojectedUpdate(ProjectedUpdate):
    """The recurrent update for a metric that is only an estimate, so that α has to be found."""

    def move(
        self,
        oracle: AbstractOracle,
        iterate: Iterate,
        found: Perturbed,
        metric: Metric,
        memory: PyTree,
    ) -> tuple[Iterate, Float[Array, ""]]:
        assert iterate.alpha is not None
        tau = tree.zero_nonfinite(found.cut.step_size(GAMMA))
        return iterate._replace(
            point=tree.add_scaled(iterate.point, tau, found.cut.heading),
            image=tree.add_scaled(iterate.image, tau / iterate.alpha, found.shift),
            newest=found.point,
            alpha=adapt_alpha(iterate.alpha, found.cut),
        ), tau


class MultiplierUpdate(UnprojectedUpdate):
    """For a metric with a full matrix. At α = 1 a step is then one of the method of multipliers.

    There E ≥ ½‖d‖², so α is less only while a part of the metric that is an estimate falls short.

    Args:
        corrects: x has the matrix, and Y is a box. Under a large ty, η overshoots, so a step offers
            y + α·ty·dy, the multiplier that goes with ξ, wherever η is not on a bound.
    """

    def __init__(self, corrects: bool):
        self.corrects = corrects

    def move(
        self,
        oracle: AbstractOracle,
        iterate: Iterate,
        found: Perturbed,
        metric: Metric,
        memory: PyTree,
    ) -> tuple[Iterate, Float[Array, ""]]:
        assert iterate.alpha is not None
        (new, tau), (xi, eta) = super().move(oracle, iterate, found, metric, memory), found.point

        def correct(ahead: Array, eta: Array, lower: Array, upper: Array) -> Array:
            return where((eta <= lower) | (eta >= upper), eta, clip(ahead, lower, upper))

        if self.corrects:
            ahead = tree.add_scaled(iterate.point.y, iterate.alpha, found.cut.heading.y)
            eta = tree.map(correct, ahead, eta, *bounds(oracle.Y, eta))
        alpha = jnp.minimum(adapt_alpha(iterate.alpha, found.cut, depth=0.45, growth=1.25), 1)
        return new._replace(newest=Point(xi, eta), alpha=alpha), tau
