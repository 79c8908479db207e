"""Accelerators round the inputs of float32 products by default, which no `tol` survives."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products at "highest" precision, unless the user has chosen one.

    A `custom_jvp` or `custom_vjp` rule is traced when it is differentiated, so this must be in
    force then too.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
