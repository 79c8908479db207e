"""What a gradient through a solve costs in time and memory, and a batch of QPs beside its peers.

python -m benchmarks.derivatives [--only cost memory batch] [--problems NAME ...] [--batch N]
"""

import argparse
import functools
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js

from .common import data_folder, print_header, print_row, timed, warm_timed
from .saddle_problems import problems

# Names that are not in saddle_problems are Netlib LPs.
PROBLEMS = ["game", "robust_raw", "quadratic", "denoise", "stocfor2"]
VARIABLES, EQUATIONS, INEQUALITIES, TOL = 100, 10, 50, 1e-6


@functools.cache
def family(name):
    """A solve as a function of a linear term in x and one in y, and the size of x and of y."""
    saddle = problems().get(name)
    if saddle is not None:

        def L(x, y, tilt):
            return saddle.L(x, y) + tilt[0] @ x + tilt[1] @ y

        def solve(tilt, tol, max_steps):
            return js.solve(L, *saddle[1:5], args=(tilt,), tol=tol, max_steps=max_steps)

        return solve, (saddle.x0.size, saddle.y0.size)

    lp = js.read_mps(data_folder() / "netlib" / f"{name}.mps.gz")

    def solve(tilt, tol, max_steps):
        rows = dict(row_lower=lp.row_lower + tilt[1], row_upper=lp.row_upper + tilt[1])
        return lp.replace(c=lp.c + tilt[0], **rows).solve(tol, max_steps)

    return solve, lp.A.shape[::-1]


@functools.cache
def compiled(name, of):
    """`(tol, max_steps) ↦ (result, steps)` for the solve, or for a gradient through it."""
    solve, sizes = family(name)
    tilt = tuple(map(jnp.zeros, sizes))
    weights = np.random.default_rng(0).standard_normal(sizes[0])

    def output(*arguments):
        solution = solve(*arguments)
        return solution.value if of == "value" else weights @ solution.x, solution.steps

    return functools.partial(jax.jit(jax.grad(output, has_aux=True) if of else output), tilt)


def require_finite(result, name):
    if not all(np.isfinite(v).all() for v in jax.tree.leaves(result)):
        raise SystemExit(f"{name}: the solve or its derivative failed")


def cost(names):
    print_header("problem", "steps", "solve, ms", "gradient of the value", "gradient through x")
    for name in names:
        calls = [
            functools.partial(compiled(name, of), 1e-8, 100_000) for of in (None, "value", "x")
        ]
        results = [call() for call in calls]
        require_finite(results, name)
        # In turns, so that a slow spell of the machine falls on all three.
        solve, value, point = np.min([[timed(call)[1] for call in calls] for _ in range(5)], 0)
        ratios = (f"{seconds / solve:.2f} solves" for seconds in (value, point))
        print_row(name, f"{results[0][1]:,}", f"{1e3 * solve:.1f}", *ratios)


def memory():
    """The gradient through x on the matrix game, with `tol=0` to use up the steps."""
    gradient = compiled("game", "x")
    print_header("steps taken", "buffers of the program, kB", "peak of the process, MB")
    for budget in 100, 100_000:
        steps = int(gradient(0.0, budget)[1])
        program = gradient.func.lower(*gradient.args, 0.0, budget).compile()
        buffers = program.memory_analysis().temp_size_in_bytes
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print_row(f"{steps:,}", f"{buffers / 1e3:,.0f}", f"{peak / 1e6:,.0f}")


