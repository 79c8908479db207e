"""Nash equilibria of games with any number of players."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._util import tree
from .._util.parts import separate
from ..adjoint import AbstractAdjoint
from ..core.solution import Solution
from ..core.solver import AbstractSolver
from ..method.adaptive import Adaptive
from ..sets import AbstractSet, Constraints, Intersection, as_set
from .game import Game
from .inputs import pose
from .monotone import run_operator
from .rewrite.split import Split, divide

_ADAPTIVE = Adaptive()


def nash(
    losses: Sequence[Callable],
    starts: Sequence[PyTree],
    sets: Sequence[PyTree] | AbstractSet | None = None,
    args: PyTree = (),
    solver: AbstractSolver = _ADAPTIVE,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    *,
    shared: Constraints | None = None,
    multipliers: PyTree = None,
    history: bool = False,
    progress: bool = False,
    adjoint: AbstractAdjoint | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find points at which no player can lower its own loss by moving alone.

    This solves the variational inequality of F = (∇₁ loss₁, ∇₂ loss₂, ...), and can be compiled,
    batched and differentiated like `solve`.

    Args:
        losses: player i minimises `losses[i](*points, *args)`, which is convex in its own point.
            The solve converges if F is monotone. Kinks are rewritten in a player's own terms, and
            in those that all whom they involve pay alike.
        starts: a start for each player, any pytree of arrays.
        sets: what `solve` takes as `X` for each player, or one set that each player has.
        shared: `sets.Constraints` on the tuple of all points. All players get the same
            multipliers for them, which gives the variational equilibrium.
        args, solver, tol, max_steps, multipliers, history, progress, adjoint, time_limit: as for
            `solve`.

    Returns:
        A `Solution` whose `x` is the tuple of points and whose `value` holds the losses. The
        status is `nonconvex` if a loss was seen not to be convex in its player's point, or if the
        solve failed and F was seen not to be monotone.

    >>> import jaxsaddle as js
    >>> losses = [lambda a, b: a * (a + b - 9), lambda a, b: b * (a + b - 6)]
    >>> [round(float(q), 3) for q in js.nash(losses, [0.0, 0.0]).x]
    [4.0, 1.0]
    """
    if not isinstance(losses, list | tuple) or not losses or not all(map(callable, losses)):
        raise TypeError("`losses` must be a list of functions, one for each player")
    if sets is None or isinstance(sets, AbstractSet):
        sets = [sets] * len(losses)
    losses, starts, sets = (
        tuple(losses),
        _each(starts, losses, "starts"),
        _each(sets, losses, "sets"),
    )
    if not isinstance(shared, Constraints | None):
        raise TypeError(f"`shared` must be `sets.Constraints` or None, not {shared!r:.60}")
    Z = sets if shared is None else Intersection(sets, shared)

    def all_losses(points: tuple, _: None, *args: Any) -> tuple[Array, tuple]:
        values = [_loss(loss, i, points, args) for i, loss in enumerate(losses)]
        pairs = zip(sets, separate(eqx.filter(points, eqx.is_inexact_array)), strict=True)
        terms = [as_set(s, v, split=True).value(v) for s, v in pairs]
        totals = jnp.stack(values) + jnp.array(terms, values[0].dtype)
        return sum(values[1:], values[0]), (totals, values)

    problem, start = pose(
        all_losses, starts, None, Z, None, args, True, names=("losses", "starts", "sets")
    )
    divisions = divide(problem, start)
    problem = dataclasses.replace(problem, function=Game.of(problem, start, divisions.x.home))
    if divisions.x.found:
        (problem, start), multipliers = Split.assemble(problem, divisions, multipliers), None
    options = dict(adjoint=adjoint, history=history, progress=progress, time_limit=time_limit)
    return run_operator(problem, start, multipliers, solver, tol, max_steps, options)


def _each(given: Any, losses: Sequence, name: str) -> tuple:
    if not (isinstance(given, list | tuple) or (eqx.is_array(given) and given.ndim)):
        raise TypeError(f"`{name}` must be a list with an entry for each player, not {given!r:.60}")
    if len(given) != len(losses):
        raise ValueError(f"`{name}` has {len(given)} entries, but there are {len(losses)} losses")
    return tuple(given)


def _loss(loss: Callable, i: int, points: tuple, args: tuple) -> Array:
    value = loss(*points, *args)
    if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise TypeError(f"`losses[{i}]` must return a real scalar, not {value!r:.60}")
    return jnp.asarray(value, tree.dtype(separate(eqx.filter(points, eqx.is_inexact_array))))
