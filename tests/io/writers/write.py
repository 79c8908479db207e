"""Write one model with a modelling tool, and print each file's row of optima.csv.

Run `python write.py TOOL` in this folder. TOOL is pulp, ortools, highs, pyomo or glpk (the package
swiglpk). Each optimum is what the tool itself finds; Pyomo is given HiGHS.
"""

import sys
from math import inf
from pathlib import Path

CONSTANT = 7.5
COLUMNS = {  # cost, lower bound, upper bound
    "plain": (2, 0, inf),
    "free": (-1, -inf, inf),
    "fixed": (3, 1.5, 1.5),
    "negative": (1, -inf, -1),
    "boxed": (-2.5, -3, 4),
    "above": (0.5, -2, inf),
    "below": (1, -inf, 6),
    "idle": (0, 0, 5),
    "idlefree": (0, -inf, inf),
}
ROWS = {  # entries, lower side, upper side
    "range": ({"plain": 1, "free": 2, "boxed": -1}, -4, 9),
    "equal": ({"free": 1, "fixed": 2, "negative": 1, "above": -1}, 1, 1),
    "most": ({"plain": 1, "above": 1, "boxed": 1}, -inf, 12),
    "least": ({"negative": 1, "plain": 0.25}, -8, inf),
    "band": ({"below": 1, "boxed": 0.5}, -7, 20),
}
COSTS = {name: cost for name, (cost, _, _) in COLUMNS.items() if cost}


def finite(bound):
    return None if abs(bound) == inf else bound


def total(entries, x):
    return sum(a * x[name] for name, a in entries.items())


def pulp(stem, maximize):
    import pulp

    problem = pulp.LpProblem("model", pulp.LpMaximize if maximize else pulp.LpMinimize)
    x = {n: pulp.LpVariable(n, finite(l), finite(u)) for n, (_, l, u) in COLUMNS.items()}
    problem += total(COSTS, x) + CONSTANT
    for name, (entries, lower, upper) in ROWS.items():
        if lower == upper:
            problem += total(entries, x) == lower, name
        if -inf < lower < upper:
            problem += total(entries, x) >= lower, f"{name}_l"
        if lower < upper < inf:
            problem += total(entries, x) <= upper, f"{name}_u"
    problem.writeMPS(f"{stem}.mps")
    problem.writeMPS(f"{stem}_objsense.mps", with_objsense=True)
    problem.solve(pulp.PULP_CBC_CMD(msg=False))
    return pulp.value(problem.objective), ["", "_objsense"]


def ortools(stem, maximize):
    from ortools.linear_solver import pywraplp

    solver = pywraplp.Solver.CreateSolver("GLOP")
    x = {name: solver.NumVar(lower, upper, name) for name, (_, lower, upper) in COLUMNS.items()}
    for name, (entries, lower, upper) in ROWS.items():
        row = solver.Constraint(lower, upper, name)
        for column, a in entries.items():
            row.SetCoefficient(x[column], a)
    (solver.Maximize if maximize else solver.Minimize)(total(COSTS, x) + CONSTANT)
    Path(f"{stem}.mps").write_text(solver.ExportModelAsMpsFormat(False, False))
    solver.Solve()
    return solver.Objective().Value(), [""]


def highs(stem, maximize):
    import highspy

    h = highspy.Highs()
    h.silent()
    x = {name: h.addVariable(l, u, cost, name=name) for name, (cost, l, u) in COLUMNS.items()}
    for name, (entries, lower, upper) in ROWS.items():
        h.addConstr(lower <= total(entries, x) <= upper, name=name)
    h.changeObjectiveOffset(CONSTANT)
    h.changeObjectiveSense(highspy.ObjSense(-1 if maximize else 1))
    h.writeModel(f"{stem}.mps")
    h.run()
    return h.getObjectiveValue(), [""]


def pyomo(stem, maximize):
    import pyomo.environ as pe

    model = pe.ConcreteModel()
    model.x = pe.Var(list(COLUMNS), bounds=lambda _, name: tuple(map(finite, COLUMNS[name][1:])))
    row = lambda _, n: (finite(ROWS[n][1]), total(ROWS[n][0], model.x), finite(ROWS[n][2]))
    model.row = pe.Constraint(list(ROWS), rule=row)
    model.cost = pe.Objective(expr=total(COSTS, model.x) + CONSTANT, sense=-1 if maximize else 1)
    model.write(f"{stem}.mps", io_options={"symbolic_solver_labels": True})
    pe.SolverFactory("appsi_highs").solve(model)
    return pe.value(model.cost), [""]


def glpk(stem, maximize):
    import swiglpk as g

    def bounds(lower, upper):
        kinds = [[g.GLP_FR, g.GLP_UP], [g.GLP_LO, g.GLP_FX if lower == upper else g.GLP_DB]]
        return kinds[lower > -inf][upper < inf], finite(lower) or 0, finite(upper) or 0

    g.glp_term_out(g.GLP_OFF)
    lp = g.glp_create_prob()
    g.glp_set_obj_dir(lp, g.GLP_MAX if maximize else g.GLP_MIN)
    g.glp_set_obj_coef(lp, 0, CONSTANT)
    for name, (cost, *limits) in COLUMNS.items():
        g.glp_set_col_name(lp, j := g.glp_add_cols(lp, 1), name)
        g.glp_set_col_bnds(lp, j, *bounds(*limits))
        g.glp_set_obj_coef(lp, j, cost)
    for name, (entries, *sides) in ROWS.items():
        g.glp_set_row_name(lp, i := g.glp_add_rows(lp, 1), name)
        g.glp_set_row_bnds(lp, i, *bounds(*sides))
        columns, values = g.intArray(len(entries) + 1), g.doubleArray(len(entries) + 1)
        for k, (column, a) in enumerate(entries.items(), 1):
            columns[k], values[k] = 1 + list(COLUMNS).index(column), a
        g.glp_set_mat_row(lp, i, len(entries), columns, values)
    for ending, form in ("_free", g.GLP_MPS_FILE), ("_fixed", g.GLP_MPS_DECK):
        g.glp_write_mps(lp, form, None, f"{stem}{ending}.mps")
    g.glp_simplex(lp, None)
    return g.glp_get_obj_val(lp), ["_free", "_fixed"]


if __name__ == "__main__":
    for sense in "min", "max":
        stem = f"{sys.argv[1]}_{sense}"
        optimum, endings = globals()[sys.argv[1]](stem, sense == "max")
        for ending in endings:
            print(f"{stem}{ending},{optimum:.12g}")
