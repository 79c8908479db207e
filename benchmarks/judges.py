"""The error of anybody's answer to a problem of families.py, in NumPy.

An error is the objective's relative excess over a lower bound, or the violation of a constraint if
that is larger. Each bound is the dual value of a feasible dual point, so it holds however that
point was found: a poor one would make answers look worse, never better. jaxsaddle finds none.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.special import expit

ACCURACY = 1e-6
# The search for a bound ends when it is about this near to the optimum, relatively.
SLACK = 1e-8


def error(name, data, answer, bound):
    """A game's objective is its duality gap, whose bound is zero. Its payoffs are of size one."""
    answer = np.asarray(answer, float)
    if not np.isfinite(answer).all():
        return np.inf
    value, violation = JUDGES[name][0](answer, *data)
    return float(max((value - bound) / (abs(bound) or 1), violation))


def bound(name, data):
    return float(JUDGES[name][1](*data))


def distribution(p):
    """A distribution near p, and how far p is from being one."""
    kept = np.maximum(p, 1e-300)
    return kept / kept.sum(), max(-p.min(), abs(p.sum() - 1))


def least_squares_dual(residual, target, excess):
    """⟨s, target⟩ − ½‖s‖² at s = residual, shrunk by the factor by which it is infeasible."""
    s = residual / max(excess, 1)
    return np.vdot(s, target) - np.vdot(s, s) / 2


def accelerated(step, point, steps=100_000):
    """The iterates of FISTA with restarts, for a proximal gradient step."""
    ahead, age = point, 0
    for _ in range(steps):
        new = step(ahead)
        move = new - point
        age = 0 if np.vdot(ahead, move) > np.vdot(new, move) else age + 1
        move *= age / (age + 3)
        point, ahead = new, np.add(move, new, out=move)
        yield point


def closed_gap(points, objective, dual, every=20):
    for count, point in enumerate(points, 1):
        if count % every == 0 and objective(point) <= (lower := dual(point)) * (1 + SLACK):
            return lower
    raise RuntimeError("the search for a bound did not converge")


def lasso(w, A, b, weight):
    return np.sum((A @ w - b) ** 2) / 2 + weight * np.abs(w).sum(), 0


def lasso_bound(A, b, weight):
    rate = 1 / np.linalg.eigvalsh(A @ A.T)[-1]

    def step(w):
        v = w + rate * (b - A @ w) @ A
        return v - np.clip(v, -rate * weight, rate * weight)

    def dual(w):
        residual = b - A @ w
        return least_squares_dual(residual, b, np.abs(residual @ A).max() / weight)

    points = accelerated(step, np.zeros(A.shape[1]))
    return closed_gap(points, lambda w: lasso(w, A, b, weight)[0], dual)


def box_dual(A, b, lower, upper, ridge):
    """The s of min_w max_s ⟨s, b − Aw⟩ + ridge‖w‖²/2 in a box, by an interior-point method."""
    w, s = np.zeros(A.shape[1]), np.full(len(b), (lower + upper) / 2)
    sides, z = np.array([[1.0], [-1.0]]), np.maximum([-b, b], 0) + 1
    for _ in range(200):
        room = np.array([s - lower, upper - s])
        if (gap := np.vdot(room, z)) < SLACK / 10 * abs(s @ b):
            break
        target, give = 0.2 * gap / z.size, 1 / (z / room).sum(0)
        pull = b - A @ w + (sides * target / room).sum(0)
        root = A * give[:, None] ** 0.5
        normal = root.T @ root + ridge * np.eye(len(w))
        dw = np.linalg.solve(normal, (s + give * pull) @ A - ridge * w)
        ds = give * (pull - A @ dw)
        dz = (target - z * sides * ds) / room - z
        length = 1 / max(1, (-sides * ds / room).max() / 0.99, (-dz / z).max() / 0.99)
        w, s, z = w + length * dw, s + length * ds, z + length * dz
    return np.clip(s, lower, upper)


def svm(w, A, labels, C):
    return w @ w / 2 + C * np.maximum(0, 1 - labels * (A @ w)).sum(), 0


def svm_bound(A, labels, C):
    s = box_dual(labels[:, None] * A, np.ones(len(A)), 0, C, ridge=1)
    return s.sum() - np.sum(((labels * s) @ A) ** 2) / 2


def quantile(w, A, b, level):
    r = b - A @ w
    return r @ (level - (r < 0)), 0


def quantile_bound(A, b, level):
    s = box_dual(A, b, level - 1, level, ridge=0)
    s -= A @ np.linalg.solve(A.T @ A, s @ A)
    return s @ b / max(1, s.max() / level, s.min() / (level - 1))


def variation(u, image, weight):
    edges = sum(np.abs(np.diff(u, axis=axis)).sum() for axis in (0, 1))
    return np.sum((u - image) ** 2) / 2 + weight * edges, 0


