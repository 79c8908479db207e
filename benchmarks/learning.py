"""Both optimisers on the four learning examples, beside tuned descent-ascent.

    python -m benchmarks.learning [--only NAME ...] [--steps N] [--seeds N] [--recompute]

All see the same stream of batches of 64, for as many gradient calls as `js.optimizer` made. Each
peer's two learning rates are searched until no neighbouring pair is better on the mean of the
seeds, once for its last iterate and once for its average. `js.minimax` has Adam for x, whose rate
is searched likewise.
"""

import argparse
import functools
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
from benchmarks.tuning import PEERS, descent_ascent, rate, search
from examples import adversarial, auc, recall, worst_group
from examples.training import train

PAIRS = {
    "Adam": ("Adam", "Adam"),
    "Adam and SGD": ("Adam", "SGD"),
    "optimistic Adam": ("optimistic Adam", "optimistic Adam"),
}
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


def runner(example, data, make, steps, seeds):
    """From a setting to the objective, violation and calls by seed, of the mean and the last x."""

    def judge(x, calls):
        violation = jnp.maximum(example.constraint(x, data), 0) if example is recall else 0.0
        return jnp.array([example.objective(x, data), violation, calls])

    @jax.jit
    def run(setting, seed):
        opt, factor, average = make(setting)
        lagrangian = lambda *arguments: factor * example.lagrangian(*arguments)
        params = example.start(data, seed) if example is adversarial else example.start(data)
        (x, _), state = train(opt, lagrangian, params, data, steps, seed)
        mean, calls = eqx.combine(average(state)[0], x), getattr(state, "evaluations", steps)
        return jnp.stack([judge(mean, calls), judge(x, calls)])

    return functools.cache(lambda setting: np.stack([run(setting, s) for s in range(seeds)], -1))


def compare(name, steps, seeds, recompute):
    example, formulate = EXAMPLES[name]
    data = example.load()
    steps = steps // 8 if example is adversarial else steps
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
        print_row(name, method, f"{int(calls.max()):,}", *cells, f"{ours / mean:.2f}")

    def badness(result):
        return error(result[0]).mean() + 100 * max(result[1].max() - ALLOWED_VIOLATION, 0)

    X, Y = example.X, example.Y
    make = lambda factor: (js.optimizer(X, Y), factor, lambda _: (None, None))
    ours = runner(example, data, make, steps, seeds)
    reference, calls = error(ours(1.0)[1, 0]).mean(), int(ours(1.0)[1, 2].max())
    for factor in SCALES:
        title = "js.optimizer" if factor == 1 else f"js.optimizer, L × {factor:g}"
        report(title, *ours(float(factor))[1], reference)

    make = lambda e: (js.minimax(optax.adam(rate(e[0])), X, Y), 1, js.averaged)
    one = runner(example, data, make, calls, seeds)
    best = search(lambda e: badness(one(e)[0]), [(-6,), (-4,)])
    report(f"js.minimax at {rate(best[0]):.0e}, averaged", *one(best)[0], reference)

    for title, (down, up) in PAIRS.items():

        def make(e, down=PEERS[down], up=PEERS[up]):
            return descent_ascent(down(rate(e[0])), up(rate(e[1])), Y), 1, lambda state: state.mean

        theirs = runner(example, data, make, calls, seeds)
        for i, kind in enumerate((", averaged", "")):
            starts = itertools.product((-6, -4), (-6, -2))
            best = search(lambda e, i=i, theirs=theirs: badness(theirs(e)[i]), starts)
            rates = "{:.0e} and {:.0e}".format(*map(rate, best))
            report(f"{title} at {rates}{kind}", *theirs(best)[i], reference)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    parser.add_argument(
        "--steps", type=int, default=2000, help="our updates; an eighth for the MLP"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--recompute", action="store_true", help="use no recorded optimum")
    options = parser.parse_args()
    print("The error is relative to CVXPY's optimum; for the MLP it is the loss under attack.")
    columns = (
        "gradient calls",
        "mean error",
        "worst error",
        "worst violation",
        "first / this",
    )
    print_header("example", "method", *columns)
    began = time.perf_counter()
    for name in options.only:
        compare(name, options.steps, options.seeds, options.recompute)
    print(f"\n{options.seeds} seeds, float32, {time.perf_counter() - began:.0f} s in all.")


if __name__ == "__main__":
    main()
