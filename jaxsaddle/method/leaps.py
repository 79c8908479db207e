"""When a solver asks the problem's structure for a point that is clearly better than its own."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._backend.compiler import SELDOM
from .._util import tree
from ..core.metric import Metric
from ..core.solver import Report
from ..core.status import Status
from .restart import times_doubled
from .structure import Leap, Occasion, Structure

# A solve is slow after this many steps, unless it has half of its digits, and again whenever they
# have doubled. For this many steps from then, each leap is followed by another at the next review.
FIRST, WINDOW = 80, 400


def is_slow(steps: Array, has_leapt: Array, error: Array, tol: Array) -> Bool[Array, ""]:
    since = steps - (FIRST << times_doubled(steps, FIRST))
    is_halfway = (steps == FIRST) & (error * error <= tol)
    return ((since == 0) & ~is_halfway) | (has_leapt & (since > 0) & (since < WINDOW))


def look(
    structure: Structure,
    report: Report,
    metric: Metric | None,
    memory: PyTree,
    steps: Array,
    tol: Array,
    slow: ArrayLike = False,
    wanted: ArrayLike = True,
) -> tuple[Leap, Report]:
    """Look if the solve is `slow`, or if the `report` calls it converged.

    A better point takes that verdict back, and is offered in place of all points before it.
    """
    point, status, running = report.point, report.status, jnp.int32(Status.running)
    passed = jnp.logical_and(wanted, status == Status.converged.value)
    occasion = Occasion(steps, tol, passed, jnp.logical_and(slow, (status == running) & (tol > 0)))
    fixed, metric, memory = tree.constant((point, metric, memory))
    with jax.named_scope(SELDOM):
        leap = jax.lax.cond(
            eqxi.unvmap_any(occasion.passed | occasion.slow),
            lambda: structure.leap(fixed, metric, memory, occasion),
            lambda: Leap(jnp.array(False), fixed, memory, jnp.int32(0)),
        )
    # To an unrolled derivative the move is a constant.
    leap = leap._replace(point=tree.add(leap.point, tree.sub(point, fixed)))
    refuted, unread = leap.found & passed, (leap.point, jnp.ones_like(report.error), running)
    point, error, status = tree.where(refuted, unread, (point, report.error, status))
    evaluations = report.evaluations + leap.evaluations
    return leap, Report(point, error, status, report.restarts, evaluations, supersedes=refuted)
