"""What each set means for a complex point, as a set of its real and imaginary parts."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._util.inline import where
from .._util.parts import is_parts, join, separate_like
from .affine import Affine
from .ball import AbstractBall, Ball, L1Ball
from .base import AbstractSet, spread
from .constraints import Constraints
from .custom import Projection, Prox
from .intersection import Intersection
from .metrics import levelled
from .parameters import EXACT_UP_TO, check_fits
from .product import Free, as_set, product
from .secular import norm, unit
from .spectral import NuclearNorm, PSDCone, Spectraplex
from .terms import L1, GroupL2


def prepare(space: AbstractSet, v: PyTree, name: str, split: bool) -> AbstractSet:
    """`space` made ready for a point that holds `Parts`."""
    if isinstance(space, Free | Constraints | Intersection):
        return space._prepare(v, name, split)
    if type(space) in _LEAF_BY_LEAF and not is_parts(v):
        leaves, structure = jax.tree.flatten(v, is_leaf=is_parts)
        parts = tuple(as_set(space, leaf, name, split=split) for leaf in leaves)
        return product(parts, structure, v)
    rule = (_LEAF_BY_LEAF | _WHOLE).get(type(space))
    if rule is None:
        raise TypeError(
            f"{name}: {type(space).__name__} has no meaning for complex numbers. Use Constraints "
            "on their real part, imaginary part or modulus, or solve for the parts as real arrays."
        )
    return rule(space, v, name)._prepare(v, name, split)


class Rearranged(AbstractSet):
    """A real set, on the parts of a vector in a row, or on [[A, −B], [B, A]] for A + iB.

    The second form holds each number twice, and each eigenvalue and singular value too.
    """

    real: AbstractSet
    is_matrix: bool = eqx.field(static=True)

    def _real(self, v: PyTree, sign: int = -1) -> Array:
        if not self.is_matrix:
            return v.values.reshape(*v.values.shape[:-2], -1)
        a, b = jnp.unstack(v.values, axis=-1)
        return jnp.block([[a, sign * b], [b, a]])

    def _back(self, u: Array, like: PyTree, sign: int = -1) -> PyTree:
        if self.is_matrix:
            (a, minus_b), (b, d) = (jnp.split(rows, 2, -1) for rows in jnp.split(u, 2, -2))
            u = jnp.stack([a + d, b + sign * minus_b], -1) / 2
        return type(like)(u.reshape(like.values.shape))

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return self._back(self.real.project(self._real(v), self._real(spread(step, v), 1)), v)

    def admit(self, step: PyTree) -> PyTree:
        return self._back(self.real.admit(self._real(step, 1)), step, 1) if is_parts(step) else step

    def confine(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return v if self.has_term else self.project(v, step)

    def value(self, v: PyTree) -> Array | float:
        return self.real.value(self._real(v)) / (2 if self.is_matrix else 1)

    def tangent(self, v: PyTree, d: PyTree, step: PyTree = 1.0) -> PyTree:
        step = self._real(spread(step, v), 1)
        return self._back(self.real.tangent(self._real(v), self._real(d), step), v)

    def minimize_linear(self, g: PyTree) -> PyTree:
        return self._back(self.real.minimize_linear(self._real(g)), g)

    @property
    def has_term(self) -> bool:
        return self.real.has_term

    @property
    def has_oracle(self) -> bool:
        return self.real.has_oracle


class ModulusBall(AbstractSet):
    """{u : Σ |u − center| ≤ radius}. A projection keeps the phases, and shrinks the moduli."""

    ball: L1Ball  # around zero
    center: PyTree

    def _offset(self, v: PyTree) -> tuple[PyTree, PyTree]:
        w = jax.tree.map(jnp.subtract, v, self.center)
        return w, _by_entry(w, norm, jnp.abs)

    def project(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        (w, moduli), step = self._offset(v), _by_entry(spread(step, v), lambda t: t[..., :1])
        inside = sum(m.sum() for m in jax.tree.leaves(moduli)) < self.ball.radius
        shrunk = self._place(self.ball.project(moduli, step), w)
        return jax.tree.map(lambda a, b: where(inside, a, b), v, shrunk)

    def _place(self, moduli: PyTree, w: PyTree) -> PyTree:
        phases = _by_entry(w, unit, jnp.sign)
        return jax.tree.map(lambda c, m, phase: c + m * phase, self.center, moduli, phases)

    def admit(self, step: PyTree) -> PyTree:
        return _by_entry(step, lambda t: levelled(t, 1))

    def minimize_linear(self, g: PyTree) -> PyTree:
        return self._place(self.ball.minimize_linear(_by_entry(g, norm, jnp.abs)), g)

    @property
    def has_oracle(self) -> bool:
        return self.ball.has_oracle


def _by_entry(v: PyTree, on_parts: Callable, on_reals: Callable = lambda a: a) -> PyTree:
    convert = lambda node: jax.tree.map(on_parts if is_parts(node) else on_reals, node)
    return jax.tree.map(convert, v, is_leaf=is_parts)


def _shapes(v: PyTree) -> PyTree:
    """The complex point to check a set against, in no memory."""
    blank = lambda like: np.broadcast_to(np.zeros((), like.dtype), like.shape)
    return jax.tree.map(blank, jax.eval_shape(join, v))


def _moduli(space: Any, v: PyTree, name: str) -> AbstractSet:
    check_fits(space, v.values.shape[:-1], name, weight=space.weight)
    return GroupL2(space.weight)


def _rearranged(space: Any, v: PyTree, name: str) -> AbstractSet:
    space.check(_shapes(v), name)
    if isinstance(space, Spectraplex):
        space = Spectraplex(2 * space.trace)
    return Rearranged(space, not isinstance(space, GroupL2))


def _ball(ball: AbstractBall, v: PyTree, name: str) -> AbstractSet:
    shapes = _shapes(v)
    ball.check(shapes, name)
    center = (
        jax.tree.map(lambda _: ball.center, shapes) if eqx.is_array(ball.center) else ball.center
    )
    center = jax.tree.map(lambda c, like: jnp.broadcast_to(c, like.shape), center, shapes)
    center = separate_like(center, v)
    if isinstance(ball, Ball):
        return Ball(ball.radius, center)
    return ModulusBall(L1Ball(ball.radius, 0.0), center)


def _affine(space: Affine, v: PyTree, name: str) -> AbstractSet:
    shapes = _shapes(v)
    rows = space._by_rows(shapes, name)[0]
    if space.A.shape[1] > EXACT_UP_TO or not all(
        map(is_parts, jax.tree.leaves(v, is_leaf=is_parts))
    ):
        return rows
    A, b = space.A, space.b
    real = jnp.kron(A.real, jnp.eye(2)) + jnp.kron(A.imag, jnp.array([[0, -1], [1, 0]]))
    return Affine(real, jnp.stack([b.real, b.imag], -1).ravel())


def _call(returns_point: bool, function: Callable, v: PyTree, *args: Any) -> PyTree:
    result = function(join(v), *args)
    return separate_like(result, v) if returns_point else result


def _joined(function: Callable | None, returns_point: bool = True) -> Any:
    return function and jax.tree_util.Partial(_POINT if returns_point else _VALUE, function)


_POINT, _VALUE = functools.partial(_call, True), functools.partial(_call, False)


def _projection(space: Projection, v: PyTree, name: str) -> AbstractSet:
    return Projection(_joined(space.fn), *space.args, oracle=_joined(space.oracle))


def _prox(space: Prox, v: PyTree, name: str) -> AbstractSet:
    domain = space.domain and as_set(space.domain, v, name)
    return Prox(_joined(space.fn), _joined(space.value_fn, False), *space.args, domain=domain)


_LEAF_BY_LEAF: dict[type, Callable] = {
    L1: _moduli,
    **dict.fromkeys([GroupL2, PSDCone, Spectraplex, NuclearNorm], _rearranged),
}
_WHOLE: dict[type, Callable] = {
    Ball: _ball,
    L1Ball: _ball,
    Affine: _affine,
    Projection: _projection,
    Prox: _prox,
}
