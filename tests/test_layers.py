"""Imports point one way."""

import ast
import importlib.util
from pathlib import Path

import jaxsaddle

ROOT = Path(jaxsaddle.__file__).parent
# From the bottom up. A part may import itself and the parts before it.
LAYERS = "_util _backend linalg sets core method adjoint functions programs learning io interop"


def imports(path):
    package = ".".join(("jaxsaddle", *path.relative_to(ROOT).parent.parts))
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_import_points_up():
    layers = LAYERS.split()
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(layers)
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for height, layer in enumerate(layers)
        for path in (ROOT / layer).rglob("*.py")
        for name in imports(path)
        if name.split(".")[0] == "jaxsaddle"
        and "".join(name.split(".")[1:2]) not in layers[: height + 1]
    ]
    assert not upward
