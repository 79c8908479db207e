"""Clarabel and SCS as contenders of contest.py. CVXPY's modelling is not timed.

Their own setup, which orders and factors the matrix, is timed. Both may use every core.
"""

import warnings

import numpy as np
import scs
from cvxpy import SolverError
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from .models import FORMS


class Modelled:
    solver: str

    def __init__(self, name, data, form, linear_solver):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        self.problem, self.read = FORMS[name][form](*data)
        self.data, *self.way_back = self.problem.get_problem_data(self.solver, solver_opts={})
        self.linear_solver = linear_solver

    def answer(self):
        try:
            self.problem.unpack_results(self.result, *self.way_back)
        except SolverError:
            return np.nan
        return np.nan if self.problem.status.startswith(("inf", "unb")) else self.read()


class Clarabel(Modelled):
    solver = "CLARABEL"

    def solve(self, tol, resume):
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        options |= dict(direct_solve_method=self.linear_solver)
        self.result = self.way_back[0].solver.solve_via_data(self.data, False, False, options)
        status = str(self.result.status)
        return dict(steps=self.result.iterations, status=status, converged=status == "Solved")


class Scs(Modelled):
    solver = "SCS"

    def solve(self, tol, resume):
        if not resume:
            matrices = {key: self.data[key] for key in "PAbc" if key in self.data}
            options = dict(linear_solver=self.linear_solver, verbose=False, max_iters=10**8)
            self.workspace = scs.SCS(matrices, dims_to_solver_dict(self.data["dims"]), **options)
            self.steps = 0
        self.workspace.update(eps_abs=tol, eps_rel=tol)
        self.result = self.workspace.solve(warm_start=resume)
        self.steps += self.result["info"]["iter"]
        status = self.result["info"]["status"]
        return dict(steps=self.steps, status=status, converged=status == "solved")