def random_programs(count):
    """min ½xᵀQx + cᵀx with Ax = b and Gx ≤ h, built round known answers. Half of G's rows bind.

    Also returns weights w, the answers x, and the gradient of wᵀx by c.
    """
    normal, n = np.random.default_rng(0).standard_normal, VARIABLES
    root = normal((count, n, n)) / n**0.5
    Q = root @ root.mT + 0.01 * np.eye(n)
    rows, binding = normal((count, EQUATIONS + INEQUALITIES, n)), EQUATIONS + INEQUALITIES // 2
    x, w, B = normal((count, n)), normal((count, n)), rows[:, :binding]
    margin = 0.01 + np.abs(normal(rows.shape[:2]))
    sides = np.einsum("bij,bj->bi", rows, x) + margin * (np.arange(rows.shape[1]) >= binding)
    c = -np.einsum("bij,bj->bi", Q, x) - np.einsum("bij,bi->bj", B, margin[:, :binding] / n**0.5)
    kkt = np.block([[Q, B.mT], [B, np.zeros((count, binding, binding))]])
    gradient = -np.linalg.solve(kkt, np.pad(w, [(0, 0), (0, binding)])[..., None])[:, :n, 0]
    (A, G), (b, h) = np.split(rows, [EQUATIONS], 1), np.split(sides, [EQUATIONS], 1)
    return tuple(map(jnp.asarray, (Q, c, A, b, G, h))), w, x, gradient


def ours(Q, c, A, b, G, h):
    lower, upper = jnp.append(b, jnp.full_like(h, -jnp.inf)), jnp.append(b, h)
    return js.QuadraticProgram(Q, c, jnp.vstack([A, G]), lower, upper, -np.inf).solve(TOL).x


def cvxpy_layer():
    """It takes a batch, cannot be compiled, and needs a factor of Q in place of Q."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    n, x = VARIABLES, cp.Variable(VARIABLES)
    shapes = (n, n), n, (EQUATIONS, n), EQUATIONS, (INEQUALITIES, n), INEQUALITIES
    root, c, A, b, G, h = parameters = [cp.Parameter(shape) for shape in shapes]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(root @ x) / 2 + c @ x), [A @ x == b, G @ x <= h]
    )
    layer = CvxpyLayer(problem, parameters, [x])
    # On these programs the default mode, LSQR, is slower and its gradients are far off.
    return lambda *data: layer(*data, solver_args={"eps": TOL, "mode": "dense"})[0]


def batch(count, peers):
    data, w, answers, exact = random_programs(count)

    def backward(layer):
        def run(data):
            x, pullback = jax.vjp(layer, *data)
            return x, pullback(w)

        return run

    def contenders():
        yield "jaxsaddle", jax.jit(backward(jax.vmap(ours))), data
        if "qpax" in peers:
            import qpax

            # Its derivative is that of a smoothed program; the default smoothing is 1e-3.
            layer = functools.partial(qpax.solve_qp_primal, solver_tol=TOL, target_kappa=TOL)
            yield "qpax", jax.jit(backward(jax.vmap(layer))), data
        if "cvxpylayers" in peers:
            yield (
                "cvxpylayers",
                backward(cvxpy_layer()),
                (jnp.linalg.cholesky(data[0]).mT, *data[1:]),
            )

    def error(found, true):
        errors = np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)
        return f"{np.median(errors):.0e} / {errors.max():.0e}"

    print_header(
        f"{count} QPs, forward and backward",
        "seconds",
        "over ours",
        "compile, s",
        "error of x, median / worst",
        "error of the gradient by c",
    )
    ours_seconds = None
    for name, run, given in contenders():
        (x, gradients), first, seconds = warm_timed(functools.partial(run, given), budget=3.0)
        ours_seconds = ours_seconds or seconds
        times = f"{seconds:.2f}", f"{seconds / ours_seconds:.1f}", f"{max(first - seconds, 0):.1f}"
        print_row(name, *times, error(x, answers), error(gradients[1], exact))


def main():
    parts, peers = ["memory", "cost", "batch"], ["qpax", "cvxpylayers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, help="for the table of costs")
    parser.add_argument("--batch", type=int, default=256, help="the number of QPs")
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "memory" in options.only:
        memory()
    if "cost" in options.only:
        cost(options.problems)
    if "batch" in options.only:
        batch(options.batch, options.peers)


if __name__ == "__main__":
    main()
