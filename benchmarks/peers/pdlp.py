"""OR-Tools' PDLP on one thread, without presolve."""

import time

import scipy.sparse
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

from . import Outcome

STATUSES = {
    solve_log_pb2.TERMINATION_REASON_OPTIMAL: "converged",
    solve_log_pb2.TERMINATION_REASON_PRIMAL_INFEASIBLE: "infeasible",
    solve_log_pb2.TERMINATION_REASON_DUAL_INFEASIBLE: "unbounded",
}


def solve(model, tol=1e-8, max_passes=100_000, time_limit=None):
    lp = pdlp.QuadraticProgram()
    lp.objective_vector, lp.objective_offset = model.c, model.offset
    lp.constraint_matrix = scipy.sparse.csc_matrix(model.A)
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = model.row_lower, model.row_upper
    lp.variable_lower_bounds, lp.variable_upper_bounds = model.lower, model.upper
    parameters = solvers_pb2.PrimalDualHybridGradientParams(num_threads=1)
    stop = parameters.termination_criteria
    stop.simple_optimality_criteria.eps_optimal_relative = tol
    stop.simple_optimality_criteria.eps_optimal_absolute = tol
    stop.kkt_matrix_pass_limit = max_passes
    if time_limit is not None:
        stop.time_sec_limit = time_limit
    start = time.perf_counter()
    result = pdlp.primal_dual_hybrid_gradient(lp, parameters)
    seconds, log = time.perf_counter() - start, result.solve_log
    value = float(model.c @ result.primal_solution + model.offset)
    passes = log.solution_stats.cumulative_kkt_matrix_passes
    return Outcome(STATUSES.get(log.termination_reason, "failed"), value, passes, seconds)
