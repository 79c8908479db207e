"""What the solver asks of a set, or of a nonsmooth term in a set's place."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._util.inline import where
from .._util.tree import largest


class AbstractSet(eqx.Module):
    """A closed convex function g known by its proximal map; for a set, g is its indicator.

        project(v, step) = argmin over u of g(u) + ½ Σ (u − v)² / step

    Points are pytrees of arrays. A `step` is the metric: a positive scalar, or a pytree shaped
    like the point that `admit` has passed. Only `project` has to be written.

    >>> class AtMostOne(AbstractSet):
    ...     def project(self, v, step=1.0):
    ...         return jnp.minimum(v, 1)
    >>> AtMostOne().project(jnp.array([3.0, 0.5])).tolist()
    [1.0, 0.5]
    """

    @abc.abstractmethod
    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        """Return argmin over u of g(u) + ½ Σ (u − v)² / step."""

    def admit(self, step: PyTree) -> PyTree:
        """Return the metric, no larger than `step` anywhere, in which `project` is exact."""
        least = smallest(step)
        return jax.tree.map(lambda t: jnp.full_like(t, least), step)

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        """Return the nearest point at which g is finite: `project` as its step goes to zero."""
        return self.project(v, jax.tree.map(lambda t: t * vanishing(v), step))

    def value(self, v: PyTree) -> Array | float:
        """Return g(v) at a point where it is finite. For a set this is zero."""
        return 0.0

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        """Project `d` on the cone of feasible directions at `v`.

        For a term as for a set this is the shortest d − step·s over the subgradients s of g at
        `v`. Unless a set knows better, it is read off a very short projected step.
        """
        v = jax.tree.map(floating, v)
        size, length = largest(v), largest(d)
        h = jnp.finfo(size.dtype).eps ** 0.4 * where(size > 0, size, 1)
        h = h / where(length > 0, length, 1)
        short = jax.tree.map(lambda t: h * t, step)
        u = self.project(jax.tree.map(lambda a, b: a + h * b, v, d), short)
        return jax.tree.map(lambda a, b: (a - b) / h, u, v)

    def minimize_linear(self, g: PyTree) -> PyTree:
        """Return a point of the set that minimises ⟨g, u⟩ (plus the term, if there is one)."""
        raise ValueError(f"{type(self).__name__} is unbounded or has no linear minimisation oracle")

    def check(self, v: PyTree, name: str) -> None:  # noqa: B027
        """Raise `ValueError` naming the argument `name` if the set cannot hold points like `v`."""

    def bind(self, v: PyTree) -> "AbstractSet":
        """Return the set made ready for points like `v`. `as_set` calls this after `check`."""
        return self

    def _prepare(self, v: PyTree, name: str, split: bool) -> "AbstractSet":
        """Check and bind. With `split` the result may have parts that only multipliers can meet."""
        self.check(v, name)
        # Parameters wider than the point would bring float64 into a float32 program.
        dtype = jnp.result_type(float, *jax.tree.leaves(v))
        too_wide = lambda a: _is_float(a) and a.dtype.itemsize > dtype.itemsize
        return jax.tree.map(lambda a: a.astype(dtype) if too_wide(a) else a, self).bind(v)

    def __and__(self, other: PyTree) -> "AbstractSet":
        from .intersection import Intersection  # which needs every other set

        return Intersection(self, other)

    def __rand__(self, other: PyTree) -> "AbstractSet":
        from .intersection import Intersection

        return Intersection(other, self)

    @property
    def has_term(self) -> bool:
        """Whether g takes other finite values than zero."""
        return type(self).value is not AbstractSet.value

    @property
    def has_oracle(self) -> bool:
        """Whether `minimize_linear` works. Traced bounds are taken to be finite."""
        return type(self).minimize_linear is not AbstractSet.minimize_linear


class AbstractArraySet(AbstractSet):
    """A set written for one array. It constrains each leaf of a pytree separately.

    The methods with an underscore get floating arrays of one shape and dtype, the metric among
    them, and `self` has its parameters in that dtype.
    """

    @abc.abstractmethod
    def _project(self, v: Array, step: Array) -> Array: ...

    def _confine(self, v: Array, step: Array) -> Array:
        return self._project(v, step)

    @abc.abstractmethod
    def _tangent(self, v: Array, d: Array, step: Array) -> Array: ...

    def _minimize_linear(self, g: Array) -> Array:
        return super().minimize_linear(g)

    def _check(self, shape: tuple[int, ...], name: str) -> None:
        pass

    def _apply(self, method: Callable[..., Array], v: PyTree, *others: PyTree) -> PyTree:
        def on_leaf(leaf: Array, *rest: Array) -> Array:
            return method(cast(self, leaf.dtype), leaf, *rest) if leaf.size else leaf

        v = jax.tree.map(floating, v)
        return jax.tree.map(on_leaf, v, *(spread(other, v) for other in others))

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._apply(type(self)._project, v, step)

    def admit(self, step: PyTree) -> PyTree:
        return step

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._apply(type(self)._confine, v, step)

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._apply(type(self)._tangent, v, d, step)

    def minimize_linear(self, g: PyTree) -> PyTree:
        return self._apply(type(self)._minimize_linear, g)

    def check(self, v: PyTree, name: str) -> None:
        for path, leaf in jax.tree.leaves_with_path(v):
            self._check(jnp.shape(leaf), name + jax.tree_util.keystr(path))

    @property
    def has_oracle(self) -> bool:
        return type(self)._minimize_linear is not AbstractArraySet._minimize_linear


class AbstractVectorSet(AbstractArraySet):
    """A set written for one vector. It sees all leaves of a pytree together as that vector."""

    def _apply(self, method: Callable[..., Array], v: PyTree, *others: PyTree) -> PyTree:
        v = jax.tree.map(floating, v)
        flat, unravel = ravel_pytree(v)
        if flat.size == 0:
            return v
        rest = (ravel_pytree(spread(other, v))[0] for other in others)
        return unravel(method(cast(self, flat.dtype), flat, *rest))


def _is_float(a: Any) -> bool:
    return eqx.is_array(a) and jnp.issubdtype(a.dtype, jnp.floating)


def floating(a: Any) -> Array:
    """`a` as an array of floats, in its own dtype if it has a floating one."""
    a = jnp.asarray(a)
    if jnp.iscomplexobj(a):
        raise TypeError("The methods of a set take real arrays; only a solve takes complex ones")
    return a if jnp.issubdtype(a.dtype, jnp.floating) else a.astype(float)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """`tree` with its floating arrays in `dtype`."""
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, tree)


def spread(step: PyTree, v: PyTree) -> PyTree:
    """A scalar, or a pytree like `v`, as arrays with the shapes and dtypes of `v`."""
    if eqx.is_array_like(step):
        step = jax.tree.map(lambda _: step, v)
    return jax.tree.map(lambda a, t: jnp.broadcast_to(jnp.asarray(t, a.dtype), a.shape), v, step)


def smallest(step: PyTree) -> Array:
    """The least entry of a metric."""
    leaves = [jnp.min(floating(t), initial=jnp.inf) for t in jax.tree.leaves(step)]
    return jnp.stack(leaves).min() if leaves else jnp.asarray(1.0)


def rounding(v: Array) -> float:
    """The relative distance within which a point counts as lying on a boundary."""
    return 32 * float(jnp.finfo(v.dtype).eps)


def vanishing(v: PyTree) -> float:
    """A factor of the step that leaves no trace of a term. As a power of two it rounds nothing."""
    return float(jnp.finfo(jnp.result_type(float, *jax.tree.leaves(v))).eps) ** 2


def matmul(a: Array, b: Array) -> Array:
    """A matrix product that accelerators may not round to fewer digits."""
    return jnp.matmul(a, b, precision="highest")


def divide(a: Array, b: Array) -> Array:
    """a / b, and zero with finite derivatives where b is zero."""
    return where(b == 0, 0, a / where(b == 0, 1, b))


def retreat(v: Array, length: Array, direction: Array) -> Array:
    """v − length · direction, rounded alike wherever the compiler computes it again.

    A fused multiply-add in only one of two copies would defeat a second pass that corrects the
    rounding of the first. The minimum changes no finite number but keeps the two operations apart.
    """
    return v - jnp.minimum(length * direction, jnp.finfo(v.dtype).max)


def recentre(v: Array, level: Array, push: Array) -> Array:
    """v − level · push, and exactly zero where v / push is `level`, however large that is.

    A projection on a hyperplane ignores such a move, which keeps the digits of huge scores.
    """
    v0, level, push0 = jax.lax.stop_gradient((v, level, push))
    level = where(jnp.isfinite(level), level, 0)
    moved = where((level == 0) | (push0 == 0), v0, push0 * (divide(v0, push0) - level))
    return moved + (v - v0) - level * (push - push0)


def negligible(v: Array) -> Array:
    """What rounding can leave in an entry that a projection of the last axis meant to be zero."""
    return 2 * jnp.finfo(v.dtype).eps * jnp.abs(v).max(-1, keepdims=True)
