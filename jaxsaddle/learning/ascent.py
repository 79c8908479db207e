"""The maximiser of `minimax`: projected AdaGrad with an optimistic term, and no learning rate.

With g = ∇y L on batch k and the radius r of `radius.py`, entry by entry,

    h ← Π(h + κ·r·g/√G)                 G: the squares of the part of g that Y does not block
    y = Π(h + K·ρ·r·m/√(G/k))           m: a running mean of that part

The model sees y, the perturbed point of the hidden iterate h. For a multiplier the two lines are
the integral and the proportional part of a PI controller. The second damps the slow circling of
descent-ascent. It would feed noise and fast oscillations, so it is weighted by ρ, the part of m's
power that is slow.

The model is noisy too, and g is measured at its iterates, where a convex constraint is worse than
at their mean. That bias cannot be seen, but Σ y·bias is at most the excess of L over its value at
the mean, and this is proportional to the work −⟨∇x L, Δx⟩ that each step does in vain. A g that is
small beside it is not worth chasing, so G grows faster while the work is large beside Σ r·√(G/k).

Entries that a set ties together share their statistics, so it projects in the Euclidean metric.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._util import tree
from ..sets import AbstractSet
from ..sets.base import divide
from . import moments, radius
from .descent import by_part, is_separable
from .moments import Entries, Memory, Moments, Scalar


class Gains:
    integral = 0.2  # κ
    proportional, delay = 4.0, 1500  # K, and the step by which it has half of that
    floor = 0.1  # The part of max|g| that bounds the proportional gain when there is no noise.


class Work:
    steps = 1.6  # This many steps' work counts in r, shared among the entries that move.
    early = 12  # There the work of step k has the weight 1/(1 + k/early)².
    idle = 0.01  # The work assumed of a model that feels no force at first.
    heat, most = 27.0, 1.6  # G grows like k^θ², with θ = min(heat·work/Σ r·√(G/k), most),
    settled = 60  # from about this step on. Earlier work is progress.


class AscentState(NamedTuple):
    moments: tuple[Moments, ...]
    work: Scalar  # the weighted mean of the model's work in a step
    weight: Scalar  # of that mean
    moving: Scalar  # the usual number of entries that Y does not block


def begin(space: AbstractSet, y: PyTree) -> AscentState:
    """The state at `y`. No two leaves share a buffer, so that `jit` can be given them."""
    start = space.confine(y)
    widths = jax.tree.leaves(by_part(radius.width, space, start))
    entries = tuple(
        Moments(jnp.copy(h), jnp.copy(h), abs(h), width, *(jnp.zeros_like(h) for _ in range(7)))
        for h, width in zip(jax.tree.leaves(start), widths, strict=True)
    )
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(y))
    return AscentState(entries, *(jnp.zeros((), dtype) for _ in range(3)))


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
    shared = functools.partial(parts, moments.shared)

    old, hidden = state.moments, [m.hidden for m in state.moments]
    free = leaves(space.tangent(rebuild(hidden), g))
    force = shared(each(lambda alone, a, b: a if alone else b, separable, leaves(g), free))
    clip = each(moments.clipping, old, force)
    raw, free, force = (tree.mul(clip, v) for v in (leaves(g), free, force))
    lengths = shared(free)
    new = each(functools.partial(moments.observe, k), old, free, force, lengths)
    state = _note_work(state, work, span, tree.total([v != 0 for v in free]), k)

    fast = shared([jnp.sqrt(m.fast_power) for m in new])
    slow = shared([jnp.sqrt(m.slow_power) for m in new])
    rho = each(lambda a, b: jnp.minimum(divide(a, b), 1) ** 2, slow, fast)
    unit = Work.steps * state.work / jnp.sqrt(jnp.maximum(state.moving, 1))
    sizes = shared([m.size for m in new])
    radii = each(functools.partial(radius.whole, unit, k), new, sizes, separable)
    growth = _annealing(new, radii, work, span, k)
    # An idle multiplier is spared, so that it is quick when its constraint starts to bind.
    new = each(lambda m, v: m._replace(squares=m.squares * (1 + growth * (v > 0))), new, lengths)
    radii = tree.scale(scale, each(functools.partial(radius.used, k), new, radii, fast, separable))
    steps = each(_integral_step, new, radii)
    hidden = leaves(_step(space, *map(rebuild, (hidden, steps, raw))))
    ahead = tree.add(hidden, each(functools.partial(_proportional, k), new, radii, rho))
    new = each(functools.partial(moments.follow, k), new, hidden)
    return space.confine(rebuild(ahead)), state._replace(moments=tuple(new))


def _step(space: AbstractSet, h: PyTree, steps: PyTree, g: PyTree) -> PyTree:
    """The proximal step Π(h + steps·g). The steps may be zero, which a metric may not."""
    metric = tree.map(lambda t: jnp.where(t > 0, t, 1), steps)
    ends = space.project(tree.add(h, tree.mul(steps, g)), metric)
    return tree.map(lambda t, end, v: jnp.where(t > 0, end, v), steps, ends, h)


def _note_work(
    state: AscentState, work: Scalar, span: Scalar, moving: Array, k: Scalar
) -> AscentState:
    """Later work is largely y's own doing, and counting it would let y grow on itself."""
    work = jnp.abs(work).astype(k.dtype)
    work = jnp.where(state.work > 0, jnp.minimum(work, Memory.outlier**2 * state.work), work)
    work = jnp.where((work == 0) & (state.work == 0) & (k > 1), Work.idle, work)
    share = span * (work > 0) / (1 + k / Work.early) ** 2
    return state._replace(
        work=optax.incremental_update(work, state.work, divide(share, state.weight + share)),
        weight=state.weight + share,
        moving=optax.incremental_update(moving, state.moving, 1 / jnp.minimum(k, Memory.warmup)),
    )


def _annealing(
    entries: list[Moments], radii: list[Entries], work: Scalar, span: Scalar, k: Scalar
) -> Scalar:
    """The relative growth of G that the model's own noise adds in `span` steps."""
    pull = tree.total([r * jnp.sqrt(m.squares / k) for m, r in zip(entries, radii, strict=True)])
    theta = jnp.minimum(divide(Work.heat * jnp.abs(work), pull), Work.most)
    return theta**2 * span * k / (k**2 + Work.settled**2)


def _integral_step(m: Moments, r: Entries) -> Entries:
    return Gains.integral * divide(r, jnp.sqrt(m.squares + m.peak**2))


def _proportional(k: Scalar, m: Moments, r: Entries, rho: Entries) -> Entries:
    usual = jnp.sqrt(m.squares / k + (Gains.floor * m.peak) ** 2)
    # Between rare visits m is the echo of one batch, and would only add noise.
    gain = Gains.proportional * k / (k + Gains.delay) * rho / moments.interval(k, m)
    return gain * r * divide(m.fast, usual)
