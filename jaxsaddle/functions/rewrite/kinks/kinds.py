"""The kinds of kink. Each is a support function, k(u) = max ⟨s, u⟩ over s in a small set."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ....sets import (
    L1,
    AbstractSet,
    Ball,
    Box,
    CappedSimplex,
    Free,
    GroupL2,
    NonNegative,
    SecondOrderCone,
    Simplex,
)
from ....sets.derived import Each
from ....sets.permutahedron import Permutahedron
from ....sets.secular import norm


class AbstractKink(abc.ABC):
    """A kink of the last `axes` axes of u. Its methods take any leading axes.

    The dual form replaces k(u) by `support(u, s)` with s in `dual`. The epigraph form replaces it
    by the t of `epigraph`. A kind may lack either. The cone form needs both, and `in_cone`.
    """

    name = "kink"
    axes = 1
    increasing = False  # in every entry of u, which may then be convex rather than affine
    even = False  # k(u) depends on |u| alone, and rises with it
    smooth = False  # only its curvature is unbounded, so it may as well stand as written
    dual: AbstractSet | None = None
    cone: AbstractSet | None = None  # where the multipliers of the epigraph lie
    term: Callable[[Array], AbstractSet] | None = None  # makes weight·k(u) with its proximal map
    # Given u and the constant weights of k(u) in L, makes the set of s for their whole sum.
    weighted: Callable[[Array, Array], AbstractSet] | None = None
    # The q of `cone` that stands for an s of `dual` with a weight of one, if t is all of p.
    in_cone: Callable[[Array], Array] | None = None

    @abc.abstractmethod
    def value(self, u: Array) -> Array:
        """k(u), with a finite gradient everywhere."""

    def shape(self, of: tuple[int, ...]) -> tuple[int, ...]:
        """That of k(u), from that `of` u."""
        return of[: len(of) - self.axes]

    def support(self, u: Array, s: Array) -> Array:
        return jnp.sum(s * u, range(-self.axes, 0))

    def filler(self, u: Array, present: Array) -> ArrayLike:
        """A finite stand-in for the entries of −∞, which leaves an `increasing` k(u) as it is."""
        return -(float(jnp.finfo(u.dtype).eps) ** -0.5)

    def centre(self, u: Array) -> Array:
        """An s well inside `dual`."""
        return jnp.zeros_like(u)

    def axis(self, u: Array) -> Array:
        """A q well inside `cone`, for a weight of one."""
        return self.centre(u)

    def epigraph(self, u: Array, p: PyTree) -> tuple[Array, Array]:
        """t and g, both affine. The least t for which ⟨q, g⟩ ≤ 0 on all of `cone` is k(u)."""
        raise NotImplementedError

    def tight(self, u: Array) -> PyTree:
        """The p that gives that least t."""
        return self.value(u)

    def room(self, floor: float) -> AbstractSet:
        """The set of p. It keeps t above `floor`, which is −∞ unless L needs that."""
        return Free() if floor == -jnp.inf else Box(floor)

    def vanishes(self, q: Array, epigraph: bool) -> Array | None:
        """The entries of u that are zero if s, or the multipliers q, are optimal."""
        return None


def _margin(v: Array) -> float:
    return 1 - float(jnp.finfo(v.dtype).eps) ** 0.5


@dataclasses.dataclass(frozen=True)
class Abs(AbstractKink):
    name, axes, even = "abs", 0, True
    dual, cone, term = Box(-1.0, 1.0), NonNegative(), L1
    in_cone = staticmethod(lambda s: jnp.stack([1 + s, 1 - s], -1) / 2)

    def value(self, u: Array) -> Array:
        return jnp.abs(u)

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        return p, jnp.stack([u - p, -u - p], -1)

    def axis(self, u: Array) -> Array:
        return jnp.full((*u.shape, 2), 0.5, u.dtype)

    def vanishes(self, q: Array, epigraph: bool) -> Array:
        if epigraph:
            return jnp.abs(q[..., 0] - q[..., 1]) < _margin(q) * q.sum(-1)
        return jnp.abs(q) < _margin(q)


@dataclasses.dataclass(frozen=True)
class Power(AbstractKink):
    """|u|ᵖ for 1 < p < 2. Its curvature is infinite at zero, but that of its conjugate is not."""

    p: float
    name, axes, even, smooth, dual = "power of abs", 0, True, True, Free()

    def value(self, u: Array) -> Array:
        return jnp.abs(u) ** self.p

    def support(self, u: Array, s: Array) -> Array:
        return s * u - (self.p - 1) * jnp.abs(s / self.p) ** (self.p / (self.p - 1))

    def centre(self, u: Array) -> Array:
        return self.p * jnp.sign(u) * jnp.abs(u) ** (self.p - 1)


@dataclasses.dataclass(frozen=True)
class Max(AbstractKink):
    name, increasing = "max", True
    dual = Simplex()
    cone = NonNegative()
    in_cone = staticmethod(lambda s: s)

    def value(self, u: Array) -> Array:
        return u.max(-1)

    def filler(self, u: Array, present: Array) -> Array:
        count = jnp.maximum(present.sum(-1, keepdims=True), 1)
        return u.sum(-1, keepdims=True) / count.astype(u.dtype)

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        return p, u - p[..., None]

    def centre(self, u: Array) -> Array:
        return self.axis(u)

    def axis(self, u: Array) -> Array:
        return jnp.full_like(u, 1 / u.shape[-1])


@dataclasses.dataclass(frozen=True)
class Maximum(Max):
    """The larger of two, for which one number in [0, 1] does."""

    dual = Box(0.0, 1.0)  # type: ignore[assignment]
    in_cone = staticmethod(lambda s: jnp.stack([s, 1 - s], -1))

    def support(self, u: Array, s: Array) -> Array:
        # XLA cancels this against the stacking, and its transpose too. Slices would leave padding.
        first, second = jnp.unstack(u, axis=-1)
        return s * first + (1 - s) * second

    def centre(self, u: Array) -> Array:
        return self.axis(u)[..., 0]


@dataclasses.dataclass(frozen=True)
class RunningMax(AbstractKink):
    """The largest so far along the last axis: the least rising t above u."""

    name, increasing, cone = "cummax", True, NonNegative()

    def value(self, u: Array) -> Array:
        return jax.lax.cummax(u, u.ndim - 1)

    def shape(self, of: tuple[int, ...]) -> tuple[int, ...]:
        return of

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        before = jnp.concatenate([u[..., :1], p[..., :-1]], -1)
        return p, jnp.stack([u - p, before - p], -1)

    def axis(self, u: Array) -> Array:
        return jnp.full((*u.shape, 2), 0.5, u.dtype)


@dataclasses.dataclass(frozen=True)
class TopSum(AbstractKink):
    """The sum of the `count` largest. A tuple of counts goes along the last axis but one."""

    count: int | tuple[int, ...]
    name, increasing, cone = "sum of the largest", True, NonNegative()

    @property
    def dual(self) -> AbstractSet:  # type: ignore[override]
        return CappedSimplex(1.0, self.count)

    def centre(self, u: Array) -> Array:
        return jnp.ones_like(u) * jnp.asarray(self.count, u.dtype)[..., None] / u.shape[-1]

    def _taken(self, u: Array) -> tuple[Array, Array]:
        ranks = jnp.arange(u.shape[-1], 0, -1)
        return jnp.sort(u, -1), ranks <= jnp.asarray(self.count)[..., None]

    def value(self, u: Array) -> Array:
        ordered, taken = self._taken(u)
        return jnp.sum(ordered, -1, where=taken)

    def epigraph(self, u: Array, p: tuple[Array, Array]) -> tuple[Array, Array]:
        level, over = p
        return jnp.asarray(self.count, u.dtype) * level + over.sum(-1), u - level[..., None] - over

    def tight(self, u: Array) -> tuple[Array, Array]:
        ordered, taken = self._taken(u)
        level = jnp.min(ordered, -1, initial=jnp.inf, where=taken)
        return level, jnp.maximum(u - level[..., None], 0)

    def room(self, floor: float) -> Any:
        return super().room(floor if floor == 0 else -jnp.inf), NonNegative()


@dataclasses.dataclass(frozen=True)
class TopSums(AbstractKink):
    """The sums of the largest one, two and so on up to `count`, along the last axis."""

    count: int
    name, increasing = "weights by rank", True

    def value(self, u: Array) -> Array:
        return jnp.cumsum(jnp.sort(u, -1, descending=True)[..., : self.count], -1)

    def shape(self, of: tuple[int, ...]) -> tuple[int, ...]:
        return (*of[:-1], self.count)

    def weighted(self, u: Array, weights: Array) -> AbstractSet:  # type: ignore[override]
        by_rank = jnp.cumsum(weights[..., ::-1], -1)[..., ::-1]
        return Permutahedron(jnp.zeros_like(u).at[..., : self.count].set(by_rank))


@dataclasses.dataclass(frozen=True)
class Norm(AbstractKink):
    name, even = "2-norm", True
    dual, cone, term = Each(Ball(), 1), SecondOrderCone(), GroupL2  # type: ignore[call-arg]
    in_cone = staticmethod(lambda s: jnp.concatenate([jnp.ones_like(s[..., :1]), s], -1))

    def value(self, u: Array) -> Array:
        # At zero the slope is that of a side, as for `abs`: a subgradient whatever the weight.
        return jnp.where(jnp.all(u == 0, -1), u[..., 0], norm(u)[..., 0])

    def epigraph(self, u: Array, p: Array) -> tuple[Array, Array]:
        return p, jnp.concatenate([-p[..., None], u], -1)

    def axis(self, u: Array) -> Array:
        return jnp.concatenate([jnp.ones_like(u[..., :1]), jnp.zeros_like(u)], -1)

    def vanishes(self, q: Array, epigraph: bool) -> Array:
        radius, s = (q[..., :1], q[..., 1:]) if epigraph else (1, q)
        return jnp.broadcast_to(norm(s) < _margin(q) * radius, s.shape)
