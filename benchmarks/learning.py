"""`js.optimizer` on the four learning examples, beside Adam and optimistic Adam.

    python -m benchmarks.learning [--only NAME ...] [--steps N] [--seeds N] [--recompute]

The peers do projected descent-ascent on the same stream of batches of 64, for as many gradient
calls as ours made. Each gets a grid of three learning rates for x times three for y, and is shown
at the point that is best on the mean of the seeds, by its last iterate and by a mean of its
iterates that is weighted like ours.
"""

import argparse
import itertools
import time

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.common import print_header, print_row
from examples import adversarial, auc, recall, worst_group
from examples.training import train
from jaxsaddle.learning.step import RECENCY

PEERS = {"Adam": optax.adam, "optimistic Adam": optax.optimistic_adam_v2}
GRID = np.array(list(itertools.product([1e-4, 1e-3, 1e-2], [1e-4, 1e-3, 1e-2])), np.float32)
SCALES = np.array([1, 1e3, 1e-3], np.float32)
ALLOWED_VIOLATION = 1e-2
# CVXPY's optima that are slow to find; --recompute finds them again.
RECORDED = {"worst_group": 0.7737939}


def exact_worst_group(features, labels, groups):
    W = cp.Variable((features.shape[1], groups.shape[1]))
    scores = cp.Variable(groups.shape)
    losses = cp.log_sum_exp(scores, axis=1) - scores[np.arange(len(labels)), labels]
    worst = cp.max(groups.T @ losses) / len(labels)
    return worst + worst_group.RIDGE * cp.sum_squares(W), [scores == features @ W]


def exact_recall(features, signs, malignant):
    w = cp.Variable(features.shape[1])
    losses = cp.logistic(-cp.multiply(signs, features @ w)) / len(signs)
    return cp.sum(losses) + recall.RIDGE * cp.sum_squares(w), [malignant @ losses <= recall.BOUND]


def exact_auc(features, positive, negative):
    """The mean over pairs is the two variances plus the squared shortfall of the margin."""
    w, classes = cp.Variable(features.shape[1]), (features[positive > 0], features[negative > 0])
    spread = sum(cp.sum_squares((c - c.mean(0)) @ w) / len(c) for c in classes)
    margin = (classes[0].mean(0) - classes[1].mean(0)) @ w
    return spread + cp.square(1 - margin) + auc.RIDGE * cp.sum_squares(w), []


EXAMPLES = {
    "worst_group": (worst_group, exact_worst_group),
    "recall": (recall, exact_recall),
    "auc": (auc, exact_auc),
    "adversarial": (adversarial, None),
}


def optimum(formulate, data):
    objective, constraints = formulate(*data)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7)
    if problem.status != cp.OPTIMAL:
        raise SystemExit(f"CVXPY ended with the status {problem.status}")
    return problem.value


def descent_ascent(peer, rates, Y):
    """A peer for each player, with y's gradient turned and y projected on its set."""
    down, up = peer(rates[0]), peer(rates[1])

    def update(grads, state, params, value_fn):
        dx, state_x = down.update(grads[0], state[0])
        dy, state_y = up.update(-grads[1], state[1])
        dy = dy if Y is None else Y.project(params[1] + dy) - params[1]
        count = state[3] + 1
        mean = optax.incremental_update(params[0], state[2], (RECENCY + 1) / (RECENCY + count))
        return (dx, dy), (state_x, state_y, mean, count)

    def init(params):
        return down.init(params[0]), up.init(params[1]), params[0], jnp.zeros(())

    return optax.GradientTransformationExtraArgs(init, update)


def outcomes(example, data, make, settings, steps, seeds):
    """Objectives, violations and gradient calls by setting and seed; for a peer, two sets."""

    def judge(x):
        violation = jnp.maximum(example.constraint(x, data), 0) if example is recall else 0.0
        return example.objective(x, data), violation

    def run(setting, seed):
        opt, factor = make(setting)
        lagrangian = lambda *arguments: factor * example.lagrangian(*arguments)
        params = example.start(data, seed) if example is adversarial else example.start(data)
        (x, _), state = train(opt, lagrangian, params, data, steps, seed)
        if hasattr(state, "evaluations"):
            return *judge(x), state.evaluations
        return *judge(x), steps, *judge(eqx.combine(state[2], x)), steps

    together = jax.jit(jax.vmap(run, (0, None)))
    return [
        np.stack(v, 1) for v in zip(*(together(settings, s) for s in range(seeds)), strict=True)
    ]


def compare(name, steps, seeds, recompute):
    example, formulate = EXAMPLES[name]
    data = example.load()
    steps = steps // 8 if example is adversarial else steps
    grid = GRID * np.float32([1, 10 if example is adversarial else 1])
    exact = None if recompute else RECORDED.get(name)
    if formulate and exact is None:
        exact = optimum(formulate, data)

    def error(objective):
        return objective if exact is None else np.abs(objective / exact - 1)

    def report(method, objective, violation, calls, ours):
        form = ".4f" if exact is None else ".3%"
        mean, worst = error(objective).mean(), error(objective).max()
        cells = (
            f"{mean:{form}}",
            f"{worst:{form}}",
            f"{violation.max():.0e}" if violation.any() else "0",
        )
        print_row(name, method, f"{calls.max():,}", *cells, f"{ours / mean:.2f}")

    ours = lambda factor: (js.optimizer(example.X, example.Y), factor)
    results = outcomes(example, data, ours, SCALES, steps, seeds)
    reference, calls = error(results[0][0]).mean(), int(results[2][0].max())
    for factor, *result in zip(SCALES, *results, strict=True):
        report("jaxsaddle" if factor == 1 else f"jaxsaddle, L × {factor:g}", *result, reference)
    for title, peer in PEERS.items():
        theirs = lambda rates, peer=peer: (descent_ascent(peer, rates, example.Y), 1)
        both = outcomes(example, data, theirs, grid, calls, seeds)
        for kind, results in (("", both[:3]), (", averaged", both[3:])):
            allowed = results[1].max(1) <= max(ALLOWED_VIOLATION, results[1].max(1).min())
            best = np.nanargmin(np.where(allowed, error(results[0]).mean(1), np.inf))
            rates = "{:.0e} and {:.0e}".format(*grid[best])
            report(f"{title} at {rates}{kind}", *(v[best] for v in results), reference)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    parser.add_argument(
        "--steps", type=int, default=2000, help="our updates; an eighth for the MLP"
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--recompute", action="store_true", help="use no recorded optimum")
    options = parser.parse_args()
    print("The error is relative to CVXPY's optimum; for the MLP it is the loss under attack.")
    columns = "gradient calls", "mean error", "worst error", "worst violation", "ours / this"
    print_header("example", "method", *columns)
    began = time.perf_counter()
    for name in options.only:
        compare(name, options.steps, options.seeds, options.recompute)
    print(f"\n{options.seeds} seeds, float32, {time.perf_counter() - began:.0f} s in all.")


if __name__ == "__main__":
    main()
