"""Thousands of small random problems with planted answers, in odd units, from cold starts.

A saddle point is drawn first, with normal vectors of the sets there, and the linear terms of L are
chosen to fit. Rows are doubled, mirrored and made degenerate. Then L, each constraint and each
variable (or the block, if its set has one scale) gets a unit from 1e-6 to 1e6. An answer is judged
in the first units, by its value and by the optimality conditions, those of x relative to 1 + |y|.

Usage: python -m benchmarks.campaign [--count N] [--dtype float32] [FAMILY ...]
"""

import argparse
import collections
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import jaxsaddle as js
from jaxsaddle import sets as S

from .common import print_header, print_row

N, M = 9, 7
# An answer counts as right if its value and its residual are this near, beside data of order one.
RIGHT = {"float64": 1e-5, "float32": 5e-3}
FALSE_CLAIMS = "wrong", "diverged", "nonconvex", "infeasible", "nonfinite"


class Family(NamedTuple):
    """`space(u, k, G)` is X for variables in the units u and L in the unit k. G is random."""

    space: Callable
    shape: tuple = (N,)
    each: bool = False  # whether each variable has a unit of its own
    rows: Any = S.NonNegative()
    edge: str | None = None  # a term of L that is undefined outside X


def _box(u, k, G):
    return S.Box(np.where(G[0] > 0.7, -np.inf, -u), np.where(G[1] > 0, np.inf, 2 * u))


def _polyhedron(u, k, G):
    return S.Polyhedron(G[:3] / u, abs(G[3, :3]), G[4:5] / u, np.zeros(1), -u, 3 * u)


def _shrink(v, step, weight):
    return v / (1 + weight * step)


def _ridge(v, weight):
    return weight * v @ v / 2


FAMILIES = {
    "Free": Family(lambda u, k, G: None, each=True),
    "Box": Family(_box, each=True),
    "equalities": Family(_box, each=True, rows=None),
    "game": Family(lambda u, k, G: S.Simplex(u[0]), rows=S.Simplex()),
    "NonNegative": Family(lambda u, k, G: S.NonNegative(), each=True),
    "Simplex": Family(lambda u, k, G: S.Simplex(3 * u[0])),
    "CappedSimplex": Family(lambda u, k, G: S.CappedSimplex(u[0], 3 * u[0])),
    "BoxHyperplane": Family(lambda u, k, G: S.BoxHyperplane(-u, u, G[0] / u, 0.0), each=True),
    "HalfSpace": Family(lambda u, k, G: S.HalfSpace(G[0] / u, -1.0), each=True),
    "Affine": Family(lambda u, k, G: S.Affine(G[:3] / u, G[3, :3]), each=True),
    "Polyhedron": Family(_polyhedron, each=True),
    "Ball": Family(lambda u, k, G: S.Ball(2 * u[0])),
    "L1Ball": Family(lambda u, k, G: S.L1Ball(3 * u[0])),
    "SecondOrderCone": Family(lambda u, k, G: S.SecondOrderCone(), (3, 3)),
    "PSDCone": Family(lambda u, k, G: S.PSDCone(), (3, 3)),
    "Spectraplex": Family(lambda u, k, G: S.Spectraplex(2 * u[0]), (3, 3)),
    "L1": Family(lambda u, k, G: S.L1(0.7 * k / u), each=True),
    "GroupL2": Family(lambda u, k, G: S.GroupL2(1.5 * k / u[0]), (3, 3)),
    "NuclearNorm": Family(lambda u, k, G: S.NuclearNorm(k / u[0]), (3, 3)),
    "Entropy": Family(lambda u, k, G: S.Entropy(0.3 * k / u[0], u[0])),
    "Projection": Family(lambda u, k, G: S.Projection(jnp.minimum, u[0])),
    "Prox": Family(lambda u, k, G: S.Prox(_shrink, _ridge, k / u[0] ** 2)),
    "x log x": Family(lambda u, k, G: S.NonNegative(), each=True, edge="entropy"),
    "x log x, Simplex": Family(lambda u, k, G: S.Simplex(u[0]), edge="entropy"),
    "log det": Family(lambda u, k, G: S.PSDCone(), (3, 3), edge="log det"),
}
EDGES = {
    None: lambda x: 0.0,
    "entropy": lambda x: 0.05 * xlogy(x, x).sum(),
    "log det": lambda x: -0.1 * jnp.linalg.slogdet(x)[1],
}


def lagrangian(x, y, edge, Q, c, A, b, unit, scale):
    v = x.ravel()
    return v @ (Q @ v / 2 + c) + y @ (A @ v - b) + scale * EDGES[edge](x / unit)


_project = jax.jit(lambda space, v, step=1.0: v if space is None else space.project(v, step))
_gradient = jax.jit(jax.value_and_grad(lagrangian, (0, 1)), static_argnums=2)


