"""What the records of each section say, gathered line by line."""

import math
from array import array

from .dialects import Dialect
from .errors import MpsError, quoted
from .fields import coefficient, limit

# The sides (lower, upper) that each type of bound sets. `...` stands for the record's value.
_BOUNDS = {
    "LO": (..., None),
    "UP": (None, ...),
    "FX": (..., ...),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (..., None),
    "UI": (None, ...),
}
_REFUSED_BOUNDS = {"SC": "semi-continuous", "SI": "semi-integer"}


class Entries:
    """The entries of a matrix in the order of the file, each with its line."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("i"), array("i"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)


class Sections:
    """A file's content so far. Each `read_` method takes the words of the record on `line`."""

    def __init__(self) -> None:
        self.line = 0
        self.name = ""
        self.dialect = Dialect()
        self.maximize: bool | None = None
        self.objective_name: tuple[str, int] | None = None
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.columns: dict[str, int] = {}
        self.column_name = ""  # Of the last record of COLUMNS.
        self.matrix = Entries()  # Of all rows, the objective among them.
        self.quadratic = Entries()
        self.both_triangles = False
        self.quadratic_row: tuple[str, int] | None = None
        # Each maps a row or a column to a value and the line that gave it.
        self.rhs: dict[int, tuple[float, int]] = {}
        self.ranges: dict[int, tuple[float, int]] = {}
        self.lower: dict[int, tuple[float, int]] = {}
        self.upper: dict[int, tuple[float, int]] = {}
        self.integers: list[int] = []  # The columns between markers.
        self.notes: dict[str, tuple[str, int, int]] = {}  # Kind -> first text, its line, count.
        self._column = -1
        self._marked = False
        self._sets: dict[str, tuple[str, str]] = {}  # Section -> its first and its current set.

    def note(self, kind: str, text: str, line: int = 0) -> None:
        """Keep a warning. Later ones of the same kind are only counted."""
        text, line, count = self.notes.get(kind, (text, line or self.line, 0))
        self.notes[kind] = text, line, count + 1

    def read_sense(self, words: list[str]) -> None:
        sense = " ".join(words)
        if sense.upper() not in ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"):
            raise MpsError(f"the objective sense must be MIN or MAX, not {quoted(sense)}")
        if self.maximize is not None:
            raise MpsError("the objective sense is given twice")
        self.maximize = sense.upper().startswith("MAX")

    def read_objective_name(self, words: list[str]) -> None:
        if self.objective_name is not None:
            raise MpsError("the objective's name is given twice")
        self.objective_name = " ".join(words), self.line

    def read_row(self, words: list[str]) -> None:
        if len(words) != 2:
            raise _malformed("ROWS", "a type and a name", words)
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "E", "L", "G"):
            raise MpsError(f"the row type must be N, E, L or G, not {quoted(words[0])}")
        if name in self.rows:
            raise MpsError(f"row {quoted(name)} is declared twice")
        self.rows[name] = len(self.rows)
        self.row_types.append(kind)

    def read_column(self, words: list[str]) -> None:
        count = len(words)
        row = self.rows.get(words[1]) if count == 3 or count == 5 else None
        if row is None:
            if count > 1 and words[1].strip("'\"").upper() == "MARKER":
                return self._read_marker(words)
            if count > 2 and words[2].upper() == "'MARKER'":
                return self._read_marker(words[1:])
            if count == 3 or count == 5:
                raise _unknown_row(words[1])
            raise _malformed("COLUMNS", "a column and one or two pairs of row and value", words)
        if words[0] != self.column_name:
            self._start_column(words[0])
        self.matrix.add(row, self._column, coefficient(words[2]), self.line)
        if count == 5:
            self.matrix.add(self._row(words[3]), self._column, coefficient(words[4]), self.line)

    def read_rhs(self, words: list[str]) -> None:
        self._read_row_values("RHS", self.rhs, words)

    def read_range(self, words: list[str]) -> None:
        self._read_row_values("RANGES", self.ranges, words)

    def read_bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        if kind in _REFUSED_BOUNDS:
            raise MpsError(f"{_REFUSED_BOUNDS[kind]} bounds ({kind}) are not supported")
        if kind not in _BOUNDS:
            raise MpsError(f"the bound type must be {', '.join(_BOUNDS)}, not {quoted(words[0])}")
        sides = _BOUNDS[kind]
        if not (2 if ... in sides else 1) <= len(rest) <= 3:
            raise _malformed("BOUNDS", "a type, a set, a column and a value", words)
        if len(rest) == 2 and ... in sides:
            if rest[0] not in self.columns and rest[1] in self.columns:
                raise MpsError(f"the {kind} bound of {quoted(rest[1])} has no value")
            rest = ["", *rest]
        elif len(rest) == 1 or (len(rest) == 2 and self._is_column_and_value(*rest)):
            rest = ["", *rest]
        if not self._in_first_set("BOUNDS", rest[0]):
            return
        given = limit(rest[2]) if len(rest) == 3 else math.nan
        if rest[1] not in self.columns and not self.dialect.is_ortools:  # It may be misspelt.
            self.note("unused", f"{quoted(rest[1])} is not in COLUMNS; it is added as unused")
        column = self.columns.setdefault(rest[1], len(self.columns))
        if kind in ("BV", "LI", "UI"):
            self._note_integer(rest[1])
        for side, table, label in zip(sides, (self.lower, self.upper), _SIDES, strict=True):
            if side is not None:
                if column in table:
                    self.note(
                        "repeated bound",
                        f"the {label} bound of {quoted(rest[1])} is repeated; "
                        f"it replaces that of line {table[column][1]}",
                    )
                table[column] = (side if isinstance(side, float) else given), self.line

    def read_quadratic(self, words: list[str]) -> None:
        if len(words) not in (3, 5):
            raise _malformed("a quadratic section", "two columns and a value", words)
        first = self._known_column(words[0])
        for name, word in zip(words[1::2], words[2::2], strict=True):
            self.quadratic.add(first, self._known_column(name), coefficient(word), self.line)

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise _unknown_row(name)
        return self.rows[name]

    def _known_column(self, name: str) -> int:
        if name not in self.columns:
            raise MpsError(f"column {quoted(name)} is not in COLUMNS")
        return self.columns[name]

    def _is_column_and_value(self, first: str, second: str) -> bool:
        """Tell `BV x 1` from `BV set x`."""
        return first in self.columns and second not in self.columns

    def _start_column(self, name: str) -> None:
        if name in self.columns:
            self.note("split", f"column {quoted(name)} is repeated; its entries are joined")
        self.column_name = name
        self._column = self.columns.setdefault(name, len(self.columns))
        if self._marked:
            self.integers.append(self._column)
            self._note_integer(name)

    def _note_integer(self, name: str) -> None:
        self.note("integer", f"integer column {quoted(name)} is relaxed to a continuous one")

    def _read_marker(self, words: list[str]) -> None:
        kind = words[-1].strip("'\"").upper()
        if kind.startswith("SOS"):
            raise MpsError(f"special ordered sets (SOS, marker {quoted(kind)}) are not supported")
        if kind not in ("INTORG", "INTEND") or len(words) != 3:
            raise _malformed("a marker", "a name, 'MARKER', and 'INTORG' or 'INTEND'", words)
        self._marked = kind == "INTORG"

    def _read_row_values(
        self, section: str, table: dict[int, tuple[float, int]], words: list[str]
    ) -> None:
        if not 2 <= len(words) <= 5:
            raise _malformed(section, "a set and one or two pairs of row and value", words)
        name, *pairs = words if len(words) % 2 else ["", *words]
        if not name and pairs[0] not in self.rows and pairs[1] in self.rows:
            raise MpsError(f"row {quoted(pairs[-1])} has no value")
        if not self._in_first_set(section, name):
            return
        for row_name, word in zip(pairs[::2], pairs[1::2], strict=True):
            row = self._row(row_name)
            if row in table:
                raise MpsError(
                    f"the {section} entry of row {quoted(row_name)} is repeated "
                    f"(first on line {table[row][1]})"
                )
            table[row] = limit(word), self.line

    def _in_first_set(self, section: str, name: str) -> bool:
        """Whether a record counts. One with no set's name belongs to the set before it."""
        first, current = self._sets.get(section, (name, name))
        name = name or current
        self._sets[section] = first, name
        if name != first:
            self.note(
                section,
                f"{section} set {quoted(name)} is ignored; the first, {quoted(first)}, is kept",
            )
        return name == first


_SIDES = "lower", "upper"


def _unknown_row(name: str) -> MpsError:
    return MpsError(f"row {quoted(name)} is not declared in ROWS")


def _malformed(section: str, expected: str, words: list[str]) -> MpsError:
    return MpsError(f"a line of {section} holds {expected}, not {quoted(' '.join(words))}")
