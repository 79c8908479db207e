"""The maximiser of `minimax`: projected AdaGrad with an optimistic term, and no learning rate.

With g = ∇y L on batch k, entry by entry,

    h ← Π(h + κ·r·g/√G)                 G: the squares of the part of g that Y does not block
    y = Π(h + K·ρ·r·m/rms(g))           m: a running mean of that part

The model sees y, the perturbed point of the hidden iterate h. For a multiplier the two lines are
the integral and the proportional part of a PI controller. The second damps the slow circling of
descent-ascent. It would feed noise and fast oscillations, so it is weighted by ρ, the part of m's
power that is slow. The radius r has the units of y:

    r = (the model's early work)/max|g| + reach·(the largest size that the mean of h has had)

The work −⟨∇x L, Δx⟩ is a change of L, so neither a constant added to L nor the scale of a
constraint enters. Distance over gradients (DoG) takes the largest size of h itself, which grows
without end when h circles. The reach is 1, and more in two cases. A force that stays near its peak
shows that h has far to go. And an entry that one batch in n touches takes ∛n times the step: with
√n AdaGrad would get as far in as many batches, but with more noise.

Entries that a set ties together share their statistics, so it projects in the Euclidean metric.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._util import tree
from ..linalg.probes import noise
from ..sets import AbstractSet, Box, Free
from ..sets.base import divide
from .descent import by_part, is_separable

Scalar = Float[Array, ""]
Entries = Float[Array, "*shape"]


class Integral:
    gain = 0.2  # κ
    forgetting = 0.5  # An old square fades like k to the minus this.
    warmup = 16  # The steps over which r rises from zero, and after which outliers are clipped.
    outlier = 3.0  # times the largest gradient so far


class Proportional:
    gain, delay = 4.0, 1500  # K, and the step by which it has half of that
    fast, slow, power = 10, 60, 300  # The steps that m, its mean, and their powers remember.
    floor = 0.1  # The part of max|g| that bounds the gain when there is no noise.


class Radius:
    work = 1.6  # This many steps' work counts, shared among the entries that move.
    early = 12  # The work of step k has the weight 1/(1 + k/early)².
    idle = 0.01  # The work assumed of a model that feels no force at first.
    sparse = 10  # An entry makes up for at most this many batches at a visit.
    recency = 4  # Step k has the weight k to this power in the mean of h.
    tied, steady = 0.1, 6  # Tied entries take this part of r, and ρ to this power of the rest.
    # The work gives at most these multiples of the width of a box, of that of a set that ties
    # entries together, and of the size of a free start that is not zero.
    box, width, start = 2.0, 0.04, 0.24
    growth = 1e8  # The mean of h gives at most this multiple, lest infeasibility overflow it.


class Moments(NamedTuple):
    """What is known of each entry of one array of y."""

    hidden: Entries  # h
    mean: Entries  # of h
    size: Entries  # the largest of the mean
    width: Entries  # the most that the work adds to r, a multiple of the set's width
    visits: Entries  # the batches whose gradient was not zero
    peak: Entries  # max|g|
    squares: Entries  # G
    fast: Entries  # m
    slow: Entries  # the running mean of m
    fast_power: Entries
    slow_power: Entries


class AscentState(NamedTuple):
    moments: tuple[Moments, ...]
    work: Scalar  # the weighted mean of the model's work in a step
    weight: Scalar  # of that mean
    moving: Scalar  # the usual number of entries that Y does not block


def _shared(part: AbstractSet, v: PyTree) -> PyTree:
    """|v|, or its root mean square where `part` ties the entries together."""
    return tree.absolute(v) if is_separable(part) else _root_mean_square(v)


def _root_mean_square(v: PyTree) -> PyTree:
    return tree.full_like(v, jnp.sqrt(tree.mean(tree.mul(v, v))))


def _width(part: AbstractSet, start: PyTree) -> PyTree:
    if isinstance(part, Free):  # A network's small gradients must not be taken for small units.
        return tree.map(
            lambda v: jnp.where(v > 0, Radius.start * v, jnp.inf), _root_mean_square(start)
        )
    if not part.has_oracle and not isinstance(part, Box):
        return tree.full_like(start, jnp.inf)
    way = tree.scale(1e6, noise(start, jnp.zeros((), int)))  # long enough to outweigh a term
    chord = tree.sub(part.minimize_linear(way), part.minimize_linear(tree.scale(-1, way)))
    factor = Radius.box if is_separable(part) else Radius.width
    finish = lambda v, like: jnp.zeros_like(like) + jnp.where(jnp.isnan(v), jnp.inf, factor * v)
    return tree.map(finish, _shared(part, chord), start)


def begin(space: AbstractSet, y: PyTree) -> AscentState:
    """The state at `y`. No two leaves share a buffer, so that `jit` can be given them."""
    start = space.confine(y)
    widths = jax.tree.leaves(by_part(_width, space, start))
    moments = tuple(
        Moments(jnp.copy(h), jnp.copy(h), abs(h), width, *(jnp.zeros_like(h) for _ in range(7)))
        for h, width in zip(jax.tree.leaves(start), widths, strict=True)
    )
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(y))
    return AscentState(moments, *(jnp.zeros((), dtype) for _ in range(3)))


@eqx.filter_jit
def advance(
    space: AbstractSet,
    state: AscentState,
    g: PyTree,
    work: Scalar,
    span: Scalar,
    k: Scalar,
    scale: Scalar,
) -> tuple[PyTree, AscentState]:
    """The next y and state, from the gradient `g` in step `k` ≥ 1.

    The model's `work` stands for that of `span` steps, which may be none.
    """
    leaves, rebuild = jax.tree.leaves, functools.partial(jax.tree.unflatten, jax.tree.structure(g))
    each = lambda function, *lists: [function(*row) for row in zip(*lists, strict=True)]
    parts = lambda function, *lists: leaves(by_part(function, space, *map(rebuild, lists)))
    separable = parts(lambda part, v: tree.map(lambda _: is_separable(part), v), leaves(g))
    shared = functools.partial(parts, _shared)

    old, hidden = state.moments, [m.hidden for m in state.moments]
    free = leaves(space.tangent(rebuild(hidden), g))
    force = shared(each(lambda alone, a, b: a if alone else b, separable, leaves(g), free))
    clip = each(_clipping, old, force)
    raw, free, force = (tree.mul(clip, v) for v in (leaves(g), free, force))
    new = each(functools.partial(_observe, k), old, free, force, shared(free))
    state = _note_work(state, work, span, tree.total([v != 0 for v in free]), k)

    fast = shared([jnp.sqrt(m.fast_power) for m in new])
    slow = shared([jnp.sqrt(m.slow_power) for m in new])
    rho = each(lambda a, b: jnp.minimum(divide(a, b), 1) ** 2, slow, fast)
    unit = Radius.work * state.work / jnp.sqrt(jnp.maximum(state.moving, 1))
    sizes = shared([m.size for m in new])
    radii = tree.scale(scale, each(functools.partial(_radius, unit, k), new, sizes, rho, separable))
    steps = each(_integral_step, new, radii)
    hidden = leaves(_step(space, *map(rebuild, (hidden, steps, raw))))
    ahead = tree.add(hidden, each(functools.partial(_proportional, k), new, radii, rho))
    new = each(functools.partial(_follow, k), new, hidden)
    return space.confine(rebuild(ahead)), state._replace(moments=tuple(new))


def _step(space: AbstractSet, h: PyTree, steps: PyTree, g: PyTree) -> PyTree:
    """The proximal step Π(h + steps·g). The steps may be zero, which a metric may not."""
    metric = tree.map(lambda t: jnp.where(t > 0, t, 1), steps)
    ends = space.project(tree.add(h, tree.mul(steps, g)), metric)
    return tree.map(lambda t, end, v: jnp.where(t > 0, end, v), steps, ends, h)


def _clipping(m: Moments, force: Entries) -> Entries:
    """The factor that keeps one wild batch from shortening all later steps."""
    most = Integral.outlier * m.peak
    return jnp.where((m.visits >= Integral.warmup) & (force > most), divide(most, force), 1)


def _observe(k: Scalar, m: Moments, free: Entries, force: Entries, length: Entries) -> Moments:
    running = lambda new, old, memory: optax.incremental_update(new, old, 1 / memory)
    fast = running(free, m.fast, Proportional.fast)
    slow = running(fast, m.slow, Proportional.slow)
    return m._replace(
        visits=m.visits + (force > 0),
        peak=jnp.maximum(m.peak, force),
        squares=m.squares * (1 - 1 / k) ** Integral.forgetting + length**2,
        fast=fast,
        slow=slow,
        fast_power=running(fast**2, m.fast_power, Proportional.power),
        slow_power=running(slow**2, m.slow_power, Proportional.power),
    )


def _note_work(
    state: AscentState, work: Scalar, span: Scalar, moving: Array, k: Scalar
) -> AscentState:
    """Later work is largely y's own doing, and counting it would let y grow on itself."""
    work = jnp.abs(work).astype(k.dtype)
    work = jnp.where(state.work > 0, jnp.minimum(work, Integral.outlier**2 * state.work), work)
    work = jnp.where((work == 0) & (state.work == 0) & (k > 1), Radius.idle, work)
    share = span * (work > 0) / (1 + k / Radius.early) ** 2
    return state._replace(
        work=optax.incremental_update(work, state.work, divide(share, state.weight + share)),
        weight=state.weight + share,
        moving=optax.incremental_update(moving, state.moving, 1 / jnp.minimum(k, Integral.warmup)),
    )


