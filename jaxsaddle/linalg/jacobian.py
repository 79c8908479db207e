"""Products with the Jacobian of a function that may have no derivative, or no rule for `vmap`."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend.jaxprs import equations
from .._util import tree
from .._util.inline import where

# Rows that are multiplied at once. Each holds a copy of the function's intermediate arrays, so
# there are fewer if such an array would then have over this many entries.
CHUNK, ROOM = 64, 2**22
# Products are worth taking together if the data has this many numbers or more.
WORTHWHILE = 2**17

UNSUPPORTED = NotImplementedError, TypeError, ValueError


def is_reverse_only(linear: Callable, like: PyTree) -> bool:
    """Whether a result of `jax.linearize` holds a `custom_vjp`, which raises only once compiled."""
    parts = equations(jax.make_jaxpr(linear)(like).jaxpr)
    return any(eqn.primitive.name == "custom_lin" for eqn in parts)


def linearize(function: Callable, point: PyTree, size: PyTree) -> tuple[PyTree, Callable]:
    """`jax.linearize`, or else central differences over a small part of each entry's `size`."""
    try:
        value, linear = jax.linearize(function, point)
        if not is_reverse_only(linear, point):
            return value, linear
    except UNSUPPORTED:
        pass

    def difference(v: PyTree) -> PyTree:
        length = tree.largest(tree.div(v, size))
        h = jnp.finfo(length.dtype).eps ** 0.4 / where(length > 0, length, 1)
        ahead, behind = (function(tree.add_scaled(point, s, v)) for s in (h, -h))
        return tree.scale(0.5 / h, tree.sub(ahead, behind))

    return function(point), difference


def accumulate(term: Callable[[Array], PyTree], count: int, zeros: PyTree, data: int) -> PyTree:
    """The sum of `term(i)` for i below `count`, where each reads `data` numbers.

    If all their arrays together are smaller than that, they are taken at once, in one pass over it.
    """
    if data >= WORTHWHILE:
        parts = equations(jax.make_jaxpr(term)(jnp.int32(0)).jaxpr)
        largest = max(getattr(v.aval, "size", 0) for eqn in parts for v in eqn.outvars)
        if count * largest <= data:
            with contextlib.suppress(*UNSUPPORTED):
                terms = jax.vmap(term)(jnp.arange(count, dtype=jnp.int32))
                return tree.map(lambda v: v.sum(0), terms)
    add = lambda index, sums: tree.add(sums, term(index))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, zeros)


def map_basis(function: Callable, like: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The rows `function(i, eᵢ)`."""
    return overwrite(jnp.zeros((like.size,) * 2, like.dtype), function, 0, like.size)


def overwrite(
    matrix: Float[Array, "n n"],
    function: Callable,
    axis: int,
    count: Int[ArrayLike, ""],
    span: int = 1,
) -> Float[Array, "n n"]:
    """Put `function(i, eᵢ)` at each i below `count` along `axis`. A `cond` would copy the matrix.

    It goes by whole chunks, or one by one if the function cannot be batched. The function works on
    vectors of `span` entries.
    """
    n = len(matrix)
    indices = jnp.arange(n, dtype=jnp.int32)
    line = lambda i: function(i, (indices == i).astype(matrix.dtype))

    def by_chunks(lines: Callable, most: int) -> Array:
        width = -(-n // -(-n // most))

        def fill(number: Array, matrix: Array) -> Array:
            """The last chunk overlaps the one before, so that the result needs no cutting."""
            first = jnp.minimum(number * width, n - width)
            chunk = lines(first + indices[:width])
            return jax.lax.dynamic_update_slice_in_dim(matrix, chunk, first, axis)

        chunks = (jnp.int32(count) + width - 1) // width
        return jax.lax.fori_loop(jnp.int32(0), chunks, fill, matrix)

    try:
        return by_chunks(jax.vmap(line, out_axes=axis), min(max(ROOM // span, 1), CHUNK))
    except UNSUPPORTED:
        return by_chunks(lambda i: jnp.expand_dims(line(i[0]), axis), 1)
