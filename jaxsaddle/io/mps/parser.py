"""Sort a file's lines into comments, section headers and records, in free or fixed format."""

from collections.abc import Callable, Iterator
from typing import IO

from .errors import MpsError, quoted
from .fields import USUAL_FIXED, fixed_fields
from .sections import Sections

_READERS: dict[str, Callable[[Sections, list[str]], None]] = {
    "OBJSENSE": Sections.read_sense,
    "OBJSENCE": Sections.read_sense,
    "OBJNAME": Sections.read_objective_name,
    "ROWS": Sections.read_row,
    "LAZYCONS": Sections.read_row,
    "COLUMNS": Sections.read_column,
    "RHS": Sections.read_rhs,
    "RANGES": Sections.read_range,
    "BOUNDS": Sections.read_bound,
    "QUADOBJ": Sections.read_quadratic,
    "QMATRIX": Sections.read_quadratic,
    "QSECTION": Sections.read_quadratic,
}
_REFUSED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets, or SOS,",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "USERCUTS": "user cuts",
}
_HEADERS = {"NAME", "ENDATA", *_READERS, *_REFUSED}
_MARKS = "*$#"


def parse(text: IO[str], format: str) -> Sections:
    """Read in the given format. "auto" takes free format, or fixed if only that can be read."""
    errors = []
    for fixed in {"auto": (False, True), "free": (False,), "fixed": (True,)}[format]:
        text.seek(0)
        try:
            return _Parser(fixed).read(text)
        except MpsError as error:
            errors.append(error.with_traceback(None))
    # The format that reads further is the file's, so its error is the one that helps.
    raise max(errors, key=lambda error: error.line)


