"""Files that other tools wrote (writers/write.py) read to the optimum that those tools found."""

import csv
import io
import json
import warnings
from pathlib import Path

import pytest
from scipy.optimize import milp

from jaxsaddle.io.cli import main
from jaxsaddle.io.mps import MpsWarning, read_model

pytestmark = pytest.mark.filterwarnings("error")

FOLDER = Path(__file__).parent / "writers"
ROWS = csv.DictReader((FOLDER / "optima.csv").read_text().splitlines())
OPTIMA = {row["name"]: float(row["optimum"]) for row in ROWS}
CONSTANT = 7.5


def optimum(model):
    sign, rows = -1 if model.maximize else 1, (model.A, model.row_lower, model.row_upper)
    result = milp(sign * model.c, constraints=rows, bounds=(model.lower, model.upper))
    return sign * result.fun + model.offset


@pytest.mark.parametrize("name", OPTIMA)
def test_a_file_reads_to_the_optimum_of_its_writer(name):
    options = {"maximize": "max" in name} if "glpk" in name else {}  # GLPK writes no sense.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*as GLPK means it")
        model = read_model(FOLDER / f"{name}.mps", **options)
    left_out = CONSTANT if "pulp" in name else 0
    assert optimum(model) + left_out == pytest.approx(OPTIMA[name])


@pytest.mark.parametrize("format", ["free", "fixed"])
def test_what_is_doubtful_in_a_file_of_glpk_is_warned_of(format):
    with pytest.warns(MpsWarning) as caught:
        model = read_model(FOLDER / f"glpk_max_{format}.mps", format=format)
    sense, constant = (str(warning.message) for warning in caught)
    assert "no sense" in sense and "--maximize" in sense and "7.5; others take -7.5" in constant
    assert not model.maximize and model.offset == CONSTANT


def test_a_column_in_bounds_alone_is_kept_and_may_be_a_misspelling():
    text = (FOLDER / "ortools_max.mps").read_text()
    model = read_model(io.StringIO(text))
    assert model.column_names[-2:] == ("idle", "idlefree") and model.upper[-2] == 5
    with pytest.warns(MpsWarning, match="'idle' is not in COLUMNS.*1 more"):
        assert read_model(io.StringIO(text[text.index("NAME") :])).A.shape == model.A.shape


@pytest.mark.parametrize(
    "top, given, maximize",
    [
        ("*SENSE:Maximize", None, True),
        ("* a title\n\n * sense: MAX", None, True),
        ("*SENSE:Minimize", None, False),
        ("* makes no sense: max", None, False),
        ("*SENSE:Maximize\nOBJSENSE MIN", None, False),
        ("*SENSE:Maximize", False, False),
        ("OBJSENSE MAX", False, False),
        ("OBJSENSE MIN", True, True),
    ],
)
def test_the_argument_outranks_objsense_which_outranks_the_comment(top, given, maximize):
    text = top + "\nROWS\n N cost\nCOLUMNS\n x cost 1\nRHS\n r cost 2\nENDATA"
    model = read_model(io.StringIO(text), maximize=given)
    assert (model.maximize, model.c[0], model.offset) == (maximize, 1, -2)


def test_a_sense_that_is_no_truth_value_is_refused():
    with pytest.raises(TypeError, match="maximize must be"):
        read_model(FOLDER / "highs_min.mps", maximize="min")


@pytest.mark.parametrize("name, flag", [("glpk_max_free", "max"), ("highs_max", "min")])
def test_the_command_takes_a_sense(name, flag, capsys):
    with warnings.catch_warnings(action="always"):
        assert main([str(FOLDER / f"{name}.mps"), f"--{flag}imize", "--json"]) == 0
    objective = json.loads(capsys.readouterr().out)["objective"]
    assert objective == pytest.approx(OPTIMA[f"highs_{flag}"])
