"""Imports galois, also on a file system that is read-only or full."""

import importlib
import sys
from types import ModuleType
from typing import Any


def load_galois() -> ModuleType:
    """galois has numba compile and cache a few functions as it is imported.

    numba fails when it has no place for that cache, cannot fill it or finds it damaged, and has no
    setting that turns it off. The cache saves only a second or so, so the second try does without.
    """
    try:
        return importlib.import_module("galois")
    except Exception:
        for name in [name for name in sys.modules if name.partition(".")[0] == "galois"]:
            del sys.modules[name]
    numba: Any = importlib.import_module("numba")
    jit = numba.jit
    numba.jit = lambda *arguments, **options: jit(*arguments, **options | {"cache": False})
    try:
        return importlib.import_module("galois")
    finally:
        numba.jit = jit
