"""A matrix spread over a mesh. Products move vectors between the devices, never its entries."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..._backend.sharding import automatic, loosened
from ..._util.checks import known
from .matrix import Matrix, SparseMatrix
from .operators import AbstractOperator, Symmetric


def _padded(array: Any, parts: int, fill: int = 0) -> Any:
    """`array` filled up so that its first axis divides into parts that are not empty."""
    missing = max(-len(array) % parts, parts - len(array))
    xp: Any = jnp if isinstance(array, jax.Array) else np
    widths = [(0, missing)] + [(0, 0)] * (array.ndim - 1)
    return xp.pad(array, widths, constant_values=fill) if missing else array


def _place(array: Any, mesh: Mesh, fill: int = 0) -> Array:
    """Deal the first axis out to the devices. A process takes only its own parts from the host."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    if not known(array):
        move = jax.sharding.reshard if mesh.explicit_axes else jax.device_put
        return move(automatic(_padded)(array, mesh.size, fill), sharding)
    host = _padded(np.asarray(array), mesh.size, fill)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.make_array_from_callback(host.shape, sharding, host.__getitem__)


class ShardedMatrix(AbstractOperator):
    """A matrix of which each device holds an equal part. `values` ends in zeros that fill it up."""

    values: Array
    shape: tuple[int, int] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    # Whether the matrix is the transpose of the one that is stored.
    flipped: bool = eqx.field(static=True)

    @abc.abstractmethod
    def _local_times(self, v: Array, transposed: bool, size: int) -> Array:
        """On one device: its part of the stored matrix's product, from its part of `v`."""

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Array) -> Self:
        return dataclasses.replace(self, values=values)

    def times(self, x: Array) -> Array:
        return _product(self, x, self.flipped, self.shape[0])

    def transposed_times(self, y: Array) -> Array:
        return _product(self, y, not self.flipped, self.shape[1])

    def symmetric_part(self) -> AbstractOperator:
        half = self.with_values(self.values / 2)
        return Symmetric((half, dataclasses.replace(half, flipped=not half.flipped)))  # type: ignore

    def collect(self, results: PyTree) -> PyTree:
        whole = NamedSharding(loosened(self.mesh.abstract_mesh), PartitionSpec())
        return jax.lax.with_sharding_constraint(results, whole)

    def _gather(self, part: Array) -> Array:
        return jax.lax.all_gather(part, self.mesh.axis_names, tiled=True)

    def _add_up(self, term: Array) -> Array:
        return jax.lax.psum_scatter(_padded(term, self.mesh.size), self.mesh.axis_names, tiled=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} × {self.shape[1]}, {self.mesh.size} devices)"


@automatic
def _product(matrix: ShardedMatrix, v: Array, transposed: bool, size: int) -> Array:
    def local(part: ShardedMatrix, v: Array) -> Array:
        return part._local_times(v, transposed, size)

    mesh, spec = loosened(matrix.mesh.abstract_mesh), PartitionSpec(matrix.mesh.axis_names)
    product = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec)
    return product(matrix, _padded(jnp.asarray(v), mesh.size))[:size]


class ShardedDense(ShardedMatrix):
    """Cut across its longer side, so that only the shorter vector is ever sent."""

    def _local_times(self, v: Array, transposed: bool, size: int) -> Array:
        if transposed:
            return self._add_up(jnp.matmul(v, self.values, precision="highest"))
        whole = self._gather(v)[: self.values.shape[1]]
        return jnp.matmul(self.values, whole, precision="highest")


class ShardedSparse(ShardedMatrix):
    """Cut into runs of equally many entries, so that long rows and columns unbalance nothing."""

    rows: Array
    columns: Array
    nnz: int = eqx.field(static=True)

    def _local_times(self, v: Array, transposed: bool, size: int) -> Array:
        into, read = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        terms = self.values * self._gather(v).at[read].get(mode="fill", fill_value=0)
        return self._add_up(jax.ops.segment_sum(terms, into, max(size, 1)))

    def refilled(self, values: Array, name: str) -> Self:
        """The same pattern with other entries, with or without the zeros at the end."""
        if values.shape not in ((self.nnz,), self.values.shape):
            raise ValueError(
                f"`{name}` must have one entry for each stored entry ({self.nnz}), "
                f"but its shape is {values.shape}"
            )
        return self.with_values(_place(values, self.mesh))


def shard(matrix: Matrix | ShardedMatrix, mesh: Mesh) -> ShardedMatrix:
    """Spread a dense or sparse matrix over all the axes of `mesh`."""
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(f"`mesh` must be a mesh such as `jax.make_mesh` makes, not {mesh!r:.60}")
    if isinstance(matrix, ShardedMatrix):
        if matrix.mesh != mesh:
            raise ValueError("The program lies on another mesh. Shard the one it was made from")
        return matrix
    m, n = matrix.shape
    if not isinstance(matrix, SparseMatrix):
        return ShardedDense(_place(matrix.T if m < n else matrix, mesh), (m, n), mesh, m < n)
    if matrix.pattern is None:
        raise TypeError("A matrix whose indices are traced cannot be sharded; do it outside `jit`")
    # The entries that fill it up lie outside the matrix, so that no value there has any effect.
    rows, columns = _place(matrix.pattern.rows, mesh, m), _place(matrix.pattern.columns, mesh, n)
    values = _place(matrix.values, mesh)
    return ShardedSparse(values, (m, n), mesh, False, rows, columns, matrix.nnz)
