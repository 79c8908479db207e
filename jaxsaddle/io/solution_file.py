"""A program's solution by name, as a CSV or JSON file that is never seen half written."""

import csv
import io
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg.sparse.matrix import SparseMatrix
from ..programs.program import AbstractProgram
from ..programs.solution import ProgramSolution
from .atomic import is_device, replacing

# A spreadsheet keeps a cell as it is if it starts with a letter and is no date or truth value.
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
_CONVERTED = re.compile(rf"true|false|({_MONTH})[-/., ]*\d[-/., \d]*", re.IGNORECASE)


def summary(solution: ProgramSolution) -> dict[str, Any]:
    """How a solve ended, in plain values. What has no finite value is None."""
    status = solution.status.name
    return {
        "status": status,
        "objective": None if status in ("infeasible", "unbounded") else _finite(solution.value),
        "steps": int(solution.steps),
        "residual": _finite(solution.residual),
        "message": solution.message,
    }


def write_solution(
    path: str | os.PathLike, program: AbstractProgram, solution: ProgramSolution
) -> None:
    """Write a program's named primal and dual values: JSON if `path` ends in .json, else CSV.

    The file appears whole or not at all, and a failed write leaves an earlier file as it was.
    """
    fields, tables = summary(solution), _tables(program, solution)
    if os.fspath(path).lower().endswith(".json"):
        fields |= {"columns": tables["column"], "rows": tables["row"]}
        text = json.dumps(fields, allow_nan=False) + "\n"
    else:
        text = _as_csv(fields, tables)
    with replacing(path) as file:
        # Excel takes a file for UTF-8 only if it has a byte-order mark.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def check_writable(path: str) -> None:
    """Raise `ValueError` now if `write_solution` is bound to fail after the solve."""
    target = Path(os.path.realpath(path))
    if path in ("", "-") or path.endswith(os.sep) or target.is_dir():
        cause = "that is not the name of a file"
    elif os.path.exists(path) and not os.access(path, os.W_OK):
        cause = "the file is read-only"
    elif is_device(Path(path)):
        return
    elif not target.parent.is_dir():
        cause = "its folder does not exist"
    elif not os.access(target.parent, os.W_OK | os.X_OK):
        cause = "its folder is read-only"
    else:
        return
    raise ValueError(f"cannot write the solution to {path!r}: {cause}")


def _finite(value: Any) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _tables(
    program: AbstractProgram, solution: ProgramSolution
) -> dict[str, dict[str, dict[str, float | None]]]:
    """Kind of entry -> name -> its values."""
    A = program.A.to_scipy() if isinstance(program.A, SparseMatrix) else np.asarray(program.A)
    columns = {"value": solution.x, "dual": solution.reduced_costs}
    rows = {"value": A @ np.asarray(solution.x), "dual": solution.y}
    if solution.status.name == "unbounded":
        columns["ray"] = solution.primal_ray
    if solution.status.name == "infeasible":
        rows["ray"] = solution.dual_ray
    return {
        "column": _by_name(program.column_names, "x", columns),
        "row": _by_name(program.row_names, "r", rows),
    }


def _by_name(names: Any, prefix: str, vectors: dict[str, Any]) -> dict[str, Any]:
    records = np.column_stack([np.asarray(vector) for vector in vectors.values()]).tolist()
    names = names or [f"{prefix}{i}" for i in range(len(records))]
    return {
        name: dict(zip(vectors, map(_finite, record), strict=True))
        for name, record in zip(names, records, strict=True)
    }


def _as_csv(fields: dict[str, Any], tables: dict[str, Any]) -> str:
    has_ray = fields["status"] in ("infeasible", "unbounded")
    out = io.StringIO()
    writer = csv.DictWriter(
        out, ["kind", "name", "value", "dual"] + ["ray"] * has_ray, lineterminator="\n"
    )
    writer.writeheader()
    writer.writerow({"kind": "status", "name": fields["status"]})
    writer.writerow({"kind": "objective", "value": fields["objective"]})
    for kind, table in tables.items():
        for name, values in table.items():
            is_safe = name[:1].isalpha() and not _CONVERTED.fullmatch(name)
            writer.writerow({"kind": kind, "name": name if is_safe else "'" + name, **values})
    return out.getvalue()
