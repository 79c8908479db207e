"""How far each entry of y may have to go: the length that takes the place of a learning rate.

    r = (n·(the model's early work) + the family's stake)/max|g| + reach·(largest |mean of h|)

The work −⟨∇x L, Δx⟩ is a change of L, so neither a constant added to L nor the scale of a
constraint enters. An entry that one batch in n touches makes up for the others. It also has too few
visits to find its size alone, so at first it borrows the stake size·max|g| that is usual in its
array.

Distance over gradients (DoG) takes the largest size of h itself, which grows without end when h
circles. The reach is 1, and up to 2 while the force stays near its peak: h then has far to go.
"""

import jax.numpy as jnp
from jaxtyping import PyTree

from .._util import tree
from ..linalg.probes import noise
from ..sets import AbstractSet, Box, Free
from ..sets.base import divide
from .descent import is_separable
from .moments import Entries, Memory, Moments, Scalar, interval, root_mean_square, shared


class Radius:
    family, visits = 2.5, 30  # The stakes borrowed, and the visits by which that has halved.
    # The guess is at most these multiples of the width of a box, of that of a set that ties
    # entries together, and of the size of a free start that is not zero.
    box, width, start = 2.0, 0.04, 0.24
    growth = 1e8  # The mean of h gives at most this multiple, lest infeasibility overflow it.
    tied = 2500  # Tied entries with a noisy g take k/(k + tied) of r.


def width(part: AbstractSet, start: PyTree) -> PyTree:
    """The most that r is guessed to be before h has moved."""
    if isinstance(part, Free):  # A network's small gradients must not be taken for small units.
        return tree.map(
            lambda v: jnp.where(v > 0, Radius.start * v, jnp.inf), root_mean_square(start)
        )
    if not part.has_oracle and not isinstance(part, Box):
        return tree.full_like(start, jnp.inf)
    way = tree.scale(1e6, noise(start, jnp.zeros((), int)))  # long enough to outweigh a term
    chord = tree.sub(part.minimize_linear(way), part.minimize_linear(tree.scale(-1, way)))
    factor = Radius.box if is_separable(part) else Radius.width
    finish = lambda v, like: jnp.zeros_like(like) + jnp.where(jnp.isnan(v), jnp.inf, factor * v)
    return tree.map(finish, shared(part, chord), start)


def whole(work: Scalar, k: Scalar, m: Moments, size: Entries, separable: bool) -> Entries:
    """r, from an entry's share of the `work` and the largest `size` of the mean of h."""
    n = interval(k, m)
    guess = divide(work * n, m.peak)
    borrowed, reach = jnp.zeros_like(guess), jnp.ones_like(guess)
    if separable:
        stakes = size * m.peak
        usual = jnp.sum(divide(stakes, stakes.sum()) * stakes)  # The idle entries do not count.
        trust = Radius.family * (1 - 1 / n) * Radius.visits / (Radius.visits + m.visits)
        borrowed = divide(trust * usual, m.peak)
        reach = 1 + jnp.minimum(divide(n * jnp.sqrt(m.slow_power), m.peak), 1)
    return jnp.minimum(guess + borrowed, m.width) + reach * jnp.minimum(size, Radius.growth * guess)


def used(k: Scalar, m: Moments, radius: Entries, fast: Entries, separable: bool) -> Entries:
    """The part of r that step `k` takes, given the usual size `fast` of the running mean of g.

    A first gradient may be a rounding error, and tells nothing of the units. Tied entries start
    where they could well end, so they do not chase the model's first errors unless g is steady.
    """
    warm = jnp.minimum(k / Memory.warmup, 1) * jnp.clip((m.visits - 1) / 2, 0, 1)
    if separable:
        return warm * radius
    steady = jnp.minimum(divide(k * fast**2, m.squares), 1) ** 2
    part = (k + Radius.tied * steady) / (k + Radius.tied)
    return warm * part * jnp.minimum(radius, m.width / Radius.width)
