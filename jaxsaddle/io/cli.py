"""The `jaxsaddle FILE` command."""

import argparse
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from ..core.status import ConvergenceWarning
from .mps import read_mps
from .mps.source import MAX_BYTES, MAX_LINE_LENGTH
from .solution_file import check_writable, summary, write_solution

CONVERGED, NOT_CONVERGED, BAD_CALL = 0, 1, 2
# Where the library's message names arguments that the command does not have.
_MESSAGES = {
    "max_steps": "The step limit was reached. Raise --max-steps or loosen --tol.",
    "time_limit": "The time limit was reached. Raise --time-limit or loosen --tol.",
    "interrupted": "The solve was interrupted; this is the best point so far.",
    "infeasible": "No point meets all constraints. --solution writes a ray that proves it: check "
    "the rows where it is not zero.",
    "unbounded": "The objective improves without limit, along a ray that --solution writes. Check "
    "for a missing bound or constraint, and the sign of the objective.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    options = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The report has the same text.
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            return _run(options)
        except KeyboardInterrupt:
            message = "Interrupted before there was a point to report."
            fields = {"status": "interrupted", "objective": None, "steps": 0, "message": message}
            _report(fields, options.json)
            return NOT_CONVERGED
        except OSError as error:
            _complain("error", f"{error.filename or options.file}: {error.strerror or error}")
        except MemoryError:
            _complain("error", f"{options.file}: out of memory")
        except ValueError as error:
            _complain("error", error)
    return BAD_CALL


def _run(options: argparse.Namespace) -> int:
    if options.solution is not None:
        check_writable(options.solution)
        both_exist = os.path.isfile(options.file) and os.path.isfile(options.solution)
        if both_exist and os.path.samefile(options.file, options.solution):
            raise ValueError(f"--solution {options.solution} would overwrite the program")
    program = read_mps(
        options.file,
        maximize=options.maximize,
        format=options.format,
        encoding=options.encoding,
        max_bytes=options.max_bytes,
        max_line_length=options.max_line_length,
    )
    start = time.perf_counter()
    solution = program.solve(
        tol=options.tol,
        max_steps=options.max_steps,
        time_limit=options.time_limit,  # Even an infinite limit lets Ctrl-C keep the best point.
        progress=sys.stderr.isatty() and not options.quiet,
    )
    fields = summary(solution)
    fields["message"] = _MESSAGES.get(fields["status"], fields["message"])
    fields["rows"], fields["columns"] = program.A.shape
    fields["seconds"] = round(time.perf_counter() - start, 3)
    try:
        if options.solution is not None:
            write_solution(options.solution, program, solution)
    finally:
        _report(fields, options.json)
    return CONVERGED if fields["status"] == "converged" else NOT_CONVERGED


def _report(fields: dict[str, Any], as_json: bool) -> None:
    if as_json:
        text = json.dumps(fields, allow_nan=False)
    else:
        formats = {"objective": ".10g", "residual": ".1e"}
        shown = {name: value for name, value in fields.items() if value is not None}
        message = shown.pop("message")
        lines = [f"{name:<10} {value:{formats.get(name, '')}}" for name, value in shown.items()]
        text = "\n".join(lines if fields["status"] == "converged" else [*lines, message])
    try:
        print(text, flush=True)
    except BrokenPipeError:  # The reader has left; keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _complain(kind: str, message: object) -> None:
    print(f"jaxsaddle: {kind}:", *str(message).splitlines(), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain("error", f"{message} (see jaxsaddle --help)")
        raise SystemExit(BAD_CALL)


def _number(expected: str, holds: Callable[[float], bool], cast: type) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not holds(value):
            raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")
        return cast(value)

    return convert


def _parser() -> argparse.ArgumentParser:
    tolerance = _number("a positive number", lambda v: 0 < v < math.inf, float)
    seconds = _number("a number of seconds", lambda v: v >= 0, float)
    steps = _number("a whole number from 0 to 2e9", lambda v: 0 <= v <= 2e9 and v % 1 == 0, int)
    size = _number("a positive whole number", lambda v: v >= 1 and v % 1 == 0, int)
    parser = _Parser(
        prog="jaxsaddle",
        description="Solve a linear or convex quadratic program from an MPS or QPS file.",
        epilog="Exit code 0: converged. 1: any other status. 2: a wrong call or an unreadable "
        "file. Ctrl-C ends the solve with the best point so far.",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="plain, gzip, bzip2 or xz; - for standard input")
    sense = parser.add_mutually_exclusive_group().add_argument
    for name, maximize in ("maximize", True), ("minimize", False):
        meaning = f"{name} the objective, whatever FILE says"
        sense(f"--{name}", dest="maximize", action="store_const", const=maximize, help=meaning)
    add("--tol", type=tolerance, default=1e-8, metavar="T", help="relative tolerance (1e-8)")
    add("--max-steps", type=steps, default=100_000, metavar="N", help="most steps (100000)")
    add("--time-limit", type=seconds, default=math.inf, metavar="S", help="most seconds to solve")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--solution", metavar="OUT", help="write named values as CSV, or as JSON to a .json file")
    add("--quiet", action="store_true", help="show no progress bar on a terminal")
    add("--format", choices=["auto", "free", "fixed"], default="auto", help="MPS format (auto)")
    add("--encoding", metavar="NAME", help="code page of FILE, such as cp1251 (found unaided)")
    add("--max-bytes", type=size, default=MAX_BYTES, metavar="N", help="unpacked size (2 GiB)")
    add(
        "--max-line-length",
        type=size,
        default=MAX_LINE_LENGTH,
        metavar="N",
        help="characters in a line (%(default)s)",
    )
    add("--version", action="version", version=f"%(prog)s {version('jaxsaddle')}")
    return parser
