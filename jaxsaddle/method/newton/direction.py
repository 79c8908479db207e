"""Newton's direction: the linear model of G, solved by Mehrotra's predictor and corrector.

They take the products s·(distance to the bound) down to zero, and with them the barriers' weight.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._util import tree
from ..._util.inline import clip, where
from ...linalg.jacobian import linearize
from ...linalg.probes import signs
from . import condensing, system
from .iterate import Factors, Iterate, Sides, room, signed
from .scaled import Scaled, Vector
from .smoothing import Tangent

# A step goes this part of the way to a bound at most.
TO_BOUNDARY = 0.995
# The least and the most part of the products that a step aims to keep.
LEAST_CENTRING, MOST_CENTRING = 1e-4, 0.7
# The products stay above this part of the squared residual.
LAG = 0.01
# In a bold step, a row whose terms are under this size has less of ρ in proportion: its slight
# residual could not otherwise move its coordinate. But the multiplier of a row that only zeros can
# meet may then run away, so the first try is not bold.
SLIGHT = 1e-3


class Model(NamedTuple):
    """G to first order."""

    at: Iterate  # in the metric of this step
    distance: Sides  # to the bounds that have multipliers, and 1 elsewhere
    curvature: Vector  # of each coordinate, roughly
    damping: Vector  # each coordinate's ρ
    D: system.Linear  # the derivative of Π
    path: Tangent | None
    equations: system.System
    probe: Vector  # a random move
    response: Vector  # of F to it


class Direction(NamedTuple):
    v: Vector  # of p + t·n
    s: Sides
    longest: Float[Array, ""]  # the part of it that stays inside the bounds
    centring: Float[Array, ""]
    mu: Float[Array, ""] | None  # at its end


def linearise(scaled: Scaled, old: Iterate, number: Array, bold: Bool[Array, ""]) -> Model:
    """The model for step `number`. Step 0 keeps the metric `old.t`."""
    p, size = old.p, 1 + jnp.abs(old.p)
    distance = where(old.s > 0, room(scaled, p), 1)
    barrier = jnp.sum(old.s / distance, 0)

    # The metric follows the curvature of each coordinate, which near an edge has no limit.
    H, way = linearize(scaled.field, p, size)[1], signs(p, number)
    probe = jnp.sqrt(old.t) * way
    response = H(probe)
    curvature = tree.zero_nonfinite(jnp.abs(response) / jnp.sqrt(old.t))
    t = where(number == 0, old.t, scaled.admit(1 / (1 + barrier + curvature)))

    v = p + t * old.n
    D = linearize(lambda v: scaled.project(v, t, old.mu), v, size)[1]
    path = None if old.smoothing is None else Tangent.of(scaled, v, t, old.smoothing)
    terms = tree.zero_nonfinite(jnp.abs(H(way * p)) + jnp.abs(old.field))
    least = jnp.minimum(jnp.sqrt(old.rho), 1)
    damping = old.rho * where(bold, clip(terms / SLIGHT, least, 1), 1)
    equations = system.System.of(H, damping + barrier, jnp.sqrt(t), D, way)
    at = old._replace(t=t, factors=None)
    return Model(at, distance, curvature, damping, D, path, equations, probe, response)


def find(
    scaled: Scaled, model: Model, factors: Factors, means: system.Means | None, idle: Array
) -> tuple[Direction, Factors, Int[Array, ""], Int[Array, ""]]:
    """The direction, `factors` brought up to date, all products, and those of iterative solves.

    A problem without `means` is dense. An `idle` step has no use for the direction.
    """
    if means is None:
        return *_dense(scaled, model, factors, idle), jnp.int32(0)
    equations, at, matrix, formed = model.equations, model.at, factors.matrix, jnp.int32(0)
    means = means.unless(idle)
    if matrix is not None and (working := means.working) is not None:
        # Rows are quicker to store than columns. But for these signs, H is symmetric.
        row = working.restrict(lambda e: scaled.sign * equations.H(scaled.sign * e))
        part = working.gather(model.probe)
        response = working.restrict(equations.H)(part)
        matrix, formed = system.renew(matrix, row, 0, part, response, working.used, at.p.size)
    use = functools.partial(_predict_and_correct, model)
    condensed = functools.partial(condensing.solver, scaled, at, equations)
    direction, products, iterated = system.large(
        equations, scaled.sign, means, matrix, condensed, use
    )
    return direction, Factors(matrix), products + formed, iterated


def _dense(
    scaled: Scaled, model: Model, factors: Factors, idle: Array
) -> tuple[Direction, Factors, Int[Array, ""]]:
    """The equations are factored whole, unless condensing is tried and solves them."""
    (matrix, failures), equations, size = factors, model.equations, model.at.p.size
    assert matrix is not None
    use = functools.partial(_predict_and_correct, model)
    renew = functools.partial(system.renew, matrix, equations.H, 1, model.probe, model.response)
    if failures is None:
        matrix, formed = renew(size)
        direction, products = use(system.factored(equations, matrix))
        return direction, Factors(matrix), products + formed

    kept, tried = condensing.smaller(scaled.sizes), ~idle & (failures < condensing.FAILURES)
    condensed = lambda: condensing.solver(scaled, model.at, equations, kept, exact=True)
    found = system.instead((_blank(model), jnp.int32(0)), use, tried, condensed, 2 * kept.used)
    solved = idle | (tried & tree.all_finite(found[0]))
    matrix, formed = renew(where(solved, 0, jnp.int32(size)))
    whole = functools.partial(system.factored, equations, matrix)
    direction, products = system.instead(found, use, ~solved, whole, formed)
    return direction, Factors(matrix, where(solved, 0, failures + 1)), products


def _blank(model: Model) -> Direction:
    at, zero = model.at, jnp.zeros_like(model.at.rho)
    return Direction(at.p, at.s, zero, zero, None if model.path is None else zero)


def _predict_and_correct(model: Model, solve: system.Solver) -> tuple[Direction, Int[Array, ""]]:
    equations, path, w = model.equations, model.path, model.distance
    G, s = model.at.residual, model.at.s
    root, on, eps = equations.root, s > 0, jnp.finfo(s.dtype).eps
    total, count = jnp.sum(w * s), jnp.maximum(on.sum(), 1).astype(s.dtype)
    # The products wait for a residual that lags behind them.
    lag = LAG * jnp.sum((root * G) ** 2)
    least = jnp.maximum(jnp.minimum(total, lag) / count, eps**2.5)
    if path is not None:
        pushed = path.drift / root - equations.M(path.drift / root)

    def aim(carry: tuple) -> tuple:
        old, second_order, centring, products, number = carry
        target = where(number > 0, jnp.maximum(centring * total / count, least), 0)
        mu, side = None, -(1 - centring) * root * G
        if path is not None:  # Neither barrier runs ahead of the other.
            mu = path.aim(centring, jnp.maximum(jnp.maximum(lag / path.size, target), eps**2.5))
            target = where(number > 0, jnp.maximum(target, jnp.minimum(mu, total / count)), 0)
            side += (1 - mu / path.at.mu) * pushed
        pull = where(on, (target - second_order) / w - s, 0)
        # Where no point lies strictly inside, the multipliers stay bounded only if the residual
        # falls no faster than the products.
        v, used = solve(root * (pull[0] - pull[1]) + side)
        dw = where(on, signed(root * equations.D(v)), 0)
        ds = pull - s / w * dw
        shrinks = jnp.maximum(-dw / w, -ds / where(on, s, 1))
        longest = TO_BOUNDARY / jnp.maximum(shrinks.max(), TO_BOUNDARY)
        kept = jnp.sum((w + longest * dw) * (s + longest * ds)) / where(total > 0, total, 1)
        following = where(total > 0, clip(kept**3, LEAST_CENTRING, MOST_CENTRING), 0)
        new = Direction(root * v, ds, longest, centring, mu)
        return new, longest * dw * ds, following, products + used, number + 1

    zero, none = jnp.zeros_like(total), jnp.int32(0)
    start = _blank(model), jnp.zeros_like(s), zero, none, none
    direction, _, _, products, _ = jax.lax.while_loop(lambda c: c[-1] <= on.any(), aim, start)
    return direction, products
