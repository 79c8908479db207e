"""What the reader makes of each part of the format, and what it refuses."""

import csv
import io
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import milp

from jaxsaddle.io.mps import MpsError, MpsWarning, fields, read_model

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).parent / "cases"
inf = np.inf
BASE = """\
NAME small
ROWS
 N cost
 G need
 L cap
COLUMNS
 x cost 1 need 2
 x cap 3
 y cost 4 cap 5
RHS
 rhs need 6 cap 7
BOUNDS
 UP bnd y 8
ENDATA
"""


def read(text, **options):
    return read_model(io.StringIO(text), **options)


def edited(old, new):
    assert old in BASE
    return BASE.replace(old, new)


def with_section(text):
    return edited("ENDATA", text + "\nENDATA")


def with_bounds(text):
    return edited(" UP bnd y 8", text)


def assert_is_base(model):
    assert model.Q is None and model.offset == 0 and not model.maximize
    assert_array_equal(model.c, [1, 4])
    assert_array_equal(model.A.toarray(), [[2, 0], [3, 5]])
    assert_array_equal([model.row_lower, model.row_upper], [[6, -inf], [inf, 7]])
    assert_array_equal([model.lower, model.upper], [[0, 0], [inf, 8]])


SAME_PROGRAM = {
    "as written": BASE,
    "lower case": BASE.lower(),
    "blank lines": BASE.replace("\n", "\n \t\n\n"),
    "no last newline": BASE.rstrip(),
    "tabs": BASE.replace(" ", "\t"),
    "no-break spaces": BASE.replace(" ", "\xa0"),
    "no indentation": BASE.replace("\n ", "\n"),
    "all indented": "  " + BASE.replace("\n", "\n  "),
    "no indentation, sets named as sections": BASE.replace("\n ", "\n").replace("rhs", "RHS"),
    "no NAME": edited("NAME small\n", ""),
    "Ctrl-Z": BASE + "\x1a",
    "Ctrl-Z on the last line": BASE.rstrip() + "\x1a",
    "no set names": BASE.replace(" rhs", "").replace(" bnd", ""),
    "a set on the header": edited("RHS", "RHS rhs"),
    "a record commented out": edited(" x cap 3", " x cap 3\n* y need 9\n*y need 9\n * y need 9"),
    "spellings of numbers": edited("cost 1 need 2", "cost +.1D+1 need 200.e-02"),
    "an explicit zero": edited(" y cost", " y need 0\n y cost"),
    "a second N row": edited(" L cap", " N note\n L cap").replace("cap 3", "cap 3 note 9"),
    "OBJNAME": edited("ROWS", "OBJNAME\n cost\nROWS\n N note"),
    "OBJSENSE MIN": edited("ROWS", "OBJSENSE\nMIN\nROWS"),
    "lazy constraints": edited(" L cap", "LAZYCONS\n L cap"),
    "an empty QUADOBJ": with_section("QUADOBJ"),
    "rows named as sections": BASE.replace("need", "RHS").replace("cap", "ROWS"),
    "a column named as a section": BASE.replace(" y ", " NAME "),
    "names like numbers": BASE.replace("need", "1").replace("cap", "2").replace(" y ", " 3 "),
    "names like comments": BASE.replace("need", "$n").replace("cap", "*c").replace(" y ", " #y "),
    "sets like comments": BASE.replace("rhs", "$rhs").replace("bnd", "$bnd"),
    **{f"{mark} lines": BASE.replace("\n", f"\n{mark} ROWS\n  {mark}a note\n") for mark in "*$#"},
    **{f"{mark} endings": BASE.replace("\n", f"  {mark} need 5\n") for mark in "*$#"},
    "tight endings": BASE.replace("\n", " $note\n"),
}


@pytest.mark.parametrize("form", SAME_PROGRAM)
def test_forms_of_one_program(form):
    assert_is_base(read(SAME_PROGRAM[form]))


def test_names_keep_their_case_and_order():
    model = read(edited("small", "Two words").replace(" y ", " X "))
    assert model.name == "Two words"
    assert (model.row_names, model.column_names) == (("need", "cap"), ("x", "X"))


