"""One Newton step towards the proximal point of z, that is on

    G = F(p) + ρ(p − z) + n − s_lower + s_upper = 0,      p = Π(p + t·n),

where n is a normal vector of the sets at p. This is Robinson's normal map, so F is evaluated in
the sets alone. Newton's method finds one active bound after another only slowly, and L may be
undefined on them. So bounds on single coordinates have multipliers s of their own, and the
products s·(distance to the bound) follow Mehrotra's predictor and corrector down to zero. Curved
sets have no such coordinates, and there Π itself is smoothed by a barrier, whose weight falls too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._util import tree
from ..._util.inline import clip, where
from ...linalg.jacobian import linearize
from ...linalg.probes import noise
from . import condensing, system
from .scaled import Scaled, Vector
from .smoothing import Smoothing, Tangent

# A step goes this part of the way to a bound at most, and is halved at most this often.
TO_BOUNDARY, HALVINGS = 0.995, 12
# F may depart from its linear model by this many times its own size.
SURPRISE = 2
# The least and the most part of the products that a step aims to keep.
LEAST_CENTRING, MOST_CENTRING = 1e-4, 0.7
# The products stay above this part of the squared residual.
LAG = 0.01
# ρ falls by this factor in a full step, to no less than the rounding unit to this power.
RHO_FALL, LEAST_RHO_POWER = 10.0, 0.85
# It rises by this factor if the error has, as in Levenberg and Marquardt's method.
RHO_RISE = 5.0
# In a bold step, a row whose terms are under this size has less of ρ in proportion: its slight
# residual could not otherwise move its coordinate. But the multiplier of a row that only zeros can
# meet may then run away, so the first try is not bold.
SLIGHT = 1e-3

Sides = Float[Array, "2 n"]


class Iterate(NamedTuple):
    p: Vector
    n: Vector
    s: Sides  # zero where there is no bound, or the projection has taken it over
    field: Vector  # F(p)
    t: Vector
    rho: Float[Array, ""]
    matrix: system.Matrix | None  # the Jacobian of F, whole or on the working set, as last formed
    error: Float[Array, ""]  # ‖G‖² and the sum of the products
    smoothing: Smoothing | None  # if a set is curved

    @property
    def mu(self) -> Float[Array, ""] | None:
        return None if self.smoothing is None else self.smoothing.mu


class Direction(NamedTuple):
    v: Vector  # of p + t·n
    s: Sides
    longest: Float[Array, ""]  # the part of it that stays inside the bounds
    centring: Float[Array, ""]
    mu: Float[Array, ""] | None  # at its end


def signed(v: Vector) -> Sides:
    """A move of p as the changes of its distances to the lower and the upper bounds."""
    return jnp.stack([v, -v])


def room(scaled: Scaled, p: Vector) -> Sides:
    return jnp.stack([p - scaled.bounds[0], scaled.bounds[1] - p])


def _residual(field: Vector, n: Vector, s: Sides) -> Vector:
    return field + n - s[0] + s[1]


def _predict_and_correct(
    solve: system.Solver,
    equations: system.System,
    G: Vector,
    w: Sides,
    s: Sides,
    path: Tangent | None,
) -> tuple[Direction, Int[Array, ""]]:
    """`w` holds the distances to the bounds."""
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
    blank = Direction(G, s, zero, zero, None if path is None else zero)
    start = blank, jnp.zeros_like(s), zero, none, none
    direction, _, _, products, _ = jax.lax.while_loop(lambda c: c[-1] <= on.any(), aim, start)
    return direction, products


def step(
    scaled: Scaled,
    old: Iterate,
    opening: Direction,
    number: Array,
    means: system.Means | None,
    bold: Array,
) -> tuple[Iterate, Int[Array, ""], Int[Array, ""]]:
    """The next iterate, the gradient calls spent, and the products of iterative solves.

    Step 0 follows `opening`, in `old.t`. A problem without `means` is factored whole.
    """
    (p, n, s, field, t, rho, matrix, _, smoothing), mu = old, old.mu
    first, eps, size = number == 0, jnp.finfo(p.dtype).eps, 1 + jnp.abs(p)
    w = where(s > 0, room(scaled, p), 1)
    G, barrier = _residual(field, n, s), jnp.sum(s / w, 0)

    # The metric follows the curvature of each coordinate, which near an edge has no limit.
    H = linearize(scaled.field, p, size)[1]
    way = jnp.sign(draw := noise(p, number)) + draw / 8
    probe = jnp.sqrt(t) * way
    response = H(probe)
    curvature = tree.zero_nonfinite(jnp.abs(response) / jnp.sqrt(t))
    t = where(first, t, scaled.admit(1 / (1 + barrier + curvature)))
    root, v = jnp.sqrt(t), p + t * n
    D = linearize(lambda v: scaled.project(v, t, mu), v, size)[1]
    path = None if smoothing is None else Tangent.of(scaled, v, t, smoothing)
    terms = tree.zero_nonfinite(jnp.abs(H(way * p)) + jnp.abs(field))
    damping = rho * where(bold, clip(terms / SLIGHT, jnp.minimum(jnp.sqrt(rho), 1), 1), 1)
    equations = system.System.of(H, damping + barrier, root, D, way)
    find = lambda solve: _predict_and_correct(solve, equations, G, w, s, path)
    formed = iterated = jnp.int32(0)
    if means is None:
        assert matrix is not None
        matrix, formed = system.renew(matrix, H, probe, response, p.size)
        direction, products = find(system.factored(equations, matrix))
    else:
        means = means.unless(first)
        if matrix is not None and (working := means.working) is not None:
            if working.condensed is not None:
                rest = working.condensed & working.rest
                answer = condensing.response(scaled, p, n, mu, H, equations.diagonal, rest)
                equations = equations._replace(answer=answer)
            own, part = system.reduced(equations, working), working.gather(probe)
            matrix, formed = system.renew(matrix, own, part, own(part), working.used, p.size)
            formed *= 1 if working.condensed is None else 1 + working.condensed
        direction, products, iterated = system.large(equations, scaled.sign, means, matrix, find)
    direction, products = tree.where(first, opening, direction), products + formed

    rounding = jnp.sum(t * (4 * eps * (size * (1 + curvature) + jnp.abs(field))) ** 2)

    def attempt(carry: tuple) -> tuple:
        halvings = carry[0] + 1
        length = direction.longest * 0.5 ** halvings.astype(p.dtype)
        ahead, new_s = v + length * direction.v, s + length * direction.s
        new_mu = None if mu is None else (1 - length) * mu + length * direction.mu
        new_p = scaled.project(ahead, t, new_mu)
        new_n, new_field = (ahead - new_p) / t, scaled.field(new_p)
        new_G = _residual(new_field, new_n, new_s)
        gap = jnp.sum(where(new_s > 0, new_s * room(scaled, new_p), 0))
        tame, smoothed = jnp.array(True), None
        if path is not None and new_mu is not None:
            gap, smoothed = gap + path.size * new_mu, path.at._replace(mu=new_mu)
            dv = length * direction.v
            tame = path.is_tame(new_p - p, D(dv), dv, t, new_mu)
        left = jnp.sum(t * (new_G + damping * (new_p - p)) ** 2)
        fall = 1 - 0.1 * length * (1 - direction.centring)
        # Towards an edge F grows far beyond its linear model, and on one it may be mere rounding.
        change = new_field - field
        surprise = jnp.minimum(jnp.abs(change - tree.zero_nonfinite(H(new_p - p))), jnp.abs(change))
        finite = jnp.isfinite(left) & scaled.is_defined(new_p)
        finite &= surprise.max() <= SURPRISE * (1 + jnp.abs(field).max())
        accepted = finite & (first | (tame & (left <= fall * jnp.sum(t * G**2) + gap + rounding)))
        error = jnp.sum(t * new_G**2) + gap
        new = Iterate(new_p, new_n, new_s, new_field, t, rho, None, error, smoothed)
        return halvings, accepted, finite, new

    start = jnp.int32(-1), jnp.array(False), jnp.array(False), old._replace(matrix=None)
    halvings, _, finite, new = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < HALVINGS), attempt, start
    )
    # The shortest step is taken even if it gains nothing: it crosses the kink that was in the way.
    new = tree.where(finite, new, start[-1])
    change = where(
        halvings > 0, 1.5 ** (halvings.astype(p.dtype) - 2), RHO_FALL**-direction.longest
    )
    change = where(
        (new.error > old.error + rounding) & (number > 1), jnp.maximum(change, RHO_RISE), change
    )
    rho = jnp.maximum(where(first, rho, rho * change), eps**LEAST_RHO_POWER)
    # A bound that rounding has reached is left to the projection.
    reached = where(room(scaled, new.p) > 0, 0, new.s)
    n = (
        where(first & (opening.s > 0).any(0) & ~scaled.penalised, 0, new.n)
        - reached[0]
        + reached[1]
    )
    new = new._replace(n=n, s=new.s - reached, rho=rho, matrix=matrix)
    if new.smoothing is not None:
        new = new._replace(smoothing=tree.where(first, smoothing, new.smoothing.after(halvings)))
    return new, 2 * (2 + products) + 3 * (halvings + 1), iterated
