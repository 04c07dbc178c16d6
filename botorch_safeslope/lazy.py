"""Loads a package's modules on first use: torch takes seconds, and most commands do without it."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def submodule(package: str, name: str) -> ModuleType:
    """Serve as a package's `__getattr__`, so that `botorch_safeslope.errors` needs no import."""
    if not name.isidentifier() or name.startswith("_") or find_spec(f"{package}.{name}") is None:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
