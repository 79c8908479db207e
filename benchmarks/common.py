"""Timing, summaries and Markdown tables that the benchmarks share."""

import os
import time
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).parent / "results"


def data_folder():
    """The folder that holds netlib/, infeasible/, qp/ and their CSV files."""
    folder = os.environ.get("JAXSADDLE_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set JAXSADDLE_DATA to the folder of test problems (docs/benchmarks.md).")
    return Path(folder)


def timed(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def warm_timed(function, repeats=3, budget=1.0):
    """The result, the first call's seconds, and the least of the later calls' seconds.

    Later calls stop after `repeats`, or once they have taken `budget` seconds together.
    """
    result, first = timed(function)
    later = [timed(function)[1]]
    while len(later) < repeats and sum(later) < budget:
        later.append(timed(function)[1])
    return result, first, min(later)


def geometric_mean(values, shift=0.0):
    return float(np.exp(np.mean(np.log(np.asarray(values, float) + shift))) - shift)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
