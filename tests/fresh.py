"""Running Python as a user does: in a new process, with none of the tests' settings."""

import os
import subprocess
import sys
from pathlib import Path

import jax

import jaxsaddle

# Nearly all of the tests' time is compiling, and these settings cut it to a third or less. They
# change no dtype and no default, only how XLA optimises.
QUICKLY = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0"}
FLAGS = """--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
    --xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE --xla_llvm_enable_alias_scope_metadata=false
    --xla_llvm_enable_noalias_metadata=false --xla_llvm_enable_invariant_load_metadata=false"""
if jax.__version__ == "0.10.2":  # XLA aborts on a flag that it does not know.
    QUICKLY["XLA_FLAGS"] = " ".join(FLAGS.split())
# The preset keeps calls apart, which costs memory. These compiler options undo it.
INLINED = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_DEFAULT"} if "XLA_FLAGS" in QUICKLY else {}


def environment():
    """No setting of JAX or XLA, and a path to the same jaxsaddle that the tests import."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "JAXSADDLE_"))}
    return kept | {"MPLBACKEND": "agg", "PYTHONPATH": str(Path(jaxsaddle.__file__).parents[1])}


def python(folder, *arguments, **settings):
    command, env = [sys.executable, *map(str, arguments)], environment() | settings
    result = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
