"""Turning what users pass into a program's leaves. Numbers that are known now are checked now."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array

from .._util.checks import known, require
from ..linalg.sparse.matrix import Matrix, SparseMatrix, entries
from ..linalg.sparse.sharded import ShardedMatrix, ShardedSparse, shard
from ..sets.parameters import INFINITY


def array(value: Any, name: str) -> Array:
    """Real numbers in their own dtype. Plain ones stay in NumPy, where float64 needs no flag."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif isinstance(value, jax_sparse.JAXSparse):
        value = value.todense()  # type: ignore[attr-defined]
    try:
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        result: Any = jnp.asarray(value) if on_device else np.array(value)
        if result.dtype == object and None not in result.ravel().tolist():
            result = result.astype(float)
    except (TypeError, ValueError):
        result = np.array(None)
    if result.dtype.kind not in "biuf" and not jnp.issubdtype(result.dtype, jnp.floating):
        raise TypeError(f"`{name}` must be a rectangular array of real numbers, not {value!r:.60}")
    return result


def common_dtype(values: Iterable[Any]) -> np.dtype:
    """Float32 if all the floating arrays given are that narrow. Lists and scalars have no say."""
    dtypes = {v.dtype for v in values if hasattr(v, "dtype") and not getattr(v, "weak_type", False)}
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return np.dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def cast(value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, ShardedMatrix):
        return value if value.dtype == dtype else value.with_values(value.values.astype(dtype))
    if isinstance(value, SparseMatrix):
        return value.with_values(cast(value.values, dtype))
    if isinstance(value, jax.Array) and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return np.asarray(value, dtype) if known(value) else value.astype(float)
    return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)


def vector(value: Any, name: str, size: int | None, each: str = "") -> Array:
    """A vector of `size` entries, one for `each` row or column. A scalar is repeated."""
    result = array(value, name)
    if size is not None and result.ndim == 0:
        return (jnp if isinstance(result, jax.Array) else np).full(size, result)
    if result.ndim != 1 or size not in (None, result.size):
        wanted = "be a vector" if size is None else f"have one entry for each {each} ({size})"
        raise ValueError(f"`{name}` must {wanted}, but its shape is {result.shape}")
    return result


def require_finite(value: Matrix, name: str) -> None:
    require(np.isfinite, entries(value), message=f"`{name}` holds NaN or an infinity")


def interval(lower: Any, upper: Any, prefix: str, size: int, each: str) -> tuple[Array, Array]:
    """Two vectors of bounds, in which `None` and magnitudes from 1e20 are infinite."""
    low, high = prefix + "lower", prefix + "upper"

    def side(value: Any, name: str, missing: float) -> Array:
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.tolist()
        if isinstance(value, list | tuple):
            value = [missing if v is None else v for v in value]
        result = vector(missing if value is None else value, name, size, each)
        require(lambda v: ~np.isnan(v), result, message=f"`{name}` holds NaN")
        xp: Any = jnp if isinstance(result, jax.Array) else np
        result = xp.where(
            result <= -INFINITY, -np.inf, xp.where(result >= INFINITY, np.inf, result)
        )
        require(lambda v: v != -missing, result, message=f"`{name}` must not be {-missing:+}")
        return result

    lower, upper = side(lower, low, -np.inf), side(upper, high, np.inf)
    require(np.less_equal, lower, upper, message=f"`{low}` is above `{high}`")
    return lower, upper


def _compact(bounds: Array) -> Array:
    """Bounds that are all alike, as a view of one number."""
    if isinstance(bounds, np.ndarray) and bounds.size > 1 and (bounds == bounds[0]).all():
        return np.broadcast_to(bounds[0], bounds.shape)
    return bounds


def matrix(value: Any, name: str, columns: int, like: Matrix | None = None) -> Matrix:
    """A dense or sparse matrix with as many `columns` as there are variables."""
    result: Any = value if isinstance(value, ShardedMatrix) else _sparse(value, name, like)
    if result is None:
        result = array([] if value is None else value, name)
        if result.size == 0 and result.ndim == 1:
            result = result.reshape(0, columns)
    if len(result.shape) != 2 or result.shape[1] != columns:
        raise ValueError(
            f"`{name}` must be a matrix with a column for each entry of `c` ({columns}), "
            f"but its shape is {result.shape}"
        )
    require_finite(result, name)
    return result


