"""Answers checked again in plain NumPy, in float64, on the data as it was read."""

import numpy as np


def _finite(v):
    return np.where(np.isfinite(v), v, 0.0)


def _outside(v, lower, upper):
    return v - np.clip(v, lower, upper)


def objective(model, x):
    x = np.asarray(x, float)
    return model.c @ x + model.offset + (0 if model.Q is None else x @ (model.Q @ x) / 2)


def optimality_error(model, x, y):
    """PDLP's measure for a minimisation: the worst of primal residual, dual residual and gap.

    Only the sides of rows that bind count towards ‖b‖.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    Ax, Qx = model.A @ x, np.zeros_like(x) if model.Q is None else model.Q @ x
    violation = _outside(Ax, model.row_lower, model.row_upper)
    side = np.where(np.where(y != 0, y > 0, violation < 0), model.row_lower, model.row_upper)
    binds = (y != 0) | (violation != 0) | (model.row_lower == model.row_upper)
    primal = np.linalg.norm(np.r_[violation, _outside(x, model.lower, model.upper)])
    primal /= 1 + np.linalg.norm(_finite(side[binds]))

    reduced = model.c + Qx - model.A.T @ y
    bound = np.where(reduced > 0, model.lower, model.upper)
    dual = np.linalg.norm(np.r_[reduced[np.isinf(bound)], y[np.isinf(side)]])
    dual /= 1 + np.linalg.norm(model.c)

    upper = objective(model, x)
    lower = y @ _finite(side) + reduced @ _finite(bound) - x @ Qx / 2 + model.offset
    return max(primal, dual, abs(upper - lower) / (1 + abs(upper) + abs(lower)))


def proves_infeasible(model, ray, tol=1e-8):
    """Farkas: the rows force rayᵀAx above the most that the bounds allow."""
    ray = np.asarray(ray, float)
    pull = model.A.T @ ray
    side = np.where(ray > 0, model.row_lower, model.row_upper)
    bound = np.where(pull > 0, model.upper, model.lower)
    gain = ray @ _finite(side) - pull @ _finite(bound)
    fault = np.abs(np.r_[pull[np.isinf(bound)], ray[np.isinf(side)]]).max(initial=0)
    return bool(gain > 0 and fault <= tol * gain)
