"""The entries of the API reference. As a script, it runs their examples and all other doctests."""

import doctest
import importlib
import inspect
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import jaxsaddle

PAGES = sorted((Path(__file__).parents[2] / "docs" / "api").glob("*.md"))


def entries():
    """For each name: the object, the top of its page, and its docstring with the text below it."""
    found = {}
    for page in PAGES:
        top, *parts = re.split(r"^::: (\S+)$", page.read_text().replace("```", ""), flags=re.M)
        for name, below in zip(parts[::2], parts[1::2], strict=True):
            thing = pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
            found[name] = thing, top, inspect.cleandoc(thing.__doc__ or "") + "\n\n" + below
    return found


def examples():
    """An entry gets only the imports at the top of its page; other docstrings, their module's."""
    listed = entries()
    for name, (_, top, text) in listed.items():
        yield doctest.DocTestParser().get_doctest(top + text, {}, name, None, 0)
    shown = {f"{thing.__module__}.{thing.__qualname__}" for thing, _, _ in listed.values()}
    for module in pkgutil.walk_packages(jaxsaddle.__path__, "jaxsaddle."):
        if not module.name.endswith("__main__"):
            tests = doctest.DocTestFinder().find(importlib.import_module(module.name))
            yield from (test for test in tests if test.name not in shown)


if __name__ == "__main__":
    warnings.simplefilter("error", jaxsaddle.ConvergenceWarning)
    runner = doctest.DocTestRunner()
    for example in examples():
        runner.run(example)
    sys.exit(runner.failures > 0 or runner.tries == 0)
