"""Choosing a kind of factor for a program, and turning its task into the factored one."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._backend import compiler
from ..._backend.sharding import on_one_device
from ...core.loop import Task
from ...core.problem import Point
from ...linalg.factor import deadline
from ...linalg.factor.augmented import AugmentedMatrix
from ...linalg.factor.cost import Sparsity, sparsity
from ...linalg.factor.elimination import SymbolicFactor, symbolic_factor
from ...linalg.factor.normal import NormalMatrix
from ...linalg.factor.plan import BandOrdering, band_ordering, make_targets
from ...linalg.factor.slots import make_slots
from ...linalg.sparse.matrix import Matrix, SparseMatrix, entries
from ...method.adaptive import Adaptive
from ..data import Data
from ..problem import ProgramProblem
from ..tuning import Stages
from .problem import FactoredProblem

# The plan of a factor; `None` for the diagonal metric.
Factor = BandOrdering | SymbolicFactor | None


def _sparsities(data: Data) -> tuple[Sparsity, Sparsity, int, int]:
    return sparsity(data.Q), sparsity(data.A), data.A.shape[0], data.A.shape[1]


def obstacle(data: Data, task: Task) -> str | None:
    """Why no factor can be used, whatever its size."""

    def readable(matrix: Matrix | None) -> bool:
        if isinstance(matrix, SparseMatrix):
            return matrix.pattern is not None
        return matrix is None or eqx.is_array(matrix)

    if not isinstance(task.solver, Adaptive):
        return "it needs the solver `Adaptive()`"
    if not (readable(data.Q) and readable(data.A) and on_one_device((data.Q, data.A))):
        return "it needs matrices on one device, with a sparsity pattern that is not traced"
    return None


def band(data: Data) -> BandOrdering | None:
    return band_ordering(*_sparsities(data))


def cheap_band(data: Data) -> BandOrdering | None:
    plan = band(data)
    return plan if plan is not None and plan.cost.slowdown <= Stages.cheap else None


def cheapest(data: Data) -> Factor:
    """The faster kind of factor, or `None` if both would be too large."""
    if plan := cheap_band(data):
        return plan
    plans = [plan for plan in (band(data), symbolic_factor(*_sparsities(data))) if plan]
    return min(plans, key=lambda plan: plan.cost.slowdown, default=None)


class Factorisation(eqx.Module):
    """The entries of Q and A as the user gave them, where they go in a factor, and its cost."""

    normal: NormalMatrix | AugmentedMatrix
    passes: tuple[int, int] = eqx.field(static=True)  # of a solve and of a factorisation


def assemble(data: Data, plan: Factor) -> Factorisation | None:
    if plan is None:
        return None
    deadline.check()
    values, shapes = (
        (None if data.Q is None else entries(data.Q), entries(data.A)),
        _sparsities(data),
    )
    normal: NormalMatrix | AugmentedMatrix
    if isinstance(plan, BandOrdering):
        normal = NormalMatrix(*values, make_targets(*shapes), plan.blocks, plan.width)
    else:
        slots = make_slots(*shapes)
        normal = AugmentedMatrix(*values, slots, plan.levels.size, plan.core_variables)
    return Factorisation(normal, plan.cost[:2])


def factored(
    problem: ProgramProblem, start: Point, factor: Factorisation
) -> tuple[FactoredProblem, Point]:
    normal, cast = factor.normal, lambda a: jax.lax.stop_gradient(jnp.asarray(a, start.x.dtype))
    Q = None if normal.Q is None else problem.form.sign * cast(normal.Q)
    normal = dataclasses.replace(normal, Q=Q, A=cast(normal.A))
    wrapped = FactoredProblem.wrap(problem, normal, factor.passes)
    return wrapped, wrapped.lift(start)


def with_factor(data: Data, task: Task, start: Point, plan: Factor) -> tuple[Task, Point]:
    """`task`, which has the diagonal metric, with the factor of `plan` if there is one."""
    if plan is None:
        return task, start
    problem, start = compiler.jit_kernels(factored)(task.problem, start, assemble(data, plan))
    return dataclasses.replace(task, problem=problem), start