def _interval(k: Scalar, m: Moments) -> Entries:
    """The batches from one visit of an entry to the next."""
    return jnp.clip(divide(k, m.visits), 1, Radius.sparse)


def _reach(k: Scalar, m: Moments) -> Entries:
    interval = _interval(k, m)
    persistence = jnp.minimum(divide(interval * jnp.sqrt(m.slow_power), m.peak), 1)
    return jnp.cbrt(interval) * (1 + persistence)


def _radius(
    unit: Scalar, k: Scalar, m: Moments, size: Entries, rho: Entries, separable: bool
) -> Entries:
    missed = jnp.minimum(divide(k * jnp.sum(m.visits > 0), m.visits.sum()), Radius.sparse)
    guess = divide(unit * missed, m.peak)
    reach = _reach(k, m) if separable else 1
    radius = jnp.minimum(guess, m.width) + reach * jnp.minimum(size, Radius.growth * guess)
    # A first gradient may be a rounding error, and tells nothing of the units.
    warm = jnp.minimum(k / Integral.warmup, 1) * jnp.clip((m.visits - 1) / 2, 0, 1)
    tied = Radius.tied + (1 - Radius.tied) * rho**Radius.steady
    return warm * (radius if separable else tied * jnp.minimum(radius, m.width / Radius.width))


def _integral_step(m: Moments, radius: Entries) -> Entries:
    return Integral.gain * divide(radius, jnp.sqrt(m.squares + m.peak**2))


def _proportional(k: Scalar, m: Moments, radius: Entries, rho: Entries) -> Entries:
    usual = jnp.sqrt(m.squares / k + (Proportional.floor * m.peak) ** 2)
    # Between rare visits m is the echo of one batch, and would only add noise.
    gain = Proportional.gain * k / (k + Proportional.delay) * rho / _interval(k, m)
    return gain * radius * divide(m.fast, usual)


def _follow(k: Scalar, m: Moments, hidden: Entries) -> Moments:
    mean = optax.incremental_update(hidden, m.mean, (Radius.recency + 1) / (k + Radius.recency))
    return m._replace(hidden=hidden, mean=mean, size=jnp.maximum(m.size, jnp.abs(mean)))
