"""Every public name is in the API reference, with its formula, arguments and a running example."""

import enum
import inspect
import re

import pytest

import jaxsaddle as js
from tests import fresh
from tests.docs import reference

ENTRIES = reference.entries()
PUBLIC = [f"jaxsaddle.{name}" for name in js.__all__ if name != "sets"]
PUBLIC += [f"jaxsaddle.sets.{name}" for name in js.sets.__all__]
PUBLIC += ["jaxsaddle.interop.cvxpy.JaxSaddle"]
# These stand for no mathematics of their own.
PLAIN = """AbstractAdjoint AbstractSolver ConvergenceWarning History JaxSaddle LoadError MpsError
    MpsWarning Run Status UnrolledAdjoint as_set explain init load plot save step"""


def arguments(thing):
    """Those of a function or a constructor, less the fields that a public base class explains."""
    if isinstance(thing, enum.EnumType) or thing.__name__.endswith(("Warning", "LoadError")):
        return set()
    names = set(inspect.signature(thing).parameters)
    if thing is not js.Solution and inspect.isclass(thing) and issubclass(thing, js.Solution):
        names -= arguments(js.Solution)
    return set() if thing.__name__ == "JaxSaddle" else names  # Its signature is CVXPY's.


def test_the_reference_lists_the_public_names():
    assert sorted(ENTRIES) == sorted(PUBLIC)


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_is_complete(name):
    thing, _, text = ENTRIES[name]
    assert ">>> " in text, "no example"
    prose = re.sub(r"^ *>>> .*?(\n\n|\Z)", "", text, flags=re.M | re.S)
    explained = re.findall(r"^    ([\w*, ]+):", prose, re.M) + re.findall(r"`(\w+)`", prose)
    assert not arguments(thing) - set(re.findall(r"\w+", " ".join(explained)))
    assert thing.__name__ in PLAIN.split() or re.search(r"[≤≥Σ‖⟨∇Π×²½↦]| = |\w\(\w", prose)


@pytest.mark.long
def test_the_examples_run(tmp_path):
    fresh.python(tmp_path, reference.__file__, **fresh.QUICKLY)
