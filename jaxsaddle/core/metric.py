"""The metric: the steps tx and ty, in which the method projects, measures and moves."""

from typing import NamedTuple

from jaxtyping import ArrayLike, PyTree

from .._util import tree
from ..linalg.steps import AbstractMatrixStep, DenseStep
from ..sets import AbstractSet


class Metric(NamedTuple):
    """Each of the two is a pytree of per-coordinate steps, or an `AbstractMatrixStep`."""

    tx: PyTree
    ty: PyTree


def apply(step: PyTree, v: PyTree) -> PyTree:
    """Return step·v."""
    return step.apply(v) if isinstance(step, AbstractMatrixStep) else tree.mul(step, v)


def longer(step: PyTree, factor: float) -> PyTree:
    """Return factor·step."""
    return tree.scale(factor**0.5 if isinstance(step, DenseStep) else factor, step)


def confine(space: AbstractSet, v: PyTree, step: PyTree) -> PyTree:
    """Return the point of `space` that is nearest to `v` in the metric."""
    return v if isinstance(step, AbstractMatrixStep) else space.confine(v, step)


def proximal_step(
    space: AbstractSet, v: PyTree, force: PyTree, step: PyTree, alpha: ArrayLike = 1.0
) -> tuple[PyTree, PyTree]:
    """Return u = Π(v + α·step·force), and the part of the force that acted, (u − v)/(α·step)."""
    if isinstance(step, AbstractMatrixStep):
        return tree.add_scaled(v, alpha, step.apply(force)), force
    step = tree.scale(alpha, step)
    u = space.project(tree.add(v, tree.mul(step, force)), step)
    return u, tree.div(tree.sub(u, v), step)