def variation_bound(image, weight):
    """The dual value settles long before the gap closes, so the search ends when it has."""

    def denoised(flows):
        u = image + flows[0] + flows[1]
        u[1:] -= flows[0, :-1]
        u[:, 1:] -= flows[1, :, :-1]
        return u

    def step(flows):
        u, new = denoised(flows) / 8, np.zeros_like(flows)
        np.subtract(u[1:], u[:-1], out=new[0, :-1])
        np.subtract(u[:, 1:], u[:, :-1], out=new[1, :, :-1])
        return np.clip(np.add(new, flows, out=new), -weight, weight, out=new)

    best = -np.inf
    for count, flows in enumerate(accelerated(step, np.zeros((2, *image.shape))), 1):
        if count % 50 == 0:
            u = denoised(flows)
            before, best = best, max(best, np.vdot(image - u, image + u) / 2)
            if best - before < SLACK * best:
                break
    return best


def completion(Z, M, seen, weight):
    return np.sum((seen * (Z - M)) ** 2) / 2 + weight * scipy.linalg.svdvals(Z).sum(), 0


def completion_bound(M, seen, weight):
    def step(Z):
        filled = np.where(seen, M, Z)
        squares, V = scipy.linalg.eigh(filled.T @ filled, subset_by_value=(weight**2, np.inf))
        return (filled @ V * (1 - weight / squares**0.5)) @ V.T

    def dual(Z):
        residual = seen * (M - Z)
        largest = np.linalg.eigvalsh(residual.T @ residual)[-1] ** 0.5
        return least_squares_dual(residual, M, largest / weight)

    points = accelerated(step, np.zeros(M.shape))
    return closed_gap(points, lambda Z: completion(Z, M, seen, weight)[0], dual)


def worst_logistic(w, A, labels, ridge, penalty):
    """The objective under the worst weights, and its gradient."""
    margins, n = labels * (A @ w), len(labels)
    losses = np.logaddexp(0, -margins)
    v = losses / (penalty * n)
    p = np.maximum(v - np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, n + 1)), 0)
    value = p @ losses + ridge * w @ w / 2 - penalty * n * np.sum((p - 1 / n) ** 2) / 2
    return value, ridge * w - (p * labels * expit(-margins)) @ A


def logistic(w, *data):
    return worst_logistic(w, *data)[0], 0


def logistic_bound(A, labels, ridge, penalty):
    """By strong convexity."""
    data, options = (A, labels, ridge, penalty), dict(ftol=0, gtol=1e-9)
    start = np.zeros(A.shape[1])
    w = scipy.optimize.minimize(worst_logistic, start, data, "L-BFGS-B", True, options=options).x
    value, gradient = worst_logistic(w, *data)
    return value - gradient @ gradient / (2 * ridge)


def portfolio(w, R, axes, tail):
    w, violation = distribution(w)
    weights = np.clip(tail * len(R) - np.arange(len(R)), 0, 1) / (tail * len(R))
    return -weights @ np.sort(R @ w) + np.linalg.norm(axes * w), violation


def portfolio_bound(R, axes, tail):
    """Clarabel weights the days that have been among the worst, and the rest is checked here."""
    import cvxpy as cp

    cap, w = 1 / (tail * len(R)), np.full(R.shape[1], 1 / R.shape[1])
    worst = lambda w, share: np.argsort(R @ w)[: int(share * len(R)) + 2]
    days = worst(w, 2 * tail)
    while True:
        p, floor, shift = cp.Variable(len(days)), cp.Variable(), cp.Variable(len(w))
        assets = cp.multiply(axes, shift) - p @ R[days] >= floor
        limits = [assets, cp.norm(shift) <= 1, p >= 0, p <= cap, cp.sum(p) == 1]
        cp.Problem(cp.Maximize(floor), limits).solve("CLARABEL")
        w = assets.dual_value
        if np.isin(worst(w, 1.2 * tail), days).all():
            break
        days = np.union1d(days, worst(w, 1.5 * tail))
    project = lambda level: np.clip(p.value - level, 0, cap)
    p = project(scipy.optimize.brentq(lambda t: project(t).sum() - 1, -1, 1, xtol=1e-18))
    return np.min(axes * shift.value / max(np.linalg.norm(shift.value), 1) - p @ R[days])


def game(strategies, A):
    (x, y), violations = zip(*map(distribution, np.split(strategies, [len(A)])), strict=True)
    return (x @ A).max() - (A @ y).min(), max(violations)


# The objective and violation of an answer, and the lower bound.
JUDGES = {
    "lasso": (lasso, lasso_bound),
    "svm": (svm, svm_bound),
    "quantile": (quantile, quantile_bound),
    "variation": (variation, variation_bound),
    "completion": (completion, completion_bound),
    "logistic": (logistic, logistic_bound),
    "portfolio": (portfolio, portfolio_bound),
    "game": (game, lambda A: 0),
}
