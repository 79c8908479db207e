"""The `jaxsaddle` command, and the solutions it writes."""

import csv
import gzip
import json
import os
import select
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import milp

import jaxsaddle as js
from jaxsaddle.io.cli import main
from jaxsaddle.io.mps import read_model
from jaxsaddle.io.solution_file import write_solution

CASES = Path(__file__).parent / "cases"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))
CAUSES = {
    "bad_unknown_row": "line 10: row 'k'",
    "bad_number": "line 11: '-1,00'",
    "bad_nan": "line 12: 'nan'",
    "bad_truncated": "ENDATA is missing",
}
DIET = Path(__file__).parents[2] / "examples" / "diet.mps"
MAXIMUM = CASES / "max_constant.mps"  # max 3x + 2 with x <= 2


@pytest.fixture
def run(capsys):
    """Run the command in this process: its exit code, output and error output."""

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def read_csv(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["name"])
def test_cases_give_their_expected_results(case, run):
    path = CASES / f"{case['name']}.mps"
    code, out, err = run(path, "--json")
    if case["result"] == "error":
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert str(path) in err and CAUSES[case["name"]] in err
        return
    result = strict_json(out)
    if case["result"] == "unbounded":
        assert (code, result["status"], result["objective"]) == (1, "unbounded", None)
    else:
        assert (code, result["status"]) == (0, "converged")
        assert result["objective"] == pytest.approx(float(case["result"]), rel=1e-6)
    assert err.startswith("jaxsaddle: warning:") if "warning" in case["what it shows"] else not err


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ([], "FILE"),
        (["missing.mps"], "missing.mps: No such file"),
        ([CASES], "cases: "),
        ([DIET, "--tol", "0"], "--tol"),
        ([DIET, "--tol", "nan"], "--tol"),
        ([DIET, "--max-steps", "1.5"], "--max-steps"),
        ([DIET, "--max-steps", "1e30"], "--max-steps"),
        ([DIET, "--time-limit", "soon"], "--time-limit"),
        ([DIET, "--max-bytes", "100"], "over the limit of 100 bytes"),
        ([DIET, "--max-line-length", "10"], "line 1: the line is over"),
        ([DIET, "--encoding", "runes"], "'runes'"),
        ([DIET, "--solution", "missing/out.csv"], "folder does not exist"),
        ([DIET, "--solution", "."], "not the name of a file"),
    ],
)
def test_a_wrong_call_prints_one_line_and_exits_2(arguments, cause, run):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_program_that_is_not_convex_is_refused_with_its_line(tmp_path):
    path = tmp_path / "saddle.qps"
    path.write_text((CASES / "quadobj.mps").read_text().replace("a  a  4", "a  a  -4"))
    with pytest.raises(ValueError, match=r"saddle.qps, line 11: .*Q"):
        js.read_mps(path)


@pytest.mark.parametrize(
    "limit, status", [("--max-steps", "max_steps"), ("--time-limit", "time_limit")]
)
def test_a_limit_ends_with_the_point_so_far(limit, status, run, tmp_path):
    out = tmp_path / "out.csv"
    code, text, _ = run(DIET, limit, 0, "--tol", 1e-14, "--solution", out)
    assert code == 1 and text.split()[:2] == ["status", status] and f"Raise {limit} " in text
    table = read_csv(out)
    assert table[0]["name"] == status
    assert np.isfinite([float(row["value"]) for row in table[2:]]).sum() == 9


def test_the_solution_file_has_named_primal_and_dual_values(run, tmp_path):
    path = CASES / "spaces_in_names.mps"  # min 2a + 3b with a + 2b >= 4 and b <= 1
    expected = {"crop A": (2, 0), "crop B": (1, -1), "need 1": (4, 2)}
    run(path, "--solution", tmp_path / "out.csv")
    run(path, "--solution", tmp_path / "out.json")
    status, objective, *table = read_csv(tmp_path / "out.csv")
    result = strict_json((tmp_path / "out.json").read_text())
    assert status["name"] == result["status"] == "converged"
    assert float(objective["value"]) == result["objective"] == pytest.approx(7)
    assert [row["kind"] for row in table] == ["column", "column", "row"]
    for row in table:
        values = {"value": float(row["value"]), "dual": float(row["dual"])}
        assert values == result[row["kind"] + "s"][row["name"]]
        assert tuple(values.values()) == pytest.approx(expected[row["name"]], abs=1e-6)


