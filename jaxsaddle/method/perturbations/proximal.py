"""Perturbation by a proximal step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._util import tree
from ..._util.checks import require
from ...core.options import step_count
from ...core.problem import Point
from ...sets import Simplex
from ...sets.base import spread
from ...sets.parameters import parameter
from . import inner
from .base import AbstractPerturbation, Outcome, Player, Players
from .gradient import positive, rescale
from .regularizers import AbstractRegularizer, Entropic, Quadratic


class _State(NamedTuple):
    rho: Array
    warm: Point


def _regularizer(value: Any, name: str) -> Any:
    if isinstance(value, str) and value != "entropy":
        raise ValueError(f'{name} must be None, "entropy" or positive weights, not {value!r}')
    if value is None or isinstance(value, str):
        return value

    def weights(leaf: Any) -> Array:
        array = parameter(leaf, name)
        require(lambda a: a > 0, array, message=f"{name} must be positive")
        return array

    is_numbers = lambda a: isinstance(a, list) and all(isinstance(b, int | float) for b in a)
    return jax.tree.map(weights, value, is_leaf=is_numbers)


def _geometry(player: Player, regularizer: Any, name: str) -> AbstractRegularizer:
    if regularizer is None:
        return Quadratic(player.space, player.step)
    if isinstance(regularizer, str):
        if not isinstance(player.space, Simplex):
            raise ValueError(f'`regularizer_{name}="entropy"` needs {name.upper()} to be a Simplex')
        return Entropic(player.space.total)
    try:
        weights = spread(regularizer, player.point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`regularizer_{name}` must have the shape of {name}") from error
    return Quadratic(player.space, player.space.admit(tree.div(player.step, weights)))


def _conform(u: PyTree, like: PyTree, name: str) -> PyTree:
    if tree.map(jnp.shape, u) != tree.map(jnp.shape, like):
        raise ValueError(f"`prox_{name}` must return a point with the shape of {name}")
    return spread(u, like)


class Proximal(AbstractPerturbation):
    """ξ = argmin over X of L(·, y) + ρ/2 ‖· − x‖², and η alike. L may have kinks.

    Args:
        rho: ρ. With `None` it is found, from how strongly the players are coupled.
        prox_x, prox_y: closed forms `(x, y, rho) -> ξ` and `-> η`, in place of an inner solve.
        regularizer_x, regularizer_y: positive weights w shaped like the player, for the distance
            ½ Σ w (u − x)²; or "entropy", for the Kullback–Leibler divergence on a `Simplex`.
        inner_steps: the most gradients of one inner solve. Each starts where the last ended.
        inner_tol: the relative residual at which an inner solve ends.
        newton: let a slow solve also find both players' proximal points together, by Newton's
            method. Its point is taken only if it ends the solve.

    >>> solver = js.Classic(js.Proximal(1.0))
    >>> sol = js.solve(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0, solver=solver)
    >>> round(float(sol.x), 3)
    1.0
    """

    rho: Array | None
    maps: Point
    regularizers: Point
    inner_steps: int = eqx.field(static=True)
    inner_tol: float = eqx.field(static=True)
    newton: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        rho: Any = None,
        *,
        prox_x: Callable | None = None,
        prox_y: Callable | None = None,
        regularizer_x: Any = None,
        regularizer_y: Any = None,
        inner_steps: int = 50,
        inner_tol: float = 1e-6,
        newton: bool = True,
    ):
        self.newton = bool(newton)
        self.rho = None if rho is None else positive(rho, "`rho`")
        self.maps = Point(prox_x, prox_y)
        for name, given in zip("xy", self.maps, strict=True):
            if given is not None and not callable(given):
                raise TypeError(f"`prox_{name}` must be a function (x, y, rho), not {given!r:.60}")
        self.regularizers = Point(
            _regularizer(regularizer_x, "`regularizer_x`"),
            _regularizer(regularizer_y, "`regularizer_y`"),
        )
        self.inner_steps = int(step_count(positive(inner_steps, "`inner_steps`"), "inner_steps"))
        self.inner_tol = float(positive(inner_tol, "`inner_tol`"))

    def _geometries(self, players: Players) -> list[AbstractRegularizer]:
        return list(map(_geometry, players, self.regularizers, "xy"))

    def init(self, start: Point) -> _State:
        dtype = tree.dtype(start)
        rho = jnp.asarray(1 if self.rho is None else self.rho, dtype)
        return _State(rho, Point(*(inner.Warm.first(v, dtype) for v in start)))

    def perturb(self, players: Players, state: _State) -> tuple[tuple, _State, ArrayLike]:
        def respond(
            player: Player,
            closed_form: Callable | None,
            geometry: AbstractRegularizer,
            warm: inner.Warm,
            name: str,
        ) -> tuple[PyTree, inner.Warm, ArrayLike]:
            if tree.size(player.point) == 0:
                return player.point, warm, 0
            if closed_form is not None:
                u = closed_form(players.x.point, players.y.point, state.rho)
                # A point outside the set would make the cut invalid.
                return player.space.confine(_conform(u, player.point, name), player.step), warm, 0
            return inner.minimize(
                player, geometry, state.rho, warm, self.inner_steps, self.inner_tol
            )

        answers = map(respond, players, self.maps, self._geometries(players), state.warm, "xy")
        perturbed, warm, calls = zip(*answers, strict=True)
        return perturbed, state._replace(warm=Point(*warm)), sum(calls)

    def adapt(self, players: Players, state: _State, outcome: Outcome) -> _State:
        if self.rho is not None:
            return state
        pairs = zip(self._geometries(players), outcome.perturbed, players, strict=True)
        force = tree.scale(state.rho, Point(*(g.slope(u, p.point) for g, u, p in pairs)))
        square = lambda g: tree.dot(g, tree.mul(g, Point(players.x.step, players.y.step)))
        # At a kink the direction stays long while the force fades, and it is what counts.
        change = jnp.sqrt(
            square(outcome.coupling) / jnp.maximum(square(force), outcome.cut.norm / 2)
        )
        return state._replace(rho=1 / rescale(1 / state.rho, change, outcome.cut))

    def shortfall(self, state: _State) -> Array:
        return state.warm.x.shortfall + state.warm.y.shortfall