def _sparse(value: Any, name: str, like: Matrix | None) -> SparseMatrix | None:
    if isinstance(value, SparseMatrix):
        if np.shape(value.values) != np.shape(value.values)[:1]:
            raise ValueError(f"The values of `{name}` must be a vector; batch them with `jax.vmap`")
        return value
    if scipy.sparse.issparse(value) and value.ndim == 2:
        csr = scipy.sparse.csr_array(value)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        rows = np.repeat(np.arange(csr.shape[0], dtype=np.int32), np.diff(csr.indptr))
        return SparseMatrix.from_entries(array(csr.data, name), rows, csr.indices, csr.shape, like)
    if not isinstance(value, jax_sparse.BCOO | jax_sparse.BCSR):
        return None
    if value.ndim != 2 or value.n_batch or value.n_dense:
        raise ValueError(f"`{name}` must have two sparse axes and no others")
    with jax.ensure_compile_time_eval():
        indices = value.indices if isinstance(value, jax_sparse.BCOO) else value.to_bcoo().indices
    rows, columns = (np.asarray(indices) if known(indices) else indices).T
    shape = value.shape[0], value.shape[1]
    return SparseMatrix.from_entries(array(value.data, name), rows, columns, shape, like)


def on_pattern(value: Any, name: str, old: Matrix | ShardedMatrix) -> Matrix | ShardedMatrix:
    """A matrix to stand in for `old`, with its layout if the pattern is the same."""
    if isinstance(old, ShardedMatrix):
        if isinstance(old, ShardedSparse) and np.ndim(value) == 1:
            return old.refilled(array(value, name), name)
        return shard(matrix(value, name, old.shape[1]), old.mesh)
    if isinstance(old, SparseMatrix) and not hasattr(value, "nnz") and not hasattr(value, "nse"):
        values = array(value, name)
        if values.ndim == 1:
            return old.with_values(vector(values, name, old.nnz, "stored entry"))
    return matrix(value, name, old.shape[1], old)


def checked(*, Q: Any = None, c: Any, A: Any, offset: Any, **bounds: Any) -> dict[str, Any]:
    """The numbers of a program, in one dtype and with their full shapes."""
    dtype = common_dtype([Q, c, A, *(v for v in bounds.values() if getattr(v, "ndim", 0))])
    c, offset = vector(c, "c", None), array(offset, "offset")
    if offset.ndim:
        raise ValueError(f"`offset` must be a scalar, but its shape is {offset.shape}")
    require_finite(c, "c")
    require_finite(offset, "offset")
    A = matrix(A, "A", c.size)
    numbers = {"Q": None if Q is None else matrix(Q, "Q", c.size), "c": c, "A": A, "offset": offset}
    if numbers["Q"] is not None and numbers["Q"].shape[0] != c.size:
        raise ValueError(f"`Q` must be square, but its shape is {numbers['Q'].shape}")
    for prefix, size, each in ("row_", A.shape[0], "row of `A`"), ("", c.size, "entry of `c`"):
        low, high = prefix + "lower", prefix + "upper"
        sides = interval(bounds[low], bounds[high], prefix, size, each)
        numbers[low], numbers[high] = (_compact(cast(side, dtype)) for side in sides)
    return {name: None if v is None else cast(v, dtype) for name, v in numbers.items()}


def require_shapes(data: Any) -> None:
    """Catch leaves that were swapped or stacked after the program was built."""
    m, n = data.A.shape[-2:]
    wanted: dict = dict(c=(n,), lower=(n,), upper=(n,), row_lower=(m,), row_upper=(m,), offset=())
    for name, shape in (wanted | {"A": (m, n), "Q": (n, n)}).items():
        leaf = getattr(data, name)
        if isinstance(leaf, SparseMatrix):
            shape = (leaf.nnz if leaf.pattern is None else leaf.pattern.size,)
            leaf = leaf.values
        if leaf is not None and getattr(leaf, "shape", None) != shape:
            raise ValueError(
                f"`{name}` must be an array of shape {shape}, not {np.shape(leaf)}. "
                "Change numbers with `replace`, and batch them with `jax.vmap`"
            )


class Labels:
    """The names in a program. The hash is kept, since `jit` asks for it at every call."""

    def __init__(self, name: str = "", rows: Any = None, columns: Any = None):
        self.name = str(name or "")
        self.rows, self.columns = (
            None if v is None else tuple(map(str, v)) for v in (rows, columns)
        )
        self._hash = hash((self.name, self.rows, self.columns))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Each process hashes strings in its own way."""
        vars(self).update(state, _hash=hash((state["name"], state["rows"], state["columns"])))

    def check(self, shape: tuple[int, ...]) -> None:
        for kind, names, size in ("row", self.rows, shape[0]), ("column", self.columns, shape[1]):
            if names is not None and len(names) != size:
                raise ValueError(f"`{kind}_names` has {len(names)} names for {size} {kind}s")

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and vars(self) == vars(other)
