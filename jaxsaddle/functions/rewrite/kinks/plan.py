"""From a problem to the plan of its rewriting. A plan holds no data, and serves all of one form."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import partial_eval

from ...._backend.precision import full_precision
from ....core.problem import Point
from ...graph import Graph, Node, ancestors
from ...problem import Lagrangian
from . import edges, guards, margins, norms, poles, prices, slivers
from .edges import Edge
from .kinds import Abs, AbstractKink
from .margins import Hazards
from .operations import is_watched, may_be_infinite, selected
from .paths import Curvature
from .pieces import balanced
from .poles import Pole
from .prices import Price
from .ranges import Domain, Ranges, domain, parts
from .readings import reread
from .rules import RULES
from .verdicts import Verdicts, describe, wrong_way

REMEMBERED = 256


class Form(NamedTuple):
    """How a kink is rewritten. Kinks of one form share their added arrays."""

    name: str  # "term", "dual", "cone" or "epigraph"
    kind: AbstractKink
    player: str  # whose kink it is
    shape: tuple[int, ...]  # of its argument
    floor: float = -math.inf  # of the epigraph's variable


class Lift(NamedTuple):
    """A kink that is rewritten."""

    node: Node
    form: Form
    sure: bool  # of its sign, whatever the data
    linear: bool  # L is linear in it
    leaf: Node | None  # the variable whose entries its argument selects
    masked: bool  # its argument may hold entries that are not finite, and that L ignores
    affine: bool  # its argument
    places: frozenset  # see `Verdicts.places`
    conditions: tuple[Node, ...]  # tests of the data, without which it is not part of L
    price: Price | None  # in the cone form

    @property
    def objection(self) -> str:
        """Why it stands as written in a call whose data are not sound."""
        other = ", or the data do not give it this form" * bool(self.conditions)
        return f"{describe(self.node)}: its weight may have the wrong sign{other}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """L as a graph, and what is done to it."""

    variables: Point  # the input nodes of the leaves of x and of y
    data: list[Node]  # those of the function's arrays
    output: Node
    above: list[Node]  # the nodes that depend on a kink, in order
    lifts: tuple[Lift, ...]
    guards: dict[Node, Callable] | None  # `None` if L is evaluated as it is written
    smooth: tuple[str, ...]
    left: tuple[tuple[str, bool], ...]  # each with whether it is quiet
    poles: tuple[Pole, ...]
    edges: tuple[Edge, ...]
    hazards: Hazards
    tied: frozenset[str]  # the players of what is left

    @functools.cached_property
    def groups(self) -> dict[Form, list[Lift]]:
        groups = collections.defaultdict(list)
        for lift in self.lifts:
            groups[lift.form].append(lift)
        return {form: group for form, group in groups.items() if form.name != "term"}

    @functools.cached_property
    def prices(self) -> dict[Node, Price]:
        return {lift.node: lift.price for lift in self.lifts if lift.price}

    @functools.cached_property
    def provided(self) -> list[Node]:
        return [v for v in self.above if v.op == "provided"]

    @functools.cached_property
    def derived(self) -> list[Node]:
        """The nodes of data that are computed once for a solve."""
        beside = (v.params[name] for v in self.provided for name in ("holds", "zero"))
        nodes = ancestors([self.output, *filter(None, beside)])
        return [v for v in nodes if v.op == "derived"]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for text, quiet in self.left if not quiet))

    def __repr__(self) -> str:
        return f"Plan({len(self.lifts)} kinks)"


_plans: collections.OrderedDict[Any, Plan] = collections.OrderedDict()


def plan_for(problem: Lagrangian, start: Point, rewrite: bool = True) -> Plan:
    """The plan, made once for all problems of one form so that they share compiled loops."""
    leaves, structure = jax.tree.flatten((problem.function, start))
    types = tuple(jax.typeof(v) if eqx.is_array(v) else v for v in leaves)
    options = rewrite, problem.storable, jax.enable_x64.value
    key = structure, types, _domains(problem, start), options
    plan = _plans[key] = _plans.pop(key) if key in _plans else make_plan(problem, start, rewrite)
    if len(_plans) > REMEMBERED:
        _plans.popitem(last=False)
    return plan


def _domains(problem: Lagrangian, start: Point) -> tuple[Domain, ...]:
    return tuple(map(domain, parts(problem.X, start.x) + parts(problem.Y, start.y)))


def make_plan(problem: Lagrangian, start: Point, rewrite: bool = True) -> Plan:
    arrays, static = eqx.partition(problem.function.legible(), eqx.is_array)
    types = jax.tree.map(jax.typeof, (start, arrays))
    types = jax.tree.map(
        lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type), types
    )
    with full_precision():
        closed = jax.make_jaxpr(lambda z, arrays: eqx.combine(arrays, static)(*z))(*types)
        closed = closed.replace(jaxpr=partial_eval.dce_jaxpr(closed.jaxpr, [True], True)[0])
        graph = Graph(RULES)
        x, y, data = (
            [graph.input(t, *player) for t in jax.tree.leaves(part)]
            for part, player in zip((*types[0], types[1]), ("x", "y", ""), strict=True)
        )
        (output,) = graph.inline(closed, [*x, *y, *data])
        domains = dict(zip([*x, *y], _domains(problem, start), strict=True))
        verdicts = reread(Verdicts(graph, output, domains), problem.storable)
    by_number = functools.partial(sorted, key=lambda node: node.number)
    lifts = tuple(_lifts(verdicts, by_number(verdicts.lifted), domains))
    left = [
        (f"{describe(v)}: {verdicts.left[v].reason}", verdicts.left[v].quiet)
        for v in by_number(verdicts.left)
    ]
    better: dict | None = dict(_guards(verdicts))
    output = verdicts.order[-1]
    standing = [*verdicts.left, *(lift.node for lift in lifts if not rewrite)]
    tied = frozenset(player for node in standing for player in node.players)
    if not rewrite:
        left += [(f"{describe(lift.node)}: it is kept as written", False) for lift in lifts]
    ranges = Ranges(verdicts.sure_range)
    hidden = tuple(guards.find(verdicts)) if rewrite else ()
    found = (*poles.find(verdicts.order, ranges), *hidden) if rewrite else ()
    if not (rewrite and (better or lifts or found or graph.notes.get("safer"))):
        lifts, better = (), None
    elif better is not None:  # The operator is evaluated elsewhere.
        better |= dict.fromkeys(filter(is_watched, verdicts.order), jnp.zeros_like)
    smooth = tuple(map(describe, by_number(verdicts.smooth)))
    variables, above = Point(x, y), verdicts.above
    free = {leaf for leaf, space in domains.items() if space.free and rewrite}
    ends = tuple(edges.find(verdicts.order, found, free))
    limits = found, ends, margins.find(verdicts.order, ranges, better or (), hidden)
    return Plan(variables, data, output, above, lifts, better, smooth, tuple(left), *limits, tied)


def _guards(verdicts: Verdicts) -> Iterator[tuple[Node, Callable]]:
    """Functions with better slopes for some of the nodes that are left."""
    sharp = (v for v, left in verdicts.left.items() if v.op == "kink" and not left.quiet)
    yield from ((v, functools.partial(balanced, v)) for v in verdicts.meeting(sharp))
    yield from slivers.find(verdicts.graph, verdicts.order, verdicts.left)
    for v in verdicts.left:
        if "guard" in v.params and len(v.players) == 1 and not wrong_way(v, verdicts.signs[v]):
            yield v, functools.partial(norms.guarded_root, v.params["guard"])


def _lifts(verdicts: Verdicts, kinks: list[Node], domains: dict[Node, Domain]) -> Any:
    penalised, conditions = set(), collections.defaultdict(list)
    for v in (v for v in verdicts.above if v.op == "provided"):
        for node in ancestors([v], set(ancestors([v.params["written"]]))):
            conditions[node].append(v.params["holds"])
    priced = dict(prices.find(verdicts, kinks))
    for node in kinks:
        kind, route, (u,) = node.params["kind"], verdicts.routes[node], node.inputs
        form = Form("dual", kind, min(node.players), u.shape)
        leaf = selected(u)
        if node in priced:
            form = form._replace(name="cone")
        elif not route.linear or (kind.dual is None and not kind.weighted):
            floor = node.params["floor"] if route.bends else -math.inf
            form = form._replace(name="epigraph", floor=floor)
        elif leaf and leaf not in penalised and _is_term(kind, u, leaf, domains[leaf]):
            form = form._replace(name="term")
            penalised.add(leaf)
        affine = verdicts.curvatures[u] == Curvature.affine
        places = frozenset(verdicts.places(node))
        sure, masked, tests = verdicts.is_sure(node), may_be_infinite(u), tuple(conditions[node])
        facts = sure, route.linear, leaf, masked, affine, places, tests
        yield Lift(node, form, *facts, priced.get(node))


def _is_term(kind: AbstractKink, u: Node, leaf: Node, space: Domain) -> bool:
    """Whether the proximal map of the kink and the leaf's set together is at hand."""
    if isinstance(kind, Abs):
        return space.box
    return kind.term is not None and space.free and u is leaf
