"""Showing what a solve would do with the kinks of L."""

from collections.abc import Callable

from jaxtyping import PyTree

from .inputs import pose
from .rewrite.kinks.summary import report
from .rewrite.split import Split


def explain(
    L: Callable,
    x0: PyTree,
    y0: PyTree = None,
    X: PyTree = None,
    Y: PyTree = None,
    args: PyTree = (),
    *,
    has_aux: bool = False,
) -> str:
    """Say, line by line of L, which kinks `solve` would rewrite and how, and which not and why.

    Nothing is solved. Call it outside `jit`.

    Args:
        L, x0, y0, X, Y, args, has_aux: as for `solve`.

    >>> import jax.numpy as jnp, jaxsaddle as js
    >>> L = lambda x, y: jnp.abs(x).sum() + jnp.max(x - 1) - jnp.linalg.norm(x)
    >>> print(js.explain(L, jnp.zeros(3)))  # doctest: +ELLIPSIS
    Rewritten:
      `abs`...: a term of X, with its proximal map
      `max`...: dual form, in which y gains 3 variables
    Left as written:
      `2-norm`...: it is not convex in L
    """
    return report(*Split.lift(*pose(L, x0, y0, X, Y, args, has_aux), None))
