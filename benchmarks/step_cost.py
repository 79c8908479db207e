"""What a step costs beside its gradient calls, and how both grow with the data, in eight families.

A step is timed as `--steps` steps less none, so it includes its share of reviews and restarts.
The gradient is that of L as it is written, by both players, called in a compiled loop. Memory is
the peak of a process during a warm call, above what it held before, plus the data.
"""

import argparse
import ctypes
import gc
import itertools
from pathlib import Path

import jax
import optax

import jaxsaddle as js

from .capped import Capped, Stopped, memory
from .common import geometric_mean, print_header, print_row, warm_timed
from .contest import Ours, figure
from .families import FAMILIES

M_MMAP_THRESHOLD = -3


def peak_during(function):
    """The most bytes that a warm call adds to the process. Needs Linux and glibc."""
    jax.block_until_ready(function())
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = memory()
    jax.block_until_ready(function())
    return memory("VmHWM") - before


class Probe(Ours):
    def _descent(self):
        """A function that takes a number of gradients."""
        L, args = self.problem["L"], self.problem["args"]
        # The start may be a point where L has no gradient, or one that is cheap to decompose.
        start = self.problem["x0"], self.problem["y0"]
        point = optax.tree.add_scale(start, 1e-6, optax.tree.random_like(jax.random.key(0), start))

        @jax.jit
        def descend(point, args, calls):
            def call(_, z):
                return optax.tree.add_scale(z, -1e-12, jax.grad(lambda z: L(*z, *args))(z))

            return jax.lax.fori_loop(0, calls, call, point)

        return lambda calls: descend(point, args, calls)

    def _solve(self, steps):
        return js.solve(**self.problem, tol=1e-12, max_steps=steps)

    def gradient(self, calls):
        """Seconds for a call."""
        descend = self._descent()
        one = warm_timed(lambda: descend(1), repeats=1)[2]
        return warm_timed(lambda: descend(calls))[2] / calls if one < 0.1 else one

    def step(self, steps):
        """Seconds and gradient calls for a step, and seconds of setup."""
        begun, _, setup = warm_timed(lambda: self._solve(0), repeats=3)
        ended, *seconds = warm_timed(lambda: self._solve(steps), repeats=3)
        taken, calls = int(ended.steps), int(ended.evaluations - begun.evaluations)
        return (min(seconds) - setup) / taken, calls / taken, setup

    def peaks(self):
        """The bytes that a gradient and a solve need beside the data. It spoils later timings."""
        # Otherwise glibc keeps freed blocks of up to 32 MB, and a warm call seems to need none.
        ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**16)
        descend = self._descent()
        return peak_during(lambda: descend(1)), peak_during(lambda: self._solve(20))


def measure(name, size, options):
    data = FAMILIES[name].data(size)
    held = sum(getattr(array, "nbytes", 0) for array in data)
    process = lambda: Capped("step_cost.Probe", (name, data), options.memory)
    with process() as probe:
        gradient = probe.call("gradient", 50, seconds=options.limit)
        # Whole blocks between reviews, and fewer of them where a gradient is slow.
        steps = options.steps if gradient < 0.002 else 60 if gradient < 0.02 else 20
        step, calls, setup = probe.call("step", steps, seconds=options.limit)
    with process() as probe:
        gradient_peak, peak = probe.call("peaks", seconds=options.limit)
    return dict(
        step=step,
        calls=calls,
        gradient=gradient,
        setup=setup,
        data=held,
        peak=held + peak,
        gradient_peak=held + gradient_peak,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=float, default=[1e6, 1e7])
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--limit", type=float, default=120, help="the most seconds for a row")
    parser.add_argument("--memory", type=float, default=16, help="the most gigabytes")
    options, costs, rows = parser.parse_args(), [], {}
    print_header(
        *("family", "numbers", "step, ms", "calls a step", "gradient, ms", "step / its calls"),
        *("setup, in steps", "data, MB", "solve's peak / data", "gradient's peak / data"),
    )
    for name, size in itertools.product(options.families, options.sizes):
        try:
            m = rows[name, size] = measure(name, size, options)
        except Stopped as stop:
            print_row(name, f"{size:.0e}", f"stopped: {stop}", *[""] * 7)
            continue
        costs.append(m["step"] / (m["calls"] * m["gradient"]))
        times = 1e3 * m["step"], m["calls"], 1e3 * m["gradient"], costs[-1], m["setup"] / m["step"]
        sizes = m["data"] / 1e6, m["peak"] / m["data"], m["gradient_peak"] / m["data"]
        print_row(name, f"{size:.0e}", *map(figure, times + sizes))
    if costs:
        print(f"\nStep / its calls: geometric mean {figure(geometric_mean(costs))}")
    print_header(
        *("family", "numbers", "growth of a step", "of a gradient", "ratio"),
        *("growth of the solve's peak", "of the gradient's", "ratio"),
    )
    for name, sizes in itertools.product(options.families, itertools.pairwise(options.sizes)):
        small, large = (rows.get((name, size)) for size in sizes)
        if small and large:
            cells = []
            for keys in ("step", "gradient"), ("peak", "gradient_peak"):
                solve, call = (large[key] / small[key] for key in keys)
                cells += solve, call, solve / call
            print_row(name, "{:.0e} to {:.0e}".format(*sizes), *map(figure, cells))


if __name__ == "__main__":
    main()
