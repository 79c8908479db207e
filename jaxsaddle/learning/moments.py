"""What the maximiser of `minimax` remembers of each entry of y and of its gradient g."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._util import tree
from ..sets import AbstractSet
from ..sets.base import divide
from .descent import is_separable

Scalar = Float[Array, ""]
Entries = Float[Array, "*shape"]


class Memory:
    forgetting = 0.75  # An old square fades like k to the minus this.
    fast, slow, power = 10, 60, 80  # The steps that m, its mean, and their powers remember.
    recency = 4  # Step k has the weight k to this power in the mean of h.
    warmup = 16  # The steps over which r rises from zero, and after which outliers are clipped.
    outlier = 3.0  # times the largest gradient so far
    sparse = 30  # An entry makes up for at most this many batches at a visit.


class Moments(NamedTuple):
    """What is known of each entry of one array of y."""

    hidden: Entries  # h
    mean: Entries  # of h
    size: Entries  # the largest of the mean
    width: Entries  # the most that r is guessed to be, a multiple of the set's width
    visits: Entries  # the batches whose gradient was not zero
    peak: Entries  # max|g|
    squares: Entries  # G
    fast: Entries  # m
    slow: Entries  # the running mean of m
    fast_power: Entries
    slow_power: Entries


def shared(part: AbstractSet, v: PyTree) -> PyTree:
    """|v|, or its root mean square where `part` ties the entries together."""
    return tree.absolute(v) if is_separable(part) else root_mean_square(v)


def root_mean_square(v: PyTree) -> PyTree:
    """That of all entries, in the place of each."""
    return tree.full_like(v, jnp.sqrt(tree.mean(tree.mul(v, v))))


def clipping(m: Moments, force: Entries) -> Entries:
    """The factor that keeps one wild batch from shortening all later steps."""
    most = Memory.outlier * m.peak
    return jnp.where((m.visits >= Memory.warmup) & (force > most), divide(most, force), 1)


def observe(k: Scalar, m: Moments, free: Entries, force: Entries, length: Entries) -> Moments:
    """Take in the part `free` of g that Y does not block, and the shared sizes of g and of it."""
    running = lambda new, old, memory: optax.incremental_update(new, old, 1 / memory)
    fast = running(free, m.fast, Memory.fast)
    slow = running(fast, m.slow, Memory.slow)
    return m._replace(
        visits=m.visits + (force > 0),
        peak=jnp.maximum(m.peak, force),
        squares=m.squares * (1 - 1 / k) ** Memory.forgetting + length**2,
        fast=fast,
        slow=slow,
        fast_power=running(fast**2, m.fast_power, Memory.power),
        slow_power=running(slow**2, m.slow_power, Memory.power),
    )


def follow(k: Scalar, m: Moments, hidden: Entries) -> Moments:
    """Take in the new h."""
    mean = optax.incremental_update(hidden, m.mean, (Memory.recency + 1) / (k + Memory.recency))
    return m._replace(hidden=hidden, mean=mean, size=jnp.maximum(m.size, jnp.abs(mean)))


def interval(k: Scalar, m: Moments) -> Entries:
    """The batches from one visit of an entry to the next."""
    return jnp.clip(divide(k, m.visits), 1, Memory.sparse)
