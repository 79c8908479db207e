"""From a loss and named constraints on a batch to L, its multipliers and their sets."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._util.checks import require
from ..sets import AbstractSet, NonNegative
from ..sets.base import divide, floating


class AbstractConstraint(eqx.Module):
    """A constraint as one batch measures it. Each entry of `value` has its own multiplier."""

    value: Float[Array, "*shape"]
    index: Array | None
    where: Array
    size: int | None = eqx.field(static=True)

    space: eqx.AbstractClassVar[AbstractSet | None]

    def __init__(
        self,
        value: ArrayLike,
        *,
        proxy: ArrayLike | None = None,
        index: ArrayLike | None = None,
        size: int | None = None,
        where: ArrayLike = True,
    ):
        value = floating(value)
        if proxy is not None:
            if jnp.shape(proxy) != value.shape:
                raise ValueError(f"`proxy` has the shape {jnp.shape(proxy)}, `value` {value.shape}")
            value = _straight_through(value, floating(proxy))
        if (index is None) != (size is None):
            raise ValueError("`index` and `size` go together: the members seen, and their number")
        if index is not None:
            index = _checked_index(jnp.asarray(index), size, value.shape)
        if np.broadcast_shapes(jnp.shape(where), value.shape) != value.shape:
            raise ValueError(f"`where` has the shape {jnp.shape(where)}, `value` {value.shape}")
        self.value, self.index, self.size, self.where = value, index, size, jnp.asarray(where, bool)

    @property
    def shape(self) -> tuple:
        """That of the multipliers."""
        shape = self.value.shape
        return shape if self.index is None else (self.size, *shape[self.index.ndim :])

    def term(self, multipliers: Array) -> Float[Array, ""]:
        """Σ multiplier·value. An index out of range makes it NaN."""
        if self.index is not None:
            multipliers = jnp.asarray(multipliers).at[self.index].get(mode="fill")
        return jnp.sum(jnp.where(self.where, multipliers, 0) * jnp.where(self.where, self.value, 0))

    def violation(self) -> Float[Array, "*shape"]:
        """How far each entry is from holding, and zero where the batch says nothing."""
        value = jnp.where(self.where, self.value, 0)
        return jnp.abs(value) if self.space is None else jnp.maximum(value, 0)


class Inequality(AbstractConstraint):
    """The constraint value ≤ 0, for a `Lagrangian`. It adds Σ y·value to L, with y ≥ 0.

    Args:
        value: an array, best an unbiased estimate. The multipliers follow it.
        proxy: a differentiable stand-in for `value`, whose gradient the model follows instead.
        index, size: for a family of `size` constraints, which of them the rows of `value` are.
            A member that appears twice counts twice.
        where: false for the entries that this batch says nothing of.

    >>> cap = js.Inequality(jnp.array([0.5, -1.0]), index=jnp.array([7, 2]), size=100)
    >>> cap.shape, cap.violation().tolist()
    ((100,), [0.5, 0.0])
    """

    space: ClassVar = NonNegative()


class Equality(AbstractConstraint):
    """The constraint value = 0, for a `Lagrangian`. It adds Σ y·value to L, with y of any sign.

    Args:
        value, proxy, index, size, where: as for `Inequality`.

    >>> js.Equality(jnp.array([0.5, -1.0])).violation().tolist()
    [0.5, 1.0]
    """

    space: ClassVar = None


class Report(NamedTuple):
    """What a batch shows, for a log.

    Attributes:
        loss: the loss without the constraints.
        values: each constraint's value. Their mean over batches tells whether it holds.
        violations: max(value, 0) of each inequality, and |value| of each equality.
        aux: the function's third result, or `None`.
    """

    loss: Float[Array, ""]
    values: dict[str, Array]
    violations: dict[str, Array]
    aux: Any

    @property
    def max_violation(self) -> Float[Array, ""]:
        """The largest entry of `violations`."""
        return jnp.array([v.max(initial=0) for v in self.violations.values()]).max(initial=0)


class Lagrangian:
    """L(x, y, *args) = loss + Σ y[name]·constraint[name], to train under constraints.

    Args:
        function: maps (x, *args) to a loss, a dict of constraints and optionally anything else.
            A constraint is an `Inequality`, an `Equality`, or an array that must be at most zero.
        x, *args, **kwargs: one example of its arguments. Only their shapes are used.

    Attributes:
        y0: the multipliers' start, a dict of zeros.
        Y: their sets.

    >>> import jaxsaddle as js
    >>> def terms(x, batch):
    ...     return jnp.mean((x - batch) ** 2), {"small": x - 1, "whole": js.Equality(x - 2)}
    >>> L = js.Lagrangian(terms, 3.0, jnp.ones(4))
    >>> L.Y
    {'small': NonNegative(), 'whole': None}
    >>> value, report = L.with_report(3.0, {"small": 0.5, "whole": -1.0}, jnp.ones(4))
    >>> float(value), float(report.loss), float(report.violations["small"])
    (4.0, 4.0, 2.0)
    """

    def __init__(self, function: Callable, x: PyTree, *args: Any, **kwargs: Any):
        if not callable(function):
            raise TypeError(f"`function` must be a function of x, not {function!r:.60}")
        self.function = function
        found = eqx.filter_eval_shape(lambda *a, **k: self._terms(*a, **k)[1], x, *args, **kwargs)
        self._shapes = {name: c.shape for name, c in found.items()}
        self._dtype = jnp.result_type(jnp.float32, *(c.value.dtype for c in found.values()))
        self.Y = {name: c.space for name, c in found.items()}

    @property
    def y0(self) -> dict[str, Array]:
        """New zeros at each call, so that a step may donate them."""
        return {name: jnp.zeros(shape, self._dtype) for name, shape in self._shapes.items()}

    def __call__(self, x: PyTree, y: Mapping, *args: Any, **kwargs: Any) -> Float[Array, ""]:
        """L at the model `x` and the multipliers `y`. Other arguments go to the function."""
        return self.with_report(x, y, *args, **kwargs)[0]

    def with_report(
        self, x: PyTree, y: Mapping, *args: Any, **kwargs: Any
    ) -> tuple[Float[Array, ""], Report]:
        """L and a `Report` from one call of the function, for `has_aux=True`."""
        loss, constraints, aux = self._terms(x, *args, **kwargs)
        wanted = {name: c.shape for name, c in constraints.items()}
        given = {name: jnp.shape(y[name]) for name in y} if isinstance(y, Mapping) else type(y)
        if given != wanted:
            raise ValueError(
                f"`y` must hold multipliers of the shapes {wanted}, not {given}. "
                "A constraint for each example of a batch needs `index` and `size`."
            )
        value = loss + sum(c.term(y[name]) for name, c in constraints.items())
        return value, _report(loss, constraints, aux)

    def report(self, x: PyTree, *args: Any, **kwargs: Any) -> Report:
        """The loss and the constraints at `x`, on data of any size."""
        return _report(*self._terms(x, *args, **kwargs))

    def _terms(self, *args: Any, **kwargs: Any) -> tuple[Array, dict[str, AbstractConstraint], Any]:
        result = self.function(*args, **kwargs)
        is_tuple = isinstance(result, tuple | list) and len(result) in (2, 3)
        if not (is_tuple and isinstance(result[1], Mapping)):
            raise TypeError(
                "`function` must return a loss and a dict of constraints, not "
                + eqx.tree_pformat(result)
            )
        loss, constraints, aux = result[0], result[1], result[2] if len(result) == 3 else None
        if not eqx.is_array_like(loss) or jnp.shape(loss) != ():
            raise ValueError(f"the loss must be a scalar, not {eqx.tree_pformat(loss)}")
        return loss, {name: _constraint(name, c) for name, c in constraints.items()}, aux


def rate(
    scores: Float[ArrayLike, "*n"], where: ArrayLike = True, *, softness: ArrayLike = 1.0
) -> Float[Array, ""]:
    """The share of `scores` above zero, with the gradient of the mean of sigmoid(scores/softness).

    In a constraint the multiplier then follows the true rate, and the model a smooth proxy.

    Args:
        scores: logits or margins.
        where: which of them count. If none does the rate is NaN.
        softness: the width of the proxy's step, in the units of the scores.

    >>> round(float(rate(jnp.array([2.0, -1.0, 0.5, 3.0]), jnp.arange(4) < 3)), 3)
    0.667
    """
    scores = floating(scores)
    if np.broadcast_shapes(jnp.shape(where), scores.shape) != scores.shape:
        raise ValueError(f"`where` has the shape {jnp.shape(where)}, `scores` {scores.shape}")
    require(lambda s: s > 0, softness, message="`softness` must be positive")
    scores = scores.astype(jnp.result_type(jnp.float32, scores))
    where = jnp.broadcast_to(jnp.asarray(where, bool), scores.shape)
    scores = jnp.where(where, scores, 0)
    hits = _straight_through((scores > 0).astype(scores.dtype), jax.nn.sigmoid(scores / softness))
    count = where.sum().astype(scores.dtype)
    return divide(hits.sum(), count) + jnp.where(count > 0, 0, jnp.nan).astype(scores.dtype)


def _straight_through(value: Array, proxy: Array) -> Array:
    """`value`, with the derivatives of `proxy`."""
    return jax.lax.stop_gradient(value) + (proxy - jax.lax.stop_gradient(proxy))


def _checked_index(index: Array, size: Any, shape: tuple[int, ...]) -> Array:
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"`index` must hold integers, not {index.dtype}")
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"`size` must be a positive integer known before tracing, not {size!r}")
    if shape[: index.ndim] != index.shape:
        raise ValueError(f"`value` must begin with the shape {index.shape} of `index`, not {shape}")
    require(lambda i: (i >= -size) & (i < size), index, message=f"`index` must be below {size}")
    return index


def _constraint(name: str, given: Any) -> AbstractConstraint:
    if isinstance(given, AbstractConstraint):
        return given
    if not eqx.is_array_like(given) or jnp.result_type(given) == jnp.bool_:
        raise TypeError(
            f"the constraint {name!r} must be an Inequality, an Equality or an array of numbers, "
            f"not {eqx.tree_pformat(given)}. For a <= b write a - b."
        )
    return Inequality(given)  # type: ignore[call-arg]


def _report(loss: Array, constraints: dict[str, AbstractConstraint], aux: Any) -> Report:
    values = {name: c.value for name, c in constraints.items()}
    return Report(loss, values, {name: c.violation() for name, c in constraints.items()}, aux)