FIXED = """\
NAME          FIXED
ROWS
 N  cost
 G  need # 1  $ a comment
  L cap 2
COLUMNS
    x 1       cost                1.   need # 1            2.
              cap 2               3.   $comment
    y *       cost                4.   cap 2     5.00000000000000000
RHS
    set 1     need # 1            6.                                    CARD0011
              cap 2               7.
BOUNDS
 UP           y *                 8. * a comment
ENDATA
"""


@pytest.mark.parametrize("format", ["auto", "fixed"])
def test_fixed_format(format):
    model = read(FIXED, format=format)
    assert_is_base(model)
    assert (model.row_names, model.column_names) == (("need # 1", "cap 2"), ("x 1", "y *"))


def test_a_format_that_is_asked_for_is_kept_to():
    with pytest.raises(MpsError, match="line 5"):
        read(FIXED, format="free")
    with pytest.raises(MpsError, match="line 3: .* columns of fixed format"):
        read(BASE, format="fixed")
    with pytest.raises(ValueError, match="format must be"):
        read(BASE, format="lp")


def test_an_error_in_a_fixed_file_is_not_blamed_on_its_names():
    with pytest.raises(MpsError, match="line 12: '7x' is not a number"):
        read(FIXED.replace("7.", "7x"))


def test_no_rhs_section_and_no_objective():
    model = read("ROWS\n E balance\nCOLUMNS\n x balance 2\nENDATA")
    assert_array_equal([model.c, model.row_lower, model.row_upper], [[0], [0], [0]])


@pytest.mark.parametrize(
    "kind, width, expected",
    [
        ("G", "-2", (6, 8)),
        ("L", "-2", (4, 6)),
        ("E", "2", (6, 8)),
        ("E", "-2", (4, 6)),
        ("E", "0", (6, 6)),
        ("E", "-1e30", (-inf, 6)),
    ],
)
def test_ranges(kind, width, expected):
    model = read(with_section(f"RANGES\n r need {width}").replace("G need", f"{kind} need"))
    assert (model.row_lower[0], model.row_upper[0]) == expected


@pytest.mark.parametrize(
    "records, expected, warning",
    [
        (" LO b y -2", (-2, inf), None),
        (" FX b y -2", (-2, -2), None),
        (" FR b y", (-inf, inf), None),
        (" FR y", (-inf, inf), None),
        (" FR b y 0", (-inf, inf), None),
        (" MI b y\n UP b y -1", (-inf, -1), None),
        (" UP b y -1\n LO b y -3", (-3, -1), None),
        (" UP b y 0", (0, 0), None),
        (" PL b y", (0, inf), None),
        (" LO b y -Infinity\n UP b y 1e20", (-inf, inf), None),
        (" UP b y -1", (-inf, -1), "line 13: 'y' has a negative upper bound"),
        (" BV b y", (0, 1), "line 13: integer column 'y' is relaxed"),
        (" BV y 1", (0, 1), "relaxed"),
        (" LI b y 2\n UI b y 5", (2, 5), "relaxed"),
        (" FR b y\n UP b y 3", (-inf, 3), "line 14: the upper bound of 'y' is repeated.* line 13"),
        (" UP b y 2\n UP c y 3\n LO b y 1", (1, 2), "line 14: BOUNDS set 'c' is ignored"),
    ],
)
def test_bounds(records, expected, warning):
    with pytest.warns(MpsWarning, match=warning) if warning else warnings.catch_warnings():
        model = read(with_bounds(records))
    assert (model.lower[1], model.upper[1]) == expected


@pytest.mark.parametrize("marker", ["'MARKER' 'INTORG'", "'marker' 'intorg'", "MARKER INTORG"])
@pytest.mark.parametrize("bounds, upper", [("", 1), (" UP b y 8", 8), (" LO b y 0", inf)])
def test_a_marked_column_is_binary_unless_it_has_a_bound(marker, bounds, upper):
    marked = f" M {marker}\n y cost 4 cap 5\n M 'MARKER' 'INTEND'\n z cost 1"
    with pytest.warns(MpsWarning, match="line 10: integer column 'y' is relaxed"):
        model = read(with_bounds(bounds).replace(" y cost 4 cap 5", marked))
    assert_array_equal(model.upper, [inf, upper, inf])


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 4\n x y 1\n y y 2",
        "QUADOBJ\n x x 4 y 1\n y y 2",
        "QSECTION cost\n x x 4\n y x 1\n y y 2",
        "qsection\n x x 4\n y x 1\n y y 2",
        "QMATRIX\n x x 4\n x y 1\n y x 1\n y y 2",
    ],
)
def test_quadratic_sections(section):
    assert_array_equal(read(with_section(section)).Q.toarray(), [[4, 1], [1, 2]])


