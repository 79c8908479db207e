"""HiGHS on one thread with its defaults: presolve and the dual simplex method."""

import time

import highspy

from . import Outcome

STATUSES = {
    highspy.HighsModelStatus.kOptimal: "converged",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
}


def solve(model, tol=None, max_passes=None, time_limit=None):
    """A vertex is exact, so `tol` and `max_passes` do not apply."""
    lp, A = highspy.HighsLp(), model.A.tocsc()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = model.c, model.offset
    lp.col_lower_, lp.col_upper_ = model.lower, model.upper
    lp.row_lower_, lp.row_upper_ = model.row_lower, model.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    if time_limit is not None:
        highs.setOptionValue("time_limit", float(time_limit))
    highs.passModel(lp)
    start = time.perf_counter()
    highs.run()
    seconds, info = time.perf_counter() - start, highs.getInfo()
    status = STATUSES.get(highs.getModelStatus(), "failed")
    return Outcome(status, info.objective_function_value, info.simplex_iteration_count, seconds)
