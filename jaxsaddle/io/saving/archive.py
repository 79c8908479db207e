"""The format of `save`: a zip of one .npy file for each leaf, and a manifest in JSON.

It holds no pickle, each member has a checksum, and `numpy.load` opens it.
"""

import importlib.metadata
import json
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np

from .errors import LoadError, truncated

MAGIC = b"PK\x03\x04"
MANIFEST = "jaxsaddle.json"
# Raise this when an earlier release would misread a file, as when a leaf is renamed.
VERSION = 1

# What NumPy's and Python's readers raise on bytes that are not as they were written.
DAMAGE = ValueError, EOFError, SyntaxError, tokenize.TokenError
_ZIP_DAMAGE = *DAMAGE, zipfile.BadZipFile, zlib.error, KeyError, TypeError, RuntimeError, OSError


def write(file: IO[bytes], arrays: dict[str, np.ndarray], prints: dict[str, list[float]]) -> None:
    manifest = {
        "version": VERSION,
        "release": importlib.metadata.version("jaxsaddle"),
        "leaves": {name: array.dtype.name for name, array in arrays.items()},
        # As text, since JSON has no NaN.
        "fingerprints": {name: list(map(repr, values)) for name, values in prints.items()},
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            if array.dtype.isbuiltin == 2:  # NumPy's format cannot name bfloat16 and its like.
                array = array.view(f"V{array.itemsize}")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(file: IO[bytes]) -> tuple[dict[str, np.ndarray], dict[str, list[float]]]:
    """The arrays and the fingerprints, each by name."""
    try:
        with zipfile.ZipFile(file) as archive:
            if MANIFEST not in archive.namelist():
                raise LoadError("is not a saved state, or is damaged")
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["version"] > VERSION:
                raise LoadError(
                    f"is of a later version of the format ({manifest['version']}, by jaxsaddle "
                    f"{manifest.get('release')}) than this release reads ({VERSION}); upgrade it"
                )
            if (member := archive.testzip()) is not None:
                raise truncated(f"the checksum of {member} is wrong")
            arrays = {}
            for name, dtype in manifest["leaves"].items():
                with archive.open(f"{name}.npy") as opened:
                    array = np.lib.format.read_array(opened, allow_pickle=False)
                arrays[name] = array.view(dtype) if array.dtype.kind == "V" else array
            prints = manifest["fingerprints"].items()
            return arrays, {name: list(map(float, values)) for name, values in prints}
    except LoadError:
        raise
    except _ZIP_DAMAGE as error:
        raise truncated("its end is missing" if "not a zip" in str(error) else error) from None
