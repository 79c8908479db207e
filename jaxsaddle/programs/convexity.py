"""Refusing a Q that is plainly not symmetric or not positive semidefinite, on the host."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._util.checks import known
from ..linalg.sparse.matrix import Matrix, SparseMatrix, entries
from ..linalg.sparse.sharded import ShardedMatrix

# Relative to the diagonal. Files with six digits leave faults of about a tenth of this.
PLAINLY = 1e-4
LARGEST_FACTORED = 1000


def _has_negative_eigenvalue(unit: scipy.sparse.csr_array) -> bool:
    """For a symmetric matrix whose diagonal is one. A large one gets a short Lanczos search."""
    if abs(unit).sum(axis=1).max() <= 2 + PLAINLY:  # Diagonally dominant.
        return False
    size = unit.shape[0]
    if size <= LARGEST_FACTORED:
        try:
            np.linalg.cholesky(unit.toarray() + PLAINLY * np.eye(size))
        except np.linalg.LinAlgError:
            return True
        return False
    start = np.random.default_rng(0).standard_normal(size)
    try:
        least, _ = scipy.sparse.linalg.eigsh(unit, 1, which="SA", v0=start, tol=0.1, maxiter=5)
    except scipy.sparse.linalg.ArpackError:
        return False
    return bool(least[0] < -PLAINLY)


def require_convex(Q: Matrix, maximize: bool) -> None:
    """Raise `ValueError` unless the objective is convex, or concave if it is maximised."""
    if isinstance(Q, ShardedMatrix):  # The solve looks for negative curvature itself.
        return
    if not known(entries(Q)) or (isinstance(Q, SparseMatrix) and Q.pattern is None):
        return
    given = Q.to_scipy() if isinstance(Q, SparseMatrix) else np.asarray(Q, float)
    matrix = scipy.sparse.csr_array(given, dtype=float) * (-1 if maximize else 1)
    if not matrix.count_nonzero():
        return
    diagonal = matrix.diagonal()
    # A diagonal that is zero but for rounding must not be blown up to one.
    rounding = 1e3 * np.finfo(entries(Q).dtype).eps * PLAINLY**-0.5 * abs(matrix).max(axis=1)
    size = np.maximum(np.abs(diagonal), rounding.toarray().ravel())
    used = np.flatnonzero(size)
    scale = scipy.sparse.diags_array(np.where(size > 0, size, size[used].min()) ** -0.5)
    unit = scale @ matrix @ scale
    if abs(unit - unit.T).max() > PLAINLY:
        raise ValueError("`Q` is not symmetric. Give both triangles, or pass (Q + Q.T) / 2")
    if _has_negative_eigenvalue(unit[used][:, used]) or unit.diagonal().min() < -PLAINLY:
        kind, shape = ("negative", "concave") if maximize else ("positive", "convex")
        raise ValueError(f"`Q` is not {kind} semidefinite, so the objective is not {shape}")
