"""A batch of small QPs, forward and backward, beside qpax and cvxpylayers.

The programs are built round known answers, and the exact gradient comes from their KKT equations.
Each solver tightens its tolerance until the relative errors of x and of the gradient are 1e-6 in
the median and 1e-3 at worst. One that never gets there is shown at its most accurate setting.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .capped import Capped, Stopped
from .common import print_header, print_row, timed

MEDIAN, WORST = 1e-6, 1e-3
TOLERANCES = [10.0**-k for k in range(4, 13)]


def random_programs(count, n):
    """min ½xᵀQx + cᵀx with n/10 rows Ax = b and n/2 rows Gx ≤ h, of which half bind.

    Also returns weights w, the answers x, and the gradient of wᵀx by c.
    """
    normal, equations, inequalities = np.random.default_rng(0).standard_normal, -(-n // 10), n // 2
    root = normal((count, n, n)) / n**0.5
    Q = root @ root.mT + 0.01 * np.eye(n)
    rows, binding = normal((count, equations + inequalities, n)), equations + inequalities // 2
    x, w, B = normal((count, n)), normal((count, n)), rows[:, :binding]
    margin = 0.01 + np.abs(normal(rows.shape[:2]))
    sides = np.einsum("bij,bj->bi", rows, x) + margin * (np.arange(rows.shape[1]) >= binding)
    c = -np.einsum("bij,bj->bi", Q, x) - np.einsum("bij,bi->bj", B, margin[:, :binding] / n**0.5)
    kkt = np.block([[Q, B.mT], [B, np.zeros((count, binding, binding))]])
    gradient = -np.linalg.solve(kkt, np.pad(w, [(0, 0), (0, binding)])[..., None])[:, :n, 0]
    (A, G), (b, h) = np.split(rows, [equations], 1), np.split(sides, [equations], 1)
    return tuple(map(jnp.asarray, (Q, c, A, b, G, h))), w, x, gradient


def program(tol, Q, c, A, b, G, h, **options):
    lower, upper = jnp.append(b, jnp.full_like(h, -jnp.inf)), jnp.append(b, h)
    qp = js.QuadraticProgram(Q, c, jnp.vstack([A, G]), lower, upper, -np.inf)
    return qp.solve(tol, **options).x


def function(tol, Q, c, A, b, G, h):
    f = lambda x: x @ Q @ x / 2 + c @ x
    return js.minimize(f, jnp.zeros_like(c), lambda x: G @ x - h, lambda x: A @ x - b, tol=tol).x


def qpax_layer(backend, tol, *data):
    """Its derivative is that of a program smoothed by κ, which falls with the tolerance."""
    import qpax

    options = dict(solver_tol=tol, target_kappa=tol, max_iter=60)
    return qpax.solve_qp_primal(*data, backend=backend, **options)


def backward(layer, tol, data, w):
    x, pullback = jax.vjp(functools.partial(layer, tol), *data)
    return x, pullback(w)


def compiled(solve, data):
    return jax.jit(functools.partial(backward, jax.vmap(solve, (None, *[0] * 6)))), data


def cvxpy_layer(data, back_end, **settings):
    """It takes a batch. diffcp is given a factor of Q in place of Q."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    Q = cp.Parameter(data[0].shape[1:], PSD=back_end != "DIFFCP")
    c, A, b, G, h = others = [cp.Parameter(array.shape[1:]) for array in data[1:]]
    x = cp.Variable(c.shape)
    square = cp.sum_squares(Q @ x) if back_end == "DIFFCP" else cp.quad_form(x, Q)
    problem = cp.Problem(cp.Minimize(square / 2 + c @ x), [A @ x == b, G @ x <= h])
    return CvxpyLayer(problem, [Q, *others], [x], back_end, solver_args=settings)


def diffcp(data):
    """It cannot be compiled. Its default mode, LSQR, is slower here and its gradients are off."""
    layer = cvxpy_layer(data, "DIFFCP", mode="dense")
    solve = lambda tol, *data: layer(*data, solver_args={"eps": tol})[0]
    return functools.partial(backward, solve), (jnp.linalg.cholesky(data[0]).mT, *data[1:])