class _Parser:
    def __init__(self, fixed: bool) -> None:
        self.fixed = fixed
        self.content = Sections()
        self.section = ""
        self.seen: dict[str, int] = {}  # The line of each header.

    def read(self, text: IO[str]) -> Sections:
        lines = enumerate(text, 1)
        try:
            self._read_to_end(lines)
            self._check_rest(lines)
        except MpsError as error:
            error.line = error.line or self.content.line
            raise
        return self.content

    def _read_to_end(self, lines: Iterator[tuple[int, str]]) -> None:
        content, fixed = self.content, False
        read: Callable[[Sections, list[str]], None] = _refuse_stray_record
        for content.line, line in lines:
            if fixed and (usual := USUAL_FIXED.match(line)):  # A shortcut to the same words.
                first, second, value, third, other = usual.groups()
                words = [first.rstrip(), second.rstrip(), value]
                read(content, [*words, third.rstrip(), other] if third else words)
                continue
            words = line.split()
            if "*" in line or "$" in line or "#" in line:
                words = self._without_comment(line, words)
            if not words:
                continue
            if (len(words) < 3 or line[0] > " ") and self._is_header(line, words):
                self._start_section(words[0].upper(), words[1:])
                if self.section == "ENDATA":
                    return
                read = _READERS.get(self.section, _refuse_stray_record)
                fixed = self.fixed and not self.section.startswith("OBJ")
                continue
            if fixed:
                words = self._fixed_words(line)
            if words:
                read(content, words)
        if not self.seen:
            raise MpsError("the file is empty")
        raise MpsError("ENDATA is missing; the file may be cut short")

    def _check_rest(self, lines: Iterator[tuple[int, str]]) -> None:
        for self.content.line, line in lines:
            words = line.replace("\x1a", "").split()  # DOS ends a file with Ctrl-Z.
            if words and words[0][0] not in _MARKS:
                if words[0].upper() in _HEADERS - {"ENDATA"} and line[0] > " ":
                    raise MpsError(f"{words[0]} follows ENDATA; a file holds one program")
                self.content.note("rest", "text after ENDATA is ignored")

    def _is_header(self, line: str, words: list[str]) -> bool:
        """Headers may be indented and records may not be, so the number of words counts too."""
        keyword, flush = words[0].upper(), line[0] > " "
        if keyword == "ENDATA\x1a":
            words[0] = keyword = "ENDATA"
        if keyword not in _HEADERS:
            if flush and len(words) == 1 and not self.section.startswith("OBJ") and self.section:
                raise MpsError(f"{quoted(words[0])} is not a section of an MPS file")
            return False
        if len(words) == 1 or self.section in ("", "NAME"):
            return True
        if keyword in ("RHS", "RANGES"):  # Also the usual names of the sets in those sections.
            return flush and len(words) == 2
        return flush or keyword in ("OBJSENSE", "QSECTION", "QCMATRIX")

    def _start_section(self, keyword: str, rest: list[str]) -> None:
        content = self.content
        if keyword in _REFUSED:
            raise MpsError(f"{_REFUSED[keyword]} (section {keyword}) are not supported")
        if self.section.startswith("OBJSEN") and content.maximize is None:
            raise MpsError("OBJSENSE is not followed by MIN or MAX", self.seen[self.section])
        if keyword == "QSECTION" and rest:
            row = content.rows.get(" ".join(rest))
            if row is not None and content.row_types[row] != "N":
                raise MpsError("quadratic constraints (QSECTION of a row) are not supported")
            content.quadratic_row = " ".join(rest), content.line
        if keyword.startswith("Q"):
            if any(header.startswith("Q") for header in self.seen):
                raise MpsError("the quadratic objective is given twice")
            content.both_triangles = keyword == "QMATRIX"
        elif keyword == "NAME":
            content.name = " ".join(rest)
        elif rest and keyword.startswith("OBJ"):
            _READERS[keyword](content, rest)
        elif len(rest) > 1:
            raise MpsError(f"unexpected {quoted(' '.join(rest))} after {keyword}")
        self.section = keyword
        self.seen[keyword] = content.line

    def _without_comment(self, line: str, words: list[str]) -> list[str]:
        """A word that starts with *, $ or # begins a comment, unless it has to be a name."""
        rows, columns = self.content.rows, self.content.columns
        self.content.dialect.read_comment(line.lstrip())
        if line[0] == "*":
            return []
        for position, word in enumerate(words):
            if word[0] not in _MARKS:
                continue
            if position == 0:
                if not self._starts_record(words):
                    return []
                if word[0] == "*" or line[0] in _MARKS:
                    self.content.note("mark", f"{quoted(word)} is read as a name, not a comment")
            elif position == 1 and words[0].upper() in _HEADERS and line[0] > " ":
                return words[:1]
            elif position == 1 and self.section in ("ROWS", "LAZYCONS", "BOUNDS"):
                continue  # A new name: that of a row, or of a set of bounds.
            elif word not in rows and word not in columns:
                return words[:position]
        return words

    def _starts_record(self, words: list[str]) -> bool:
        """Whether a line whose first word looks like a comment is a record after all."""
        rows, columns = self.content.rows, self.content.columns
        if words[0] in rows or words[0] in columns:
            return True
        names_a_row = len(words) in (3, 5) and words[1] in rows and words[2][0] in "+-.0123456789"
        return names_a_row and bool(words[0].strip(_MARKS))

    def _fixed_words(self, line: str) -> list[str]:
        fields = fixed_fields(line)
        words = list(filter(None, map(str.strip, fields)))
        if fields[1].isspace() and self.section == "COLUMNS" and self.content.column_name:
            words.insert(0, self.content.column_name)  # A blank name repeats the one before.
        return words


def _refuse_stray_record(content: Sections, words: list[str]) -> None:
    first = words[0].lower()
    is_lp = first.startswith(("\\", "min", "max", "/*"))
    hint = "; files in LP format are not supported" if is_lp else ""
    raise MpsError(f"expected a section such as NAME or ROWS, not {quoted(' '.join(words))}{hint}")
