"""Module paths of release 0.1.0, which its programs import and its pickles name."""

import importlib
import sys

_MPS = ("", ".errors", ".fields", ".model", ".parser", ".reader", ".sections", ".source")
_SPARSE = ("folded", "layout", "matrix", "operators", "pattern", "sharded")
_FACTOR = ("augmented", "band", "normal", "plan", "slots")
_CORE = ("history", "loop", "metric", "monitor", "options", "problem", "run", "solution", "status")

MOVED = {
    **{name: f"core.{name}" for name in _CORE},
    **{name: f"functions.{name}" for name in ("duality", "minimize", "solve")},
    **{name: f"io.{name}" for name in ("cli", "plot", "solution_file")},
    **{f"programs.mps{name}": f"io.mps{name}" for name in _MPS},
    **{f"programs.{name}": f"linalg.sparse.{name}" for name in _SPARSE},
    **{f"programs.factored.{name}": f"linalg.factor.{name}" for name in _FACTOR},
    "minibatch.frame": "learning.preconditioner",
    "minibatch.pace": "learning.step_size",
    "minibatch.step": "learning.step",
    "minibatch": "learning",
    "constrained": "functions.rewrite.constrained",
    "interop.optax": "learning.optimizer",
    "method.base": "core.solver",
}
# Classes, by the module that they were in.
RENAMED = {
    "minibatch.frame": {"Frame": "Preconditioner", "Scale": "DiagonalFactor", "Mix": "DenseFactor"},
    "minibatch.pace": {"Sums": "EpochSums"},
}


def install() -> None:
    for old, new in sorted(MOVED.items()):
        path = f"{__package__}.{old}"
        module = sys.modules[path] = importlib.import_module(f".{new}", __package__)
        for was, now in RENAMED.get(old, {}).items():
            setattr(module, was, getattr(module, now))
        parent, _, name = path.rpartition(".")
        # `jaxsaddle.solve` and its like stay the functions that they were.
        vars(importlib.import_module(parent)).setdefault(name, module)
