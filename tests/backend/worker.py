"""Solves on several devices. JAX fixes its devices at the start, so this runs in its own process.

`python worker.py OUT` uses four devices; `python worker.py OUT PORT ID` is one of two processes.
"""

import json
import math
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsaddle as js
from jaxsaddle.linalg.sparse.operators import symmetric_part

# Each exchange between two processes can wait for the scheduler, so the solves are short. Any
# number of devices takes the same steps, and the answers agree far more closely than this.
TOL = 1e-2
# Rows, columns, and whether the matrix is sparse.
SHAPES = (5, 7, True), (0, 3, True), (7, 3, False), (2, 9, False)
COLLECTIVE = re.compile(r" (all-[a-z-]+|reduce-scatter|collective-[a-z-]+)\(")


def program():
    """A QP with a dense Q and a sparse A that has a full row. No size divides by two."""
    rng, m, n = np.random.default_rng(0), 23, 53
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.8)
    A[3] = 1
    root, inside = rng.standard_normal((n, n)), A @ rng.random(n)
    Q, c = root @ root.T / n + 10 * np.eye(n), 10 * rng.standard_normal(n)
    return js.QuadraticProgram(Q, c, scipy.sparse.csr_array(A), inside - 1, inside, upper=1)


def game(x, y, A):
    return jnp.sum(x**2) / 2 + y @ (A @ x - 1) - jnp.sum(y**2) / 2


def game_data():
    return np.zeros(24), np.zeros(40), np.random.default_rng(1).standard_normal((40, 24))


def solve_game(x, y, A):
    return js.solve(game, x, y, js.sets.Ball(0.1), js.sets.Simplex(), args=(A,), tol=TOL)


def gradients(qp, x, y, A):
    """By a program's costs and matrix, and by a game's matrix, each through the point."""

    def through_program(c, values):
        sol = qp.replace(c=c, A=values).solve(1e-10, metric="diagonal")
        return jnp.sum(sol.x**3) + sol.value

    def through_game(A):
        sol = js.solve(game, x, y, Y=js.sets.Box(-0.5, 0), args=(A,), tol=1e-10)
        return jnp.sum(sol.x**3) + sol.value

    return *jax.grad(through_program, (0, 1))(qp.c, qp.A.values), jax.grad(through_game)(A)


def summary(solution):
    return dict(
        status=str(solution.status),
        value=float(solution.value),
        x=np.asarray(solution.x).tolist(),
        y=np.asarray(solution.y).tolist(),
    )


def largest_arrays(compiled):
    """The most entries in any array that a device holds, and in any that it is sent."""

    def largest(lines):
        shapes = re.findall(r"\b(?:[fsu]\d+|pred)\[([\d,]+)\]", "\n".join(lines))
        return max(math.prod(map(int, shape.split(","))) for shape in shapes)

    lines = compiled.as_text().splitlines()
    return dict(held=largest(lines), sent=largest(filter(COLLECTIVE.search, lines)))


def split(mesh, arrays):
    return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("devices")))


def whole(mesh, values):
    return jax.device_put(values, NamedSharding(mesh, PartitionSpec()))


def product_errors(mesh, shapes):
    """Products and their derivatives against NumPy's, for each way that a matrix is cut."""
    rng, errors = np.random.default_rng(2), []

    @jax.jit
    def products(lp, values, x, y):
        by_values = jax.grad(lambda v: jnp.sum(y * lp.replace(A=v).A.times(x)))(values)
        return lp.A.times(x), lp.A.transposed_times(y), by_values

    for m, n, sparse in shapes:
        A, x, y = rng.standard_normal((m, n)), rng.standard_normal(n), rng.standard_normal(m)
        lp = js.LinearProgram(x, scipy.sparse.csr_array(A) if sparse else A).shard(mesh)
        values = A.ravel() if sparse else A
        wanted = A @ x, y @ A, np.outer(y, x).reshape(values.shape)
        found = products(lp, values, x, y)
        errors += [np.abs(a - b).max(initial=0) for a, b in zip(found, wanted, strict=True)]
    Q, x = scipy.sparse.csr_array(np.eye(3) + 1), np.array([1.0, -2.0, 4.0])
    qp = js.QuadraticProgram(Q, x).shard(mesh).replace(Q=np.arange(9.0))
    found = jax.jit(lambda Q: symmetric_part(Q).times(x))(qp.Q)
    skewed = np.arange(9.0).reshape(3, 3)
    return [*map(float, errors), float(np.abs(found - (skewed + skewed.T) @ x / 2).max())]


def on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, square = jax.make_mesh((4,), ("devices",)), jax.make_mesh((2, 2), ("a", "b"))
    automatic = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    results = dict(products=product_errors(square, SHAPES) + product_errors(automatic, SHAPES[:1]))
    runs = dict(
        program=(lambda qp: qp.solve(TOL), [program().shard(square)]),
        game=(solve_game, split(mesh, game_data())),
    )
    for name, (function, arguments) in runs.items():
        compiled = jax.jit(function).lower(*arguments).compile()
        solution = compiled(*arguments)
        parts = [v.addressable_shards[0].data.size for v in (solution.x, solution.y)]
        results[name] = summary(solution) | largest_arrays(compiled) | dict(parts=parts)
    found = jax.jit(gradients)(program().shard(square), *split(mesh, game_data()))
    results["gradients"] = [np.asarray(v).tolist() for v in found]
    results["gradient_parts"] = found[-1].addressable_shards[0].data.size
    lp, costs = js.LinearProgram([1, 2], [[1, 1]], 1, 1), np.arange(8.0).reshape(4, 2)
    values = jax.jit(jax.vmap(lambda c: lp.replace(c=c).solve().value))(split(mesh, costs))
    results["batch"] = np.asarray(values).tolist()
    A = split(mesh, game_data()[2])
    results["gathered"] = largest_arrays(jax.jit(lambda A: whole(mesh, A)).lower(A).compile())
    return results


def in_two_processes(port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    mesh = jax.make_mesh((2,), ("devices",), (AxisType.Auto,))
    qp, solution = program().shard(mesh), solve_game(*split(mesh, game_data()))
    parts = [v.addressable_shards[0].data.size for v in (solution.x, solution.y)]
    with pytest.raises(ValueError, match="several processes"):
        qp.solve(time_limit=1)
    return dict(
        program=summary(qp.solve(TOL)),
        game=summary(whole(mesh, solution)) | dict(parts=parts, text=repr(solution)),
        held=sum(part.data.size for part in qp.A.values.addressable_shards),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    out, *cluster = sys.argv[1:]
    results = in_two_processes(*map(int, cluster)) if cluster else on_four_devices()
    Path(out).write_text(json.dumps(results))
