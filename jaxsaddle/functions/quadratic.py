"""An L of degree two, whose gradients follow by recurrence, as a program's do."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.kernel import stored
from .._util import tree
from ..core.problem import Point, nearest
from ..method.contraction import mix
from ..method.cut import AbstractOracle, Response, Trial
from ..method.inertia import UnprojectedInertialUpdate
from ..method.structure import Steps
from ..method.update import Iterate, MultiplierUpdate, UnprojectedUpdate
from ..sets.bounds import is_box
from .curvature import Hessian
from .degree import Degree
from .problem import Lagrangian
from .structure import FunctionStructure


class Quadratic(Lagrangian):
    """A problem whose L is of degree two or less, if its function's `premise` holds."""

    degree: Degree = eqx.field(static=True)

    @property
    def structure(self) -> FunctionStructure:
        return _Recognised(self)

    def _hessians(self, point: Point, unit: Point) -> Callable[[Point], Hessian]:
        hessian = self._hessian(point, unit)
        return lambda _: hessian


class _Recognised(FunctionStructure):
    """The image is carried through a block of steps, and is no part of the stored state."""

    problem: Quadratic
    bends = False

    def _is_x_stiff(self) -> bool:
        return self.problem.degree.x > 1 and super()._is_x_stiff()

    def take(self, iterate: Iterate, steps: Steps) -> tuple[Iterate, PyTree]:
        problem = self.problem

        def recurrent() -> tuple[Iterate, PyTree]:
            function = problem.function.granted()
            granted = _Recurrent(**vars(dataclasses.replace(problem.exact, function=function)))
            image = lambda z: granted.gradient(Point(z.x, tree.full_like(z.y, 0)))
            start = iterate._replace(image=image(iterate.point))
            if self.inertial or iterate.theta is not None:
                start = start._replace(newest_image=image(iterate.newest))
            new, rest = steps(granted, start)
            return new._replace(image=None, newest_image=None), rest

        premise = problem.function.premise()
        if premise is True:
            return recurrent()
        return jax.lax.cond(eqxi.unvmap_all(premise), recurrent, lambda: steps(problem, iterate))


class _Recurrent(Quadratic):
    @property
    def structure(self) -> FunctionStructure:
        return QuadraticStructure(self)

    def recorded(self, point: Point) -> Point:
        """A path lies in the sets, though the iterates do not."""
        return super().recorded(nearest(self, point))


def recognise(problem: Lagrangian, degree: Degree) -> Lagrangian:
    """`problem`, as a `Quadratic` if L has such a `degree`."""
    if degree.total > 2:
        return problem
    is_plain = problem.function.premise() is True
    return Quadratic(**vars(problem.exact if is_plain else problem), degree=degree)


class QuadraticStructure(FunctionStructure):
    """With H the Hessian, ∇L(x, y) = ∇L(x, 0) + H·(0, y). The first term is the image of x.

    A step takes two products, H·(0, η) and H·(ξ − x, 0), and no value of L.
    """

    def __init__(self, problem: Quadratic):
        super().__init__(problem)
        if self.inertial:
            self.update = UnprojectedInertialUpdate()
        elif any(self.full):
            self.update = MultiplierUpdate(self.full.x and is_box(problem.Y))
        else:
            self.update = UnprojectedUpdate()
        self.degree, self.calls = problem.degree, sum(map(bool, problem.sizes))

    def _product(self, at: Point, player: str, v: PyTree) -> Point:
        """H times a move `v` of one player. It does not depend on the point it is taken `at`."""
        gradient = lambda u: self.problem.gradient(at._replace(**{player: u}))
        return jax.jvp(gradient, (getattr(at, player),), (v,))[1]

    def shift(self, point: Point, move: PyTree) -> Point:
        return self._product(point, "x", move)

    def grad_x(self, x: PyTree, y: PyTree, image: Point) -> tuple[None, PyTree]:
        return None, tree.add(image.x, self._product(Point(x, y), "y", y).x)

    def grad_y(self, x: PyTree, y: PyTree, image: Point) -> PyTree:
        return tree.add(image.y, self._product(Point(x, y), "y", y).y)

    def respond(self, trial: Trial, memory: PyTree) -> Response:
        """B = ¼(ΔxᵀHΔx − ΔyᵀHΔy), which is enough for the cut. Momentum needs the whole half."""
        moved, bend = tree.sub(trial.perturbed, trial.point), jnp.zeros_like(trial.scale)
        if self.degree.x > 1:
            bend += tree.dot(moved.x, trial.shift.x)
        if self.degree.y > 1:
            bend -= tree.dot(moved.y, self._product(trial.point, "y", moved.y).y)
        return Response(
            trial.shift.y, jnp.maximum(bend, 0) / (2 if self.inertial else 4), self.calls
        )

    def _edge(self, player: int, memory: PyTree) -> None:
        return None

    def shorten(self, player: int, start: PyTree, end: PyTree, memory: PyTree) -> PyTree:
        return stored(end)

    def contracted(self, iterate: Iterate) -> AbstractOracle:
        return _ContractedQuadratic(self, iterate)


class _ContractedQuadratic(QuadraticStructure):
    """The images stay those of L. Only x's own part of them is contracted, where it is read."""

    def __init__(self, structure: QuadraticStructure, iterate: Iterate):
        assert iterate.theta is not None
        vars(self).update(vars(structure))
        self.part, self.centre = iterate.theta, iterate.newest_image.x

    def grad_x(self, x: PyTree, y: PyTree, image: Point) -> tuple[None, PyTree]:
        return super().grad_x(x, y, image._replace(x=mix(image.x, self.part, self.centre)))

    def respond(self, trial: Trial, memory: PyTree) -> Response:
        shift = trial.shift._replace(x=tree.scale(self.part, trial.shift.x))
        return super().respond(trial._replace(shift=shift), memory)
