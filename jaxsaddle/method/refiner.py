"""Newton steps as the second stage of a solver."""

from jaxtyping import Array

from ..core.problem import Point, Reading
from ..core.solver import AbstractRefiner, SolverState
from .structure import Structure


class NewtonRefiner(AbstractRefiner):
    """A subclass says what its solver does with the point that is found."""

    def __init__(self, structure: Structure):
        assert structure.newton is not None
        self.newton, self.course = structure.newton, structure.course

    def is_due(self, state: SolverState, steps: Array, tol: Array) -> Array:
        return self.newton.is_due(self.course(state.memory), steps, tol)

    def search(
        self, point: Point, state: SolverState, steps: Array, tol: Array
    ) -> tuple[Point, Reading, Array]:
        return self.newton.search(point, state.memory, self.course(state.memory), steps, tol)
