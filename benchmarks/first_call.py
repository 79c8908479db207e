"""The first call on a 3×3 game beside that of Optimistix's BFGS, each in new processes.

Each figure is the least of several rounds.   Usage: python -m benchmarks.first_call [--seconds 30]
"""

import argparse
import subprocess
import sys
import time

from .common import print_header, print_row

SCRIPT = """
import time, jax, jax.numpy as jnp, {module}
A, start = jnp.array([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]]), jnp.ones(3) / 3
jax.block_until_ready(A @ start)
cpu, wall = time.process_time(), time.perf_counter()
jax.block_until_ready({call})
print(time.process_time() - cpu, time.perf_counter() - wall)
"""
CALLS = {
    "jaxsaddle": "jaxsaddle.solve("
    "lambda x, y: x @ A @ y, start, start, jaxsaddle.sets.Simplex(), jaxsaddle.sets.Simplex())",
    "optimistix": "optimistix.minimise("
    "lambda x, _: jnp.sum((A @ x - 1) ** 2) + x @ x, optimistix.BFGS(1e-5, 1e-5), start)",
}


def first_call(module):
    script = SCRIPT.format(module=module, call=CALLS[module])
    return tuple(map(float, subprocess.check_output([sys.executable, "-c", script]).split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="no round starts after these")
    end, runs = time.perf_counter() + parser.parse_args().seconds, []
    while not runs or time.perf_counter() < end:
        runs.append([first_call(module) for module in CALLS])
    ours, peer = ([min(run[side][k] for run in runs) for k in (0, 1)] for side in (0, 1))
    print_header("seconds", *CALLS, "ratio")
    for name, a, b in zip(("CPU", "wall"), ours, peer, strict=True):
        print_row(name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.1f}")


if __name__ == "__main__":
    main()