def test_the_solution_file_has_the_ray(run, tmp_path):
    out, infeasible = tmp_path / "out.csv", tmp_path / "infeasible.mps"
    run(CASES / "unbounded.mps", "--solution", out)
    assert float(read_csv(out)[2]["ray"]) > 0
    infeasible.write_text(MAXIMUM.read_text().replace("cap  2", "cap  -2"))
    assert run(infeasible, "--solution", out)[0] == 1
    status, objective, _, row = read_csv(out)
    assert (status["name"], objective["value"]) == ("infeasible", "")
    assert float(row["ray"]) < 0  # The row's upper side is to blame.


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    marked = ["=1+1", "+a", "-a", "@a", "007", "1E5", "1-2", "MAR1", "Sept-2", "TRUE", "'a", ".5"]
    plain = ["x1", "a,b", 'a"b', "margin1", "crème"]
    n = len(marked + plain)
    program = js.LinearProgram(np.ones(n), np.ones((1, n)), 1, 1, column_names=marked + plain)
    write_solution(tmp_path / "out.csv", program, program.solve())
    names = [row["name"] for row in read_csv(tmp_path / "out.csv")[2:]]
    assert names == ["'" + name for name in marked] + plain + ["r0"]
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_failed_write_keeps_the_old_file_and_still_reports(run, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    out = tmp_path / "out.csv"
    out.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    code, text, err = run(MAXIMUM, "--json", "--solution", out)
    assert (code, err) == (2, f"jaxsaddle: error: {out}: No space left on device\n")
    assert strict_json(text)["objective"] == pytest.approx(8)
    assert out.read_text() == "old" and list(tmp_path.iterdir()) == [out]


def test_links_and_permissions_survive_and_the_input_is_safe(run, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(MAXIMUM.read_bytes())
    target.chmod(0o600)
    link.symlink_to(target)
    assert run(target, "--solution", link)[0] == 2
    assert target.read_bytes() == MAXIMUM.read_bytes()
    assert run(MAXIMUM, "--solution", link)[0] == 0
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert read_csv(target)[0]["name"] == "converged"


@pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs /dev/stdout")
def test_redirected_output_is_added_to_and_not_replaced(capfd):
    print("earlier", flush=True)
    assert main([str(MAXIMUM), "--solution", "/dev/stdout"]) == 0
    out = capfd.readouterr().out
    assert out.startswith("earlier\nkind,name,value,dual\n") and "\nsteps " in out


def test_ctrl_c_while_reading(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxsaddle.io.cli.read_mps", interrupt)
    code, out, _ = run(DIET, "--json")
    assert (code, strict_json(out)["status"]) == (1, "interrupted")


def test_a_process_reads_a_pipe_and_solves_in_float64():
    done = subprocess.run(
        [sys.executable, "-m", "jaxsaddle", "-", "--json", "--tol", "1e-11"],
        input=gzip.compress(DIET.read_bytes()),
        capture_output=True,
        check=True,
    )
    diet = read_model(DIET)
    rows, bounds = (diet.A, diet.row_lower, diet.row_upper), (diet.lower, diet.upper)
    optimum = milp(diet.c, constraints=rows, bounds=bounds).fun
    assert strict_json(done.stdout)["objective"] == pytest.approx(optimum, rel=1e-9)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_best_point(data, tmp_path, keyboard):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    out, path = tmp_path / "out.json", data / "netlib" / "greenbea.mps.gz"
    command = [sys.executable, "-m", "jaxsaddle", path, "--tol", "1e-14", "--json"]
    with subprocess.Popen(
        [*command, "--solution", out],
        stdout=subprocess.PIPE,
        stderr=terminal,
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"residual" not in shown and select.select([screen], [], [], 300)[0]:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            result = strict_json(process.communicate(timeout=300)[0])
        finally:
            process.kill()
            os.close(screen)
    assert b"residual" in shown
    assert (process.returncode, result["status"]) == (1, "interrupted")
    assert result["steps"] > 0 and len(strict_json(out.read_text())["columns"]) == 5405
