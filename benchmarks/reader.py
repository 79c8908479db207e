"""Time and memory of reading generated MPS files, beside HiGHS.

Run `python -m benchmarks.reader`; `--nonzeros 10000` is a quick subset.
"""

import argparse
import gzip
import re
import tempfile
import tracemalloc
from pathlib import Path

import highspy
import numpy as np

import jaxsaddle as js
from benchmarks.common import print_header, print_row, timed
from jaxsaddle.io.mps import read_model

PER_COLUMN = 10


def generate(nonzeros, pairs, spaces=False):
    """An LP with ten entries a column and `pairs` of row and value on each line."""
    rng = np.random.default_rng(0)
    n = nonzeros // PER_COLUMN
    band = n // (2 * PER_COLUMN)  # Each entry of a column falls in its own band of rows.
    m = band * PER_COLUMN
    rows = rng.integers(band, size=(n, PER_COLUMN)) + band * np.arange(PER_COLUMN)
    values = rng.uniform(1, 10, size=(n, PER_COLUMN))
    lines = ["NAME generated", "ROWS", " N  cost", *(f" L  r{i}" for i in range(m)), "COLUMNS"]
    for j, column in enumerate(zip(rows.tolist(), values.tolist(), strict=True)):
        entries = ["cost      -1", *map("r{:<8} {:<12.8f}".format, *column)]
        for k in range(0, len(entries), pairs):
            lines.append(f"    x{j:<8} " + "   ".join(entries[k : k + pairs]))
    lines += ["RHS", *(f"    rhs       r{i:<8} 1" for i in range(m))]
    lines += ["BOUNDS", *(f" UP bnd       x{j:<8} 4" for j in range(n)), "ENDATA", ""]
    text = "\n".join(lines)
    return (re.sub(r"\b([rx])(\d+) ?", r"\1 \2", text) if spaces else text).encode()


def read_with_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    return highs.getNumNz()


def measure(path, label, nonzeros):
    theirs = min(timed(lambda: read_with_highs(path))[::-1] for _ in range(2))
    program, ours = timed(lambda: js.read_mps(path))
    model, arrays = timed(lambda: read_model(path))
    if not model.A.nnz == theirs[1] == nonzeros or program.A.shape != model.A.shape:
        raise SystemExit(f"The readers disagree on {label}.")
    seconds = (f"{value:.2f}" for value in (arrays, ours, theirs[0]))
    print_row(f"{nonzeros:,}", label, *seconds, f"{ours / theirs[0]:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nonzeros", type=int, default=1_000_000)
    largest = parser.parse_args().nonzeros
    with tempfile.TemporaryDirectory() as folder:
        plain, packed = Path(folder, "lp.mps"), Path(folder, "lp.mps.gz")
        plain.write_bytes(generate(1000, 1))
        js.read_mps(plain)  # Imports and starts JAX.
        print_header("nonzeros", "file", "`read_model` s", "`read_mps` s", "HiGHS s", "ratio")
        for nonzeros in largest // 10, largest:
            plain.write_bytes(generate(nonzeros, 1))
            measure(plain, "one entry a line", nonzeros)
        packed.write_bytes(gzip.compress(generate(largest, 2), 1))
        measure(packed, "two entries a line, gzip", largest)
        plain.write_bytes(generate(largest, 1, spaces=True))
        measure(plain, "fixed format, spaces in names", largest)

        print_header("nonzeros", "peak bytes a nonzero in `read_model`")
        for nonzeros in largest // 100, largest // 10:
            plain.write_bytes(generate(nonzeros, 1))
            tracemalloc.start()
            read_model(plain)
            print_row(f"{nonzeros:,}", round(tracemalloc.get_traced_memory()[1] / nonzeros))
            tracemalloc.stop()


if __name__ == "__main__":
    main()