@pytest.mark.parametrize(
    "text, warning",
    [
        (edited("BOUNDS", " b need 1\n cap 2\nBOUNDS"), r"12: RHS set 'b' .*'rhs'.*1 more"),
        (with_section("RANGES\n r cost 1"), "15: the range of the N row"),
        (edited(" x cap 3\n", "").replace("RHS", " x cap 3\nRHS"), "9: column 'x' is repeated"),
        (BASE.replace(" x ", " *x "), r"7: '\*x' is read as a name"),
        (BASE + "IMPORTANCES\nx 1\n", "15: text after ENDATA"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_what_is_dropped_or_doubtful_is_warned_of_once(text, warning):
    with pytest.warns(MpsWarning, match="<stream>, line " + warning) as caught:
        assert_is_base(read(text))
    assert len(caught) == 1 and caught[0].filename == __file__


REFUSED = [
    ("", 0, "empty"),
    ("* only a comment\n", 1, "empty"),
    ("Maximize\n obj: x\nEnd\n", 1, "LP format"),
    ("NAME\nROWS\n N cost\nCOLUMNS\nENDATA\n", 5, "no columns"),
    (edited("BOUNDS", "BOUDNS"), 12, "'BOUDNS' is not a section"),
    (edited("ROWS", "ROWS N cost"), 2, "unexpected 'N cost'"),
    (edited("ROWS", "OBJSENSE\nROWS"), 2, "MIN or MAX"),
    (edited("ROWS", "OBJSENSE\n UP\nROWS"), 3, "not 'UP'"),
    (edited("ROWS", "OBJSENSE MAX\n MIN\nROWS"), 3, "twice"),
    (edited("ROWS", "OBJNAME cap\nROWS"), 2, "not a row of type N"),
    (edited("L cap", "L need"), 5, "'need' is declared twice"),
    (edited("L cap", "X cap"), 5, "not 'X'"),
    (edited("x cap 3", "x cap"), 8, "not 'x cap'"),
    (edited("x cap 3", "x cap 3 cost"), 8, "pairs of row and value"),
    (edited("x cap 3", "x CAP 3"), 8, "'CAP' is not declared"),
    (edited("x cap 3", "x cap 1_0"), 8, "'1_0' is not a number"),
    (edited("x cap 3", "x cap 1e999"), 8, "not finite"),
    (edited("x cap 3", "x cap \x07"), 8, r"'\x07' is not a number"),
    (edited("x cap 3", "x need 3"), 8, "'x' in row 'need' is repeated (first on line 7)"),
    (edited("x cap 3", "x cost 0"), 8, "'x' in row 'cost' is repeated"),
    (edited("cap 7", "need 7"), 11, "'need' is repeated"),
    (edited("cap 7", "cap"), 11, "'cap' has no value"),
    (edited("cap 7", "cap NaN"), 11, "not a number"),
    (edited("cap 7", "cap -1e30"), 11, "'cap' cannot meet"),
    (edited("cap 7", "cost inf"), 11, "constant is infinite"),
    (with_section("QUADOBJ\n z z 1"), 15, "'z' is not in COLUMNS"),
    (edited(" x cap 3", " \x1b[32mx cap 3"), 8, "colour codes"),
    (with_bounds(" UP bnd y"), 13, "has no value"),
    (with_bounds(" XX bnd y 1"), 13, "not 'XX'"),
    (with_bounds(" UP b y 1\n LO b y 2"), 14, "lower bound 2 and its upper bound 1"),
    (with_bounds(" LO b y 1e30"), 13, "no value of 'y'"),
    (with_bounds(" SC bnd y 1"), 13, "semi-continuous"),
    (with_section("SOS\n S1 SOS s 1"), 14, "special ordered sets (section SOS)"),
    (edited(" x cap 3", " S1 set 'MARKER' 'SOSORG'"), 8, "special ordered sets"),
    (with_section("QCMATRIX cap\n x x 1"), 14, "quadratic constraints"),
    (with_section("QSECTION cap\n x x 1"), 14, "quadratic constraints"),
    (with_section("QSECTION other\n x x 1"), 14, "not the objective"),
    (with_section("CSECTION k 0.0 QUAD\n x"), 14, "conic constraints"),
    (with_section("INDICATORS\n IF cap x 1"), 14, "indicator constraints"),
    (with_section("QUADOBJ\n x y 1\n y x 1"), 16, "only QMATRIX lists both"),
    (with_section("QMATRIX\n x x 2\n x y 1"), 16, "mirror image"),
    (with_section("QUADOBJ\n x x 1\nQMATRIX"), 16, "given twice"),
    (BASE + "NAME more\nQUADOBJ\n x x 1\nENDATA", 15, "follows ENDATA"),
]


@pytest.mark.parametrize("text, line, cause", REFUSED, ids=[case[2] for case in REFUSED])
def test_errors_name_the_file_the_line_and_the_cause(text, line, cause):
    with pytest.raises(ValueError, match=re.escape(cause)) as caught:
        read(text)
    assert str(caught.value).startswith(f"<stream>, line {line}: " if line else "<stream>: ")


def test_mutated_files_give_a_model_or_the_error():
    rng = np.random.default_rng(0)
    samples = [path.read_bytes() for path in sorted(CASES.glob("*.mps"))] + [FIXED.encode()]
    pieces = sorted({word for sample in samples for word in sample.split()})
    pieces += b"$ * # 'MARKER' 'INTORG' QSECTION OBJNAME 1e400 -inf 1e308 \xff \0 \x1a".split()
    pieces += [b"", b" ", b"\n", b"\r", b"\x1f\x8b", b"\xff\xfe"]
    readable = 0
    warnings.simplefilter("ignore", MpsWarning)
    for _ in range(3000):
        sample = samples[rng.integers(len(samples))]
        parts = re.split([rb"(\s+)", rb"(?<=\n)", rb""][rng.integers(3)], sample)
        for _ in range(rng.integers(1, 3)):
            pool = pieces if rng.random() < 0.5 else parts
            at = rng.integers(len(parts))
            parts[at : at + rng.integers(2)] = [pool[rng.integers(len(pool))]]
        try:
            model = read_model(io.BytesIO(b"".join(parts)))
        except MpsError as error:
            assert str(error).isprintable()
            continue
        readable += 1
        assert model.A.shape == (len(model.row_names), len(model.column_names))
        assert np.isfinite(np.r_[model.c, model.A.data, model.offset]).all()
        assert (model.lower <= model.upper).all() and (model.row_lower <= model.row_upper).all()
    assert 300 < readable < 2700


def test_netlib_sizes_and_optima(data):
    """HiGHS solves what was read, for the small programs, to show that the numbers are right."""
    with open(data / "netlib.csv") as file:
        table = list(csv.DictReader(file))
    assert len(table) == 97
    for row in table:
        model = read_model(data / "netlib" / f"{row['name']}.mps.gz")
        sizes = tuple(int(row[key]) for key in ("rows", "columns", "nonzeros"))
        assert (*model.A.shape, model.A.nnz) == sizes, row["name"]
        if model.A.nnz < 5000:
            rows, bounds = (model.A, model.row_lower, model.row_upper), (model.lower, model.upper)
            optimum = milp(model.c, constraints=rows, bounds=bounds).fun + model.offset
            assert optimum == pytest.approx(float(row["optimum"]), rel=1e-7), row["name"]


def test_the_shortcut_for_fixed_format_gives_the_same_words():
    rng, taken = random.Random(0), 0
    records = [
        "    x 1       r 2       1.5            r 3       2",
        "    x 1       r 2               1.5",
        "    ABCDEFGH  ABCDEFGH  123456789012   ABCDEFGH  123456789012",
    ]
    for _ in range(5000):
        line = rng.choice(records)
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(line))
            line = line[:at] + rng.choice(["", *"  11a*$\t"]) + line[at + rng.randrange(2) :]
        if usual := fields.USUAL_FIXED.match(line + "\n"):
            taken += 1
            expected = [word.strip() for word in fields.fixed_fields(line) if word.strip()]
            assert [word.rstrip() for word in usual.groups() if word] == expected
    assert taken > 1000
