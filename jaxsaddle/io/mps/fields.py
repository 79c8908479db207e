"""The pieces of one line: fixed-format fields, and numbers."""

import math
import re

from .errors import MpsError, quoted

INFINITY = 1e20  # Right-hand sides, ranges and bounds of this size mean "no limit".

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{14}) (.{8})  (.*)")
# A record of two names and a number, perhaps with a third name and a number, and with no comment.
_NAME, _VALUE = r"([^\s*$#][^\t*$#]{7})  ", r" {0,11}([-+.\deE]{1,14})"
USUAL_FIXED = re.compile(
    rf"    {_NAME}{_NAME}{_VALUE}(?: {{1,14}}(?<=^.{{39}}){_NAME}{_VALUE})? *\n"
)
_MARK = re.compile(r"(?<= )[*$#]+(\S?)")
_NAME_FIELDS = (4, 12), (14, 22), (39, 47)


def fixed_fields(line: str) -> tuple[str, ...]:
    """The fields that start in columns 2, 5, 15, 25, 40 and 50, with their padding.

    A number may run over its twelve columns. Columns 73 to 80 hold a card's number.
    """
    line = line.rstrip()
    if len(line) == 80 and line[71] == " ":
        line = line[:72]
    if "*" in line or "$" in line or "#" in line:
        line = line[: _comment_start(line)]
    match = _FIXED.match(line.ljust(49))
    if match is None or "\t" in line:
        raise MpsError("the line does not keep to the columns of fixed format")
    return match.groups()


def _comment_start(line: str) -> int:
    """At a $ that opens the third or fifth field, or a lone mark that is not inside a name."""
    for mark in _MARK.finditer(line):
        at = mark.start()
        in_name = any(start < at < end and line[start:at].strip() for start, end in _NAME_FIELDS)
        if (at in (14, 39) and line[at] == "$") or not (in_name or mark[1]):
            return at
    return len(line)


def number(word: str) -> float:
    """A number as C or Fortran writes it; infinite if the word says so, never NaN."""
    try:
        value = float(word)
        if value == value and "_" not in word:
            return value
    except ValueError:
        if _NUMBER.fullmatch(word):
            return float(word.lower().replace("d", "e"))
    hint = "; write a decimal point and no thousands separator" if "," in word else ""
    raise MpsError(f"{quoted(word)} is not a number{hint}")


def coefficient(word: str) -> float:
    try:  # Nearly all of a file's numbers pass here, so the usual case makes no further call.
        value = float(word)
        if value - value == 0 and "_" not in word:
            return value
    except ValueError:
        pass
    if math.isinf(value := number(word)):
        raise MpsError(f"the coefficient {quoted(word)} is not finite")
    return value


def limit(word: str) -> float:
    value = number(word)
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)
