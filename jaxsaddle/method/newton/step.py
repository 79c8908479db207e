"""One Newton step: how far it goes along its direction, and the ρ of the next."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._util import tree
from ..._util.inline import where
from .direction import Direction, Model, find, linearise
from .iterate import Iterate, room
from .scaled import Scaled
from .system import Means

# A step is halved at most this often.
HALVINGS = 12
# F may depart from its linear model by this many times its own size.
SURPRISE = 2
# ρ falls by this factor in a full step, to no less than the rounding unit to this power.
RHO_FALL, LEAST_RHO_POWER = 10.0, 0.85
# It rises by this factor if the error has, as in Levenberg and Marquardt's method.
RHO_RISE = 5.0


def step(
    scaled: Scaled,
    old: Iterate,
    opening: Direction,
    number: Int[Array, ""],
    means: Means | None,
    bold: Bool[Array, ""],
) -> tuple[Iterate, Int[Array, ""], Int[Array, ""]]:
    """The next iterate, the gradient calls spent, and the products of iterative solves.

    Step 0 follows `opening`.
    """
    first, eps = number == 0, jnp.finfo(old.p.dtype).eps
    model = linearise(scaled, old, number, bold)
    assert old.factors is not None
    found, factors, products, iterated = find(scaled, model, old.factors, means, first)
    direction = tree.where(first, opening, found)

    terms = (1 + jnp.abs(old.p)) * (1 + model.curvature) + jnp.abs(old.field)
    rounding = jnp.sum(model.at.t * (4 * eps * terms) ** 2)
    halvings, finite, new = _backtrack(scaled, model, direction, rounding, first)
    # The shortest step is taken even if it gains nothing: it crosses the kink that was in the way.
    new = tree.where(finite, new, old._replace(factors=None))

    worse = (new.error > old.error + rounding) & (number > 1)
    change = where(first, 1, _change_of_rho(halvings, direction.longest, worse))
    new = new._replace(rho=jnp.maximum(old.rho * change, eps**LEAST_RHO_POWER), factors=factors)
    if new.smoothing is not None:
        new = new._replace(
            smoothing=tree.where(first, old.smoothing, new.smoothing.after(halvings))
        )

    # The opening hands the bounds to their multipliers. One that rounding reaches is given back.
    n = where(first & (opening.s > 0).any(0) & ~scaled.penalised, 0, new.n)
    reached = where(room(scaled, new.p) > 0, 0, new.s)
    new = new._replace(n=n - reached[0] + reached[1], s=new.s - reached)
    return new, 2 * (2 + products) + 3 * (halvings + 1), iterated


def _backtrack(
    scaled: Scaled, model: Model, direction: Direction, rounding: Array, trusted: Bool[Array, ""]
) -> tuple[Int[Array, ""], Bool[Array, ""], Iterate]:
    """The halvings, whether L is defined at their end, and that end.

    A `trusted` direction need not lower the residual.
    """
    at, path = model.at, model.path
    p, t, field = at.p, at.t, at.field

    def attempt(carry: tuple) -> tuple:
        halvings = carry[0] + 1
        length = direction.longest * 0.5 ** halvings.astype(p.dtype)
        dv, smoothing = length * direction.v, at.smoothing
        if smoothing is not None:
            smoothing = smoothing._replace(mu=(1 - length) * smoothing.mu + length * direction.mu)
        new = at._replace(s=at.s + length * direction.s, smoothing=smoothing)
        ahead = p + t * at.n + dv
        there = scaled.project(ahead, t, new.mu)
        new = new._replace(p=there, n=(ahead - there) / t, field=scaled.field(there))
        move, change = new.p - p, new.field - field

        gap, tame = jnp.sum(where(new.s > 0, new.s * room(scaled, new.p), 0)), jnp.array(True)
        if path is not None and new.mu is not None:
            gap, tame = gap + path.size * new.mu, path.is_tame(move, model.D(dv), dv, t, new.mu)
        left = jnp.sum(t * (new.residual + model.damping * move) ** 2)
        fall = 1 - 0.1 * length * (1 - direction.centring)
        lower = left <= fall * jnp.sum(t * at.residual**2) + gap + rounding

        # Towards an edge F grows far beyond its linear model, and on one it may be mere rounding.
        linear = tree.zero_nonfinite(model.equations.H(move))
        surprise = jnp.minimum(jnp.abs(change - linear), jnp.abs(change))
        finite = jnp.isfinite(left) & scaled.is_defined(new.p)
        finite &= surprise.max() <= SURPRISE * (1 + jnp.abs(field).max())
        new = new._replace(error=jnp.sum(t * new.residual**2) + gap)
        return halvings, finite & (trusted | (tame & lower)), finite, new

    start = jnp.int32(-1), jnp.array(False), jnp.array(False), at
    unaccepted = lambda carry: ~carry[1] & (carry[0] < HALVINGS)
    halvings, _, finite, new = jax.lax.while_loop(unaccepted, attempt, start)
    return halvings, finite, new


def _change_of_rho(halvings: Array, longest: Array, worse: Array) -> Float[Array, ""]:
    change = where(halvings > 0, 1.5 ** (halvings.astype(longest.dtype) - 2), RHO_FALL**-longest)
    return where(worse, jnp.maximum(change, RHO_RISE), change)
