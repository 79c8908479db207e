"""scikit-learn's coordinate descent and LIBLINEAR as contenders of contest.py.

The data is laid out as each likes it before the clock starts. LIBLINEAR's own copy of it is timed.
"""

import numpy as np
from sklearn import linear_model, svm

MOST_SWEEPS = 10**7


class Estimator:
    def solve(self, tol, resume):
        steps = int(self.estimator.set_params(tol=tol).fit(self.A, self.b).n_iter_)
        converged = steps < MOST_SWEEPS
        return dict(steps=steps, status="converged" if converged else "limit", converged=converged)

    def answer(self):
        return self.estimator.coef_.ravel()


class Lasso(Estimator):
    def __init__(self, name, data, selection):
        A, self.b, weight = data
        self.A = np.asfortranarray(A)
        options = dict(fit_intercept=False, copy_X=False, max_iter=MOST_SWEEPS, random_state=0)
        self.estimator = linear_model.Lasso(weight / len(A), selection=selection, **options)


class Liblinear(Estimator):
    """Dual coordinate descent, its only method for the plain hinge loss."""

    def __init__(self, name, data):
        self.A, self.b, C = data
        options = dict(fit_intercept=False, max_iter=MOST_SWEEPS, random_state=0)
        self.estimator = svm.LinearSVC(loss="hinge", dual=True, C=C, **options)
