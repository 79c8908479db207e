"""The losses of a game as one function, whose gradient is that of each player's own loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._backend import sharding
from .._backend.jaxprs import COMPARED_BYTES
from .._util import tree
from .._util.inline import where
from ..core.problem import Point
from ..core.solution import Solution
from ..core.status import Status
from ..linalg.probes import noise
from ..sets import AbstractSet
from ..sets.packing import Layout
from .function import AbstractFunction
from .problem import Lagrangian
from .rewrite.kinks.operations import unshared
from .rewrite.potential import Decomposition, decomposed
from .rewrite.stacked import with_gradient
from .rolling import rolled
from .tracing import Traced

# Each player tries this many moves away from the answer, by these parts of one plus its size.
PROBES, REACHES = 12, (0.5, 0.05, 0.005)


class Game(AbstractFunction):
    """The potential of the losses, plus an operator for the rest."""

    function: Any
    space: AbstractSet
    decomposition: Decomposition = eqx.field(static=True, repr=False)
    penalty: Callable[[tuple], Array] | None = None

    @classmethod
    def of(cls, problem: Lagrangian, start: Point, space: AbstractSet) -> "Game":
        counts = tuple(len(jax.tree.leaves(v)) for v in start.x)
        split = sharding.explicit_mesh((problem, start)) is None
        traced = _traced(problem.function)
        decomposition = decomposed(traced.program, counts, _copies(traced.constants), split)
        return cls(problem.function, space, decomposition)

    def _run(self, closed: ClosedJaxpr, points: tuple) -> list:
        traced = _traced(self.function)
        inputs = [*traced.constants, *jax.tree.leaves(points), *traced.args]
        return sharding.evaluate(closed.jaxpr, closed.consts, inputs)

    def _field(self, points: tuple) -> tuple[Array, tuple]:
        """⟨F(z), z⟩, which has the units of an L, and F(z)."""
        leaves = self._run(self.decomposition.field, points)
        field = jax.tree.unflatten(jax.tree.structure(points), leaves)
        return tree.dot(field, points), field

    def _values(self, points: tuple) -> Array:
        return self._run(self.decomposition.values, points)[0]

    def __call__(self, x: tuple, y: None) -> Array:
        potential, rest = self._run(self.decomposition.sums, x)
        operator = with_gradient(jax.tree_util.Partial(Game._field, self), x)
        return potential + unshared(rest) + operator

    def _gradient(self, z: Array, like: tuple) -> tuple[Array, Array]:
        """At a flattened point."""
        unflatten = ravel_pytree(like)[1]
        work, field = jax.value_and_grad(lambda z: self(unflatten(z), None))(z)
        return work + (self.penalty(unflatten(z)) if self.penalty else 0), field

    def fenced(self, penalty: Callable[[tuple], Array]) -> "Game":
        return dataclasses.replace(self, penalty=penalty)

    def restore(self, solution: Solution) -> Solution:
        """Where the gradients vanish, a player whose loss is not convex may yet gain."""
        refuted = solution.success & _is_nonconvex(*tree.constant((self, solution.x)))
        code = where(refuted, jnp.int32(Status.nonconvex), solution.code)
        value, solution = rolled(self._values, solution.x), self.function.restore(solution)
        return dataclasses.replace(solution, code=code, value=value, aux=None)


def _traced(function: Any) -> Traced:
    return function if isinstance(function, Traced) else function.function


def _copies(constants: list) -> tuple[int, ...]:
    """The first equal of each. What losses compute in NumPy is a new array for each of them."""
    first: dict[Any, int] = {}

    def key(k: int, a: Any) -> Any:
        is_small = isinstance(a, np.ndarray) and a.nbytes <= COMPARED_BYTES
        return (a.shape, a.dtype, a.tobytes()) if is_small else k

    return tuple(first.setdefault(key(k, a), k) for k, a in enumerate(constants))


def _is_nonconvex(game: Game, points: tuple) -> Bool[Array, ""]:
    """Whether some player's gradient clearly falls between two moves of its own.

    The answer itself is not one of the two. On a kink, autodiff may give no subgradient at all.
    """
    z, unflatten = ravel_pytree(points)
    count = len(points)
    owners = np.repeat(np.arange(count), list(map(tree.size, points)))
    layout = Layout.of(game.space, points, flatten=True)
    space = layout.packed_set(game.space, points)

    def confined(aim: Array) -> Array:
        inside = layout.unpack(space.confine(layout.pack(unflatten(aim))))
        return ravel_pytree(inside)[0].astype(z.dtype)

    def probe(index: Array) -> Array:
        player, number = index % count, index // count
        reach = jnp.asarray(REACHES, z.dtype)[number % len(REACHES)]
        way = reach * (1 + abs(z)) * noise(z, number)
        moves = where(owners == player, jax.lax.map(confined, jnp.stack([z + way, z - way])) - z, 0)
        moves = moves / 2 + moves[::-1] / 32
        work, fields = jax.lax.map(lambda v: rolled(game._gradient, v, points), z + moves)
        moved = moves[0] - moves[1]
        first, second = where(moved == 0, 0, fields) * moved
        rounding = jnp.finfo(z.dtype).eps ** 0.5 * jnp.sum(abs(first) + abs(second)) / 2
        margin = 0.01 * jnp.sum(abs(first - second)) + rounding
        return jnp.isfinite(work).all() & (jnp.sum(first - second) < -margin)

    return jax.lax.map(probe, jnp.arange(PROBES * count, dtype=jnp.int32)).any()
