"""A working set: Newton steps on the few coordinates of a large problem that its sets do not hold.

Near a sparse answer or a vertex, most coordinates stay on a bound or at the kink of a term. Those
that are held most firmly are pinned, and the equations of the others are factored densely.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._util.inline import where
from ...linalg.probes import noise
from .scaled import Scaled, Vector

# The matrix has this many entries for each number that L holds, and from this to this many rows.
ROOM, LEAST_ROWS, MOST_ROWS = 1.7, 2048, 6144
MOST_ENTRIES = 2**20
# Loose coordinates may fill this part of it. The set has this many times as many, and some more.
FILL, SPARE, MORE = 0.95, 1.25, 256
# A coordinate is pushed both ways with so many forces, which rise from this one by √2 each.
FORCES, WEAKEST = 48, 2.0**-21


def capacity(size: int, data: int, constrained: bool) -> int | None:
    """The most coordinates in a working set, or `None` if none can be of use."""
    rows = min(max(round(math.sqrt(ROOM * data)), LEAST_ROWS), MOST_ROWS, size)
    return rows if rows == size or (constrained and size <= MOST_ENTRIES) else None


class WorkingSet(NamedTuple):
    order: Int[Array, " rows"]  # the coordinates that are held least firmly
    place: Int[Array, " n"]  # of each coordinate in that order
    used: Int[Array, ""]  # the first so many are in the set; zero if there is none

    @property
    def rest(self) -> Bool[Array, " n"]:
        return (self.used > 0) & (self.place >= self.used)

    def unless(self, idle: Bool[Array, ""]) -> "WorkingSet":
        return self._replace(used=where(idle, 0, self.used))

    def gather(self, v: Vector) -> Float[Array, " rows"]:
        return where(jnp.arange(self.order.size) < self.used, v[self.order], 0)

    def scatter(self, v: Float[Array, " rows"]) -> Vector:
        return where(self.place < self.used, v.at[self.place].get(mode="clip"), 0)

    def restrict(self, linear: Callable[[Vector], Vector]) -> Callable[[Array], Array]:
        return lambda v: self.gather(linear(self.scatter(v)))


def choose(scaled: Scaled, p: Vector, rows: int, wanted: Bool[Array, ""]) -> WorkingSet:
    """The working set at p. It asks the projection how hard a push each coordinate withstands."""
    field, t = scaled.field(p), scaled.admit(jnp.ones_like(p))

    def push(number: Array, withstood: Array) -> Array:
        force = (1 - 2 * (number % 2)) * WEAKEST * 2 ** ((number // 2).astype(p.dtype) / 2)
        stays = scaled.project(p - t * (field + force * noise(p, number // 2)), t) == p
        return withstood + (stays & (withstood == number))

    trials = where(wanted, jnp.int32(2 * FORCES), 0)
    withstood = jax.lax.fori_loop(jnp.int32(0), trials, push, jnp.zeros(p.shape, jnp.int32))
    loose = jnp.sum(withstood < 2, dtype=jnp.int32)
    fits = wanted & ((loose <= FILL * rows) | (rows == p.size))
    order = jnp.argsort(withstood).astype(jnp.int32)
    most = jnp.minimum((SPARE * loose).astype(jnp.int32) + MORE, rows)
    # Coordinates that give way together, as in a small simplex, are not parted.
    firm = jnp.append(withstood[order], 2 * FORCES + 1)[most]
    used = where(fits, jnp.sum(withstood < firm, dtype=jnp.int32), 0)
    return WorkingSet(order[:rows], jnp.argsort(order).astype(jnp.int32), used)
