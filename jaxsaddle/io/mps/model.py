"""From the records of a file to the arrays of a program, with the checks that need them all."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .errors import MpsError, quoted
from .sections import Entries, Sections


class Model(NamedTuple):
    """A program as NumPy and SciPy data. The fields are the arguments of `QuadraticProgram`."""

    Q: sp.csr_array | None
    c: np.ndarray
    A: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: float
    maximize: bool
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]
    name: str


def assemble(content: Sections, maximize: bool | None) -> Model:
    if not content.columns:
        raise MpsError("the program has no columns", content.line)
    rows, columns = tuple(content.rows), tuple(content.columns)
    matrix = _matrix(
        content.matrix,
        (len(rows), len(columns)),
        lambda i, j: f"the entry of column {quoted(columns[j])} in row {quoted(rows[i])}",
    )
    objective = _objective_row(content)
    c = np.zeros(len(columns)) if objective is None else matrix[[objective]].toarray()[0]
    kept = np.flatnonzero(np.array(content.row_types, str) != "N")
    row_lower, row_upper = _row_bounds(content, rows)
    lower, upper = _column_bounds(content, columns)
    return Model(
        Q=_quadratic(content, columns),
        c=c,
        A=matrix[kept],
        row_lower=row_lower[kept],
        row_upper=row_upper[kept],
        lower=lower,
        upper=upper,
        offset=_constant(content, objective),
        maximize=_maximizes(content) if maximize is None else bool(maximize),
        row_names=tuple(rows[i] for i in kept),
        column_names=columns,
        name=content.name,
    )


def _maximizes(content: Sections) -> bool:
    """The sense that OBJSENSE gives, or else a comment."""
    if content.maximize is not None:
        return content.maximize
    if content.dialect.is_glpk and not content.dialect.says_maximize:
        advice = "give maximize (--maximize or --minimize) to choose"
        content.note("sense", f"GLPK writes no sense, so the objective is minimised; {advice}", 1)
    return content.dialect.says_maximize


def _constant(content: Sections, objective: int | None) -> float:
    """Minus the objective's right-hand side, except in GLPK's files."""
    side, line = content.rhs.get(-1 if objective is None else objective, (0.0, 0))
    if math.isinf(side):
        raise MpsError("the objective's constant is infinite", line)
    if side and content.dialect.is_glpk:
        text = f"the objective's constant is read as GLPK means it, {side:g}; others take {-side:g}"
        content.note("constant", text, line)
        return side
    return 0.0 - side


def _objective_row(content: Sections) -> int | None:
    """The N row that OBJNAME names, or else the first."""
    objective = content.row_types.index("N") if "N" in content.row_types else None
    if content.objective_name is not None:
        name, line = content.objective_name
        objective = content.rows.get(name)
        if objective is None or content.row_types[objective] != "N":
            raise MpsError(f"OBJNAME names {quoted(name)}, which is not a row of type N", line)
    if content.quadratic_row is not None:
        name, line = content.quadratic_row
        if content.rows.get(name, -1) != objective:
            raise MpsError(f"QSECTION names {quoted(name)}, which is not the objective", line)
    return objective


def _matrix(
    entries: Entries,
    shape: tuple[int, int],
    describe: Callable[[int, int], str],
    fold: bool = False,
) -> sp.csr_array:
    """The entries as a matrix, all in the lower triangle if `fold`. Repeats are refused."""
    i, j, values = np.asarray(entries.rows), np.asarray(entries.columns), np.asarray(entries.values)
    if fold:
        i, j = np.maximum(i, j), np.minimum(i, j)
    matrix = sp.csr_array((values, (i, j)), shape=shape)
    if matrix.nnz < len(values):
        _, first, which = np.unique(
            i.astype(np.int64) * shape[1] + j, return_index=True, return_inverse=True
        )
        repeat = np.flatnonzero(first[which] != np.arange(len(values)))[0]
        raise MpsError(
            f"{describe(i[repeat], j[repeat])} is repeated "
            f"(first on line {entries.lines[first[which[repeat]]]})"
            + ("; only QMATRIX lists both triangles" if fold and i[repeat] != j[repeat] else ""),
            entries.lines[repeat],
        )
    matrix.eliminate_zeros()
    return matrix


def _quadratic(content: Sections, columns: tuple[str, ...]) -> sp.csr_array | None:
    def describe(i: int, j: int) -> str:
        return f"the quadratic entry of {quoted(columns[i])} and {quoted(columns[j])}"

    entries, n = content.quadratic, len(columns)
    Q = _matrix(entries, (n, n), describe, fold=not content.both_triangles)
    if Q.nnz == 0:
        return None
    if content.both_triangles:
        i, j, values = np.asarray(entries.rows), np.asarray(entries.columns), entries.values
        unlike = np.flatnonzero(~np.isclose(Q[j, i], values, rtol=1e-9, atol=0))
        if unlike.size:
            raise MpsError(
                f"{describe(i[unlike[0]], j[unlike[0]])} differs from its mirror image; "
                "QMATRIX lists both triangles of a symmetric matrix, QUADOBJ one",
                entries.lines[unlike[0]],
            )
    return sp.csr_array(sp.tril(Q) + sp.tril(Q, -1).T)


def _filled(table: dict[int, tuple[float, int]], size: int, default: float) -> np.ndarray:
    values = np.full(size, default)
    values[list(table)] = [value for value, _ in table.values()]
    return values


def _empty_intervals(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))


def _row_bounds(content: Sections, rows: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    types, rhs = np.array(content.row_types, str), _filled(content.rhs, len(rows), 0.0)
    lower = np.where((types == "E") | (types == "G"), rhs, -np.inf)
    upper = np.where((types == "E") | (types == "L"), rhs, np.inf)
    for row, (width, line) in content.ranges.items():
        kind = content.row_types[row]
        if kind == "N":
            content.note("range", f"the range of the N row {quoted(rows[row])} is ignored", line)
        elif kind == "G" or (kind == "E" and width > 0):
            upper[row] = float(rhs[row]) + abs(width)
        else:
            lower[row] = float(rhs[row]) - abs(width)
    for row in _empty_intervals(lower, upper):
        cause = f"row {quoted(rows[row])} cannot meet its infinite right-hand side"
        raise MpsError(cause, content.rhs[row][1])
    return lower, upper


def _column_bounds(content: Sections, columns: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    lower = _filled(content.lower, len(columns), 0.0)
    upper = _filled(content.upper, len(columns), np.inf)
    upper[[j for j in content.integers if j not in content.lower and j not in content.upper]] = 1.0
    for j, (value, line) in content.upper.items():
        if value < 0 and j not in content.lower:
            lower[j] = -np.inf
            content.note(
                "negative",
                f"{quoted(columns[j])} has a negative upper bound and no lower bound, "
                "so its lower bound is -inf, not 0",
                line,
            )
    for j in _empty_intervals(lower, upper):
        raise MpsError(
            f"no value of {quoted(columns[j])} lies between its lower bound {lower[j]:g} "
            f"and its upper bound {upper[j]:g}",
            max(table[j][1] for table in (content.lower, content.upper) if j in table),
        )
    return lower, upper
