"""A core set, compiled as users compile."""

from pathlib import Path

from tests import fresh


def test_in_a_process_of_its_own(tmp_path):
    assert "Passed" in fresh.python(tmp_path, Path(__file__).with_name("as_users_run_it.py"))