def _plant(rng, family, X):
    """A point of X, and a normal vector or subgradient there."""
    if family.edge == "entropy":
        x = np.exp(rng.normal(size=N) - 30 * rng.random(N) * (rng.random(N) < 0.4))
        return (x / x.sum() if isinstance(X, S.Simplex) else x), np.zeros(N)
    if family.edge == "log det":
        basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        K = basis * 10 ** rng.uniform(-2, 0.5, 3) @ basis.T
        return (K + K.T) / 2, np.zeros((3, 3))
    v = 1.5 * rng.normal(size=family.shape)
    x = np.asarray(_project(X, v))
    return x, v - x


def draw(name, seed):
    """The arguments of `solve`, and a function that gives the error of a solution."""
    family, rng = FAMILIES[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    G, shape = rng.normal(size=(5, N)), family.shape
    X, Y = family.space(np.ones(N), 1.0, G), family.rows
    (x, normal), v = _plant(rng, family, X), rng.normal(size=M)
    A = rng.integers(-4, 5, (M, N)) * (rng.random((M, N)) < rng.uniform(0.3, 1)) / 2
    if isinstance(Y, S.NonNegative):
        v[rng.random(M) < 0.2] = 0  # Rows that bind with no multiplier.
    if seed % 3 and not isinstance(Y, S.Simplex):  # One row twice, or an equality as two rows.
        sign = 1 if seed % 3 == 1 else -1
        A[1], v[:2] = sign * A[0], abs(v[:2])
    y = np.asarray(_project(Y, v))
    root = rng.normal(size=(rng.choice([0, 0, 3, N]), N)) / 2
    Q = root.T @ root
    slope = _gradient(x, y, family.edge, Q, np.zeros(N), A, np.zeros(M), 1.0, 1.0)[1]
    data = family.edge, Q, -np.ravel(slope[0] + normal), A, slope[1] - (v - y), 1.0, 1.0
    term = lambda x: 0 if X is None else X.value(x)
    answer, optimum = x, _gradient(x, y, *data)[0] + term(x)

    unit = lambda *size: 2.0 ** rng.integers(-20, 21, size)
    k, u = unit(), unit(N) if family.each else np.full(N, unit())
    w = np.ones(M) if isinstance(Y, S.Simplex) else k / unit(M)
    _, Q, c, A, b, *_ = data
    args = k * Q / np.outer(u, u), k * c / u, k * A / np.outer(w, u), k * np.asarray(b) / w
    start = {None: np.zeros(shape), "entropy": u / N, "log det": u[0] * np.eye(3)}[family.edge]
    problem = start, np.zeros(M), family.space(u, k, G), Y, (*args, u.reshape(shape), k)

    def error(solution):
        x, y = np.asarray(solution.x, float) / u.reshape(shape), np.asarray(solution.y, float) / w
        gx, gy = _gradient(x, y, *data)[1]
        step = 1 / (1 + abs(y).max())
        left = np.r_[np.ravel(x - _project(X, x - step * gx, step)), y - _project(Y, y + gy)]
        if family.edge:  # The gradient is too steep to judge by, but x is unique.
            left[:N] = np.ravel(x - answer)
        value = float(solution.value) / k
        if isinstance(X, S.Entropy):  # Its unit adds a constant.
            value -= X.weight * np.log(u[0])
        return max(abs(left).max(), abs(value - optimum) / (1 + abs(optimum)))

    return problem, error


def outcome(name, seed, dtype, **options):
    """ "solved", "wrong" or the status, and the solution."""
    (x0, y0, X, Y, args), error = draw(name, seed)
    x0, y0, args = jax.tree.map(lambda a: np.asarray(a, dtype), (x0, y0, args))
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        sol = js.solve(lagrangian, x0, y0, X, Y, (FAMILIES[name].edge, *args), **options)
    if not sol.success:
        return str(sol.status), sol
    return ("solved" if error(sol) <= RIGHT[dtype] else "wrong"), sol


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--count", type=int, default=100, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--dtype", choices=list(RIGHT), default="float64")
    parser.add_argument("--max-steps", type=int, default=100_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("family", "solved", "median steps", "most steps", "failures (seed)")
    total = collections.Counter()
    for name in options.families:
        seeds = range(options.first, options.first + options.count)
        results = {s: outcome(name, s, options.dtype, max_steps=options.max_steps) for s in seeds}
        failures = [f"{word} ({seed})" for seed, (word, _) in results.items() if word != "solved"]
        steps = [int(sol.steps) for _, sol in results.values()]
        total.update(word for word, _ in results.values())
        cells = len(steps) - len(failures), int(np.median(steps)), max(steps), ", ".join(failures)
        print_row(name, *cells)
    print(f"\n{dict(total)}; false claims: {sum(total[word] for word in FALSE_CLAIMS)}")


if __name__ == "__main__":
    main()
