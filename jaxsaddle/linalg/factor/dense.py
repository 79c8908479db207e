"""The dense linear algebra that both kinds of factor use, and their retry after a breakdown."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._util import tree
from .tuning import Shift

Factor = TypeVar("Factor")


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def cholesky(matrix: Array) -> Array:
    """From the lower triangle. After a breakdown every entry is NaN."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def with_least_shift(factor: Callable[[Array], tuple[Factor, Array]], dtype: jnp.dtype) -> Factor:
    """Call `factor` with ever larger shares by which to raise the diagonal, until it holds."""

    def broken(carry: tuple[Factor, Array, Array]) -> Array:
        _, held, attempts = carry
        return ~held & (attempts < Shift.most_attempts)

    def attempt(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        attempts = carry[2]
        return *factor(Shift.first * jnp.finfo(dtype).eps * Shift.retry**attempts), attempts + 1

    zero = jnp.zeros((), dtype)
    nothing, no = tree.placeholder(lambda: factor(zero))
    return jax.lax.while_loop(broken, attempt, (nothing, no, zero))[0]
