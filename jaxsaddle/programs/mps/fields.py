"""The pieces of one line: fixed-format fields, and numbers."""

import math
import re

from .errors import MpsError, quoted

INFINITY = 1e20  # Right-hand sides, ranges and bounds of this size mean "no limit".

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
_COMMENT = re.compile(r"(?<=\s)[*$#]+(?!\S)")
_NAME_FIELDS = (4, 12), (14, 22), (39, 47)


def fixed_fields(line: str) -> list[str]:
    """The fields that start in columns 2, 5, 15, 25, 40 and 50, blank ones included.

    A number may run over its twelve columns. Columns from 73 on hold a card's number.
    """
    if len(line.rstrip()) == 80 and line[71] == " ":
        line = line[:72]
    for mark in _COMMENT.finditer(line):
        at = mark.start()
        if not any(start < at < end and line[start:at].strip() for start, end in _NAME_FIELDS):
            line = line[:at]
            break
    line = line.rstrip()
    for start in (39, 14):
        if line[start - 1 : start + 1] == " $":
            line = line[:start]
    gaps = line[:1] + line[3:4] + line[12:14] + line[22:24] + line[38:39] + line[47:49]
    if gaps.strip() or "\t" in line:
        raise MpsError("the line does not keep to the columns of fixed format")
    fields = line[1:3], line[4:12], line[14:22], line[24:38], line[39:47], line[49:]
    return [field.strip() for field in fields]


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
    value = number(word)
    if math.isinf(value):
        raise MpsError(f"the coefficient {quoted(word)} is not finite")
    return value


def limit(word: str) -> float:
    value = number(word)
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)
