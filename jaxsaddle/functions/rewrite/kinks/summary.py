"""A plan in words."""

import math

from ...._util import tree
from ...._util.checks import is_traced
from ....core.problem import Point
from ...problem import Lagrangian
from .domain import bounded
from .forms import Added
from .interior import entered
from .plan import Lift, Plan, make_plan
from .start import prepare
from .verdicts import describe


def report(problem: Lagrangian, start: Point) -> str:
    """What is done to each kink for this data. It is planned anew, so the lines are these."""
    if is_traced(problem, start):
        raise ValueError("`explain` needs the numbers, so it cannot work under jit, vmap or grad")
    plan = make_plan(problem, start)
    start = entered(problem, plan, start)
    problem, plan, edges = bounded(problem, start, plan, make_plan)
    rewritten, left = [], [text for text, _ in plan.left]
    if plan.lifts:
        sound, _, added, *_ = prepare(plan, problem.function, Point(problem.X, problem.Y), start)
        for lift, flag in zip(plan.lifts, sound, strict=True):
            if flag is None or flag:
                rewritten.append(f"{describe(lift.node)}: {_form(plan, lift, added)}")
            else:
                left.append(lift.objection)
    named = lambda found: [describe(v.node, v.name) for v in found]
    sections = {
        "Rewritten": rewritten,
        "Smooth as written": plan.smooth,
        "Left as written": left,
        "Poles, kept on the side of the start": named(v for v in plan.poles if v.guard is None),
        "Guards, taken for edges": named(v for v in plan.poles if v.guard is not None),
        "Edges, made bounds of the variable": named(edges),
    }
    paragraphs = [
        "\n  ".join([f"{title}:", *dict.fromkeys(lines)])
        for title, lines in sections.items()
        if lines
    ]
    return "\n".join(paragraphs) or "No kinks were found, so L is solved as written."


def _form(plan: Plan, lift: Lift, added: Added) -> str:
    player, other = ("x", "y") if lift.form.player == "x" else ("y", "x")
    if lift.form.name == "term":
        return f"a term of {player.upper()}, with its proximal map"
    p, s = added.of(plan, lift)
    own, others = tree.size(p), s.size
    if lift.price and lift.form.kind.in_cone:
        others = lift.form.kind.in_cone(s).size - math.prod(lift.node.shape)
    count = lambda n: f"{n:,} variable{'s' * (n != 1)}"
    gains = f"{player} gains {count(own)} and " * bool(own) + f"{other} gains {count(others)}"
    return f"{lift.form.name} form, in which {gains}"
