"""The problems of families.py in CVXPY, with each inner maximum dualised by hand.

A form takes a family's data, and returns a problem and a function that reads the answer after it
is solved.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse


def lasso(A, b, weight):
    w = cp.Variable(A.shape[1])
    objective = cp.sum_squares(A @ w - b) / 2 + weight * cp.norm1(w)
    return cp.Problem(cp.Minimize(objective)), lambda: w.value


def lasso_dual(A, b, weight):
    s, correlations = cp.Variable(len(b)), cp.Variable(A.shape[1])
    link = s @ A == correlations
    limits = [link, correlations <= weight, correlations >= -weight]
    return cp.Problem(cp.Minimize(cp.sum_squares(s) / 2 - b @ s), limits), lambda: link.dual_value


def svm(A, labels, C):
    w = cp.Variable(A.shape[1])
    objective = cp.sum_squares(w) / 2 + C * cp.sum(cp.pos(1 - (labels[:, None] * A) @ w))
    return cp.Problem(cp.Minimize(objective)), lambda: w.value


def svm_dual(A, labels, C):
    s, w = cp.Variable(len(A)), cp.Variable(A.shape[1])
    link = s @ (labels[:, None] * A) == w
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 - cp.sum(s)), [link, s >= 0, s <= C])
    return problem, lambda: link.dual_value


def quantile(A, b, level):
    """The matrix appears in one constraint, where `abs` or `maximum` would put it in two."""
    w, above = cp.Variable(A.shape[1]), cp.Variable(len(b))
    objective = cp.sum(above) + (1 - level) * (A.sum(0) @ w - b.sum())
    return cp.Problem(cp.Minimize(objective), [above >= b - A @ w, above >= 0]), lambda: w.value


def quantile_dual(A, b, level):
    s = cp.Variable(len(b))
    link = s @ A == 0
    problem = cp.Problem(cp.Minimize(-b @ s), [link, s >= level - 1, s <= level])
    return problem, lambda: link.dual_value


def differences(side):
    one, eye = scipy.sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), scipy.sparse.eye(side)
    return scipy.sparse.vstack([scipy.sparse.kron(one, eye), scipy.sparse.kron(eye, one)], "csc")


def variation(image, weight):
    """|d| = 2·max(d, 0) − d, so that the differences appear once."""
    u, D = cp.Variable(image.size), differences(len(image))
    linear = image.ravel() + weight * (np.ones(D.shape[0]) @ D)
    objective = cp.sum_squares(u) / 2 - linear @ u + 2 * weight * cp.sum(cp.pos(D @ u))
    return cp.Problem(cp.Minimize(objective)), lambda: u.value.reshape(image.shape)


def variation_dual(image, weight):
    D = differences(len(image))
    flows, noise = cp.Variable(D.shape[0]), cp.Variable(image.size)
    link = D.T @ flows == noise
    objective = cp.sum_squares(noise) / 2 - image.ravel() @ noise
    problem = cp.Problem(cp.Minimize(objective), [link, flows <= weight, flows >= -weight])
    return problem, lambda: -link.dual_value.reshape(image.shape)


def completion(M, seen, weight):
    rows, columns = np.nonzero(seen)
    Z = cp.Variable(M.shape)
    objective = cp.sum_squares(Z[rows, columns] - M[seen]) / 2 + weight * cp.normNuc(Z)
    return cp.Problem(cp.Minimize(objective)), lambda: Z.value


def completion_dual(M, seen, weight):
    """A variable for each entry that is seen, in a sparse matrix inequality."""
    (rows, columns), m, n = np.nonzero(seen), len(M), sum(M.shape)
    s = cp.Variable(len(rows))
    places = np.r_[rows * n + m + columns, (m + columns) * n + rows], np.tile(np.arange(s.size), 2)
    spread = scipy.sparse.csc_array((np.ones(2 * s.size), places), (n * n, s.size))
    limit = weight * scipy.sparse.eye_array(n) - cp.reshape(spread @ s, (n, n), "F") >> 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(s) / 2 - M[seen] @ s), [limit])
    return problem, lambda: 2 * limit.dual_value[:m, m:]


def logistic(A, labels, ridge, penalty):
    """Times the number of examples. The margins are variables, so that the matrix appears once."""
    n, w, level = len(A), cp.Variable(A.shape[1]), cp.Variable()
    margins, excess = cp.Variable(n), cp.Variable(n)
    objective = (
        n * level + cp.sum_squares(excess) / (2 * penalty) + n * ridge / 2 * cp.sum_squares(w)
    )
    limits = [
        margins == (labels[:, None] * A) @ w,
        excess >= cp.logistic(-margins) - level + penalty,
    ]
    return cp.Problem(cp.Minimize(objective), limits), lambda: w.value


def portfolio(R, axes, tail):
    w, level = cp.Variable(R.shape[1]), cp.Variable()
    cvar = level + cp.sum(cp.pos(-R @ w - level)) / (tail * len(R))
    objective = cvar + cp.norm(cp.multiply(axes, w))
    return cp.Problem(cp.Minimize(objective), [w >= 0, cp.sum(w) == 1]), lambda: w.value


def portfolio_dual(R, axes, tail):
    """The weights of the days are scaled to lie between zero and one."""
    p, floor, shift, count = (
        cp.Variable(len(R)),
        cp.Variable(),
        cp.Variable(len(axes)),
        tail * len(R),
    )
    assets = cp.multiply(axes, shift) - p @ R >= floor
    limits = [assets, cp.norm(shift) <= count, p >= 0, p <= 1, cp.sum(p) == count]
    return cp.Problem(cp.Maximize(floor), limits), lambda: assets.dual_value


def game(A):
    x, value = cp.Variable(len(A)), cp.Variable()
    replies = x @ A <= value
    problem = cp.Problem(cp.Minimize(value), [replies, x >= 0, cp.sum(x) == 1])
    return problem, lambda: np.concatenate([x.value, replies.dual_value])


FORMS = {
    "lasso": {"primal": lasso, "dual": lasso_dual},
    "svm": {"primal": svm, "dual": svm_dual},
    "quantile": {"primal": quantile, "dual": quantile_dual},
    "variation": {"primal": variation, "dual": variation_dual},
    "completion": {"primal": completion, "dual": completion_dual},
    "logistic": {"primal": logistic},
    "portfolio": {"primal": portfolio, "dual": portfolio_dual},
    "game": {"primal": game},
}