def moreau(method, data):
    """The default back end of cvxpylayers. It reads its tolerances when the layer is made."""

    @functools.cache
    def made(tol):
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
        layer = cvxpy_layer(data, "MOREAU", solver=method, ipm_settings=tolerances)
        return jax.jit(functools.partial(backward, lambda _, *data: layer(*data)[0], tol))

    return lambda tol, data, w: made(tol)(data, w), data


# Each takes the data, and returns `(tol, data, w) ↦ (x, gradients)` and the data that it wants.
SOLVERS = {
    "jaxsaddle": functools.partial(compiled, program),
    "jaxsaddle-function": functools.partial(compiled, function),
    "qpax": functools.partial(compiled, functools.partial(qpax_layer, "e")),
    "qpax-implicit": functools.partial(compiled, functools.partial(qpax_layer, "i")),
    "cvxpylayers": functools.partial(moreau, "active_set"),
    "cvxpylayers-ipm": functools.partial(moreau, "ipm"),
    "cvxpylayers-diffcp": diffcp,
}


def errors(found, true):
    relative = np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)
    relative = np.nan_to_num(relative, nan=np.inf)
    return np.median(relative), relative.max()


def best_setting(run, data, w, answers, exact):
    """The tolerance, whether it passed, the errors, warm seconds and those of compiling."""
    tried = []
    for tol in TOLERANCES:
        (x, gradients), seconds = timed(functools.partial(run, tol, data, w))
        found = np.array([errors(x, answers), errors(gradients[1], exact)])
        tried.append((tuple((found / [MEDIAN, WORST]).max(0)), tol, found, seconds))
        if passed := max(tried[-1][0]) <= 1:
            break
    _, tol, found, seconds = tried[-1] if passed else min(tried, key=lambda t: (max(t[0]), t[0]))
    warm = lambda tol: timed(functools.partial(run, tol, data, w))[1]
    first, seconds = tried[0][3], seconds if len(tried) > 1 else warm(tol)
    compiling = max(first - (warm(TOLERANCES[0]) if seconds < 5 else seconds), 0)
    for _ in range(3 if seconds < 2 else 0):
        seconds = min(seconds, warm(tol))
    return tol, passed, found, seconds, compiling


class Trial:
    """One solver on one batch, in a process of its own: a peer can hang, or fill the memory."""

    def __init__(self, name, count, n):
        jax.config.update("jax_enable_x64", True)
        data, *known = random_programs(count, n)
        self.best = lambda: best_setting(*SOLVERS[name](data), *known)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of QPs")
    parser.add_argument("--variables", nargs="+", type=int, default=[20, 100])
    default = [name for name in SOLVERS if name != "jaxsaddle-function"]
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=default)
    parser.add_argument("--limit", type=float, default=120, help="the most seconds for a row")
    parser.add_argument("--memory", type=float, default=12, help="the most gigabytes")
    options = parser.parse_args()
    print_header(
        *("variables", "solver", "tol", "seconds", f"over {options.solvers[0]}", "compile, s"),
        *("error of x, median / worst", "error of the gradient by c"),
    )
    for n in options.variables:
        ours = None
        for name in options.solvers:
            try:
                with Capped("batch.Trial", (name, options.count, n), options.memory) as trial:
                    best = trial.call("best", seconds=options.limit)
            except Stopped as stop:
                print_row(n, name, f"stopped: {stop}", *[""] * 5)
                continue
            tol, passed, found, seconds, compiling = best
            ours = ours or seconds
            print_row(
                *(n, name, f"{tol:.0e}" + ("" if passed else " (not accurate)"), f"{seconds:.3f}"),
                *(f"{seconds / ours:.1f}", f"{compiling:.1f}"),
                *("{:.0e} / {:.0e}".format(*pair) for pair in found),
            )


if __name__ == "__main__":
    main()
