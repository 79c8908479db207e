"""MPAX's r2HPDHG in float64, on sparse matrices, stopping on Euclidean norms as PDLP does."""

import time

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from mpax import create_lp, r2HPDHG
from mpax.utils import TerminationStatus

from . import Outcome

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

STATUSES = {
    TerminationStatus.OPTIMAL: "converged",
    TerminationStatus.PRIMAL_INFEASIBLE: "infeasible",
    TerminationStatus.DUAL_INFEASIBLE: "unbounded",
}


def solve(model, tol=1e-8, max_passes=100_000, time_limit=None):
    """One compiled call, which nothing can stop, so `time_limit` does not apply."""
    A, low, high = model.A.tocsr(), model.row_lower, model.row_upper
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    G, h = scipy.sparse.vstack([A[above], -A[below]]), np.r_[low[above], -high[below]]
    E, G = BCOO.from_scipy_sparse(A[equal]), BCOO.from_scipy_sparse(G)
    lp = create_lp(model.c, E, low[equal], G, h, model.lower, model.upper)
    solver = r2HPDHG(eps_abs=tol, eps_rel=tol, optimality_norm=2, iteration_limit=max_passes)
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(solver.optimize).lower(lp).compile()
    ready = time.perf_counter()
    result = jax.block_until_ready(compiled(lp))
    seconds = time.perf_counter() - ready
    status = STATUSES.get(int(result.termination_status), "failed")
    value = float(model.c @ np.asarray(result.primal_solution) + model.offset)
    return Outcome(status, value, int(result.iteration_count), seconds, ready - start)
