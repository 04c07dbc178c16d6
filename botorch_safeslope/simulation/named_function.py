"""A Python function named as "model.py:simulate", whose file runs only when it is called."""

from __future__ import annotations

import hashlib
import os
import re
import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from botorch_safeslope.checks import suggestion
from botorch_safeslope.errors import SimulatorError

_IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+(\S+)[ \t]+)?import[ \t]+(\([^)]*|.*)", re.MULTILINE)
_LOADING = threading.RLock()


class NamedFunction:
    """Calls the function, and pickles as its name. The file may import others in its folder.

    Attributes:
        fingerprint: Changes with the file, and with the files beside it that it imports.
    """

    def __init__(self, reference: str, *, folder: str | os.PathLike[str]) -> None:
        file, _, self.name = str(reference).rpartition(":")
        if not file.lower().endswith(".py") or not self.name.isidentifier():
            raise ValueError(
                f'Name a file and a function, as in "model.py:simulate"; got {reference!r:.80}.'
            )
        self.path = (Path(folder) / file).resolve()
        self._digest = digest_of_files(_with_imports(self.path))
        self.fingerprint = f"{self.name}:{self._digest}"

    def __repr__(self) -> str:
        return f"{self.path.name}:{self.name}"

    def __call__(self, /, **values: Any) -> Any:
        return self.__wrapped__(**values)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The function itself, which `inspect.signature` looks for under this name."""
        key = hashlib.sha256(os.fsencode(f"{self.path}{self._digest}")).hexdigest()[:12]
        with _LOADING:
            name = f"_safeslope_{key}"
            names = vars(sys.modules.get(name) or _run(self.path, name))
        if not callable(names.get(self.name)):
            known = [name for name, value in names.items() if callable(value)]
            hint = suggestion(self.name, known) if known else "Define it."
            raise SimulatorError(f"{self.path.name} has no function {self.name!r}. {hint}")
        return names[self.name]


def _run(path: Path, name: str) -> ModuleType:
    if not path.is_file():
        raise SimulatorError(f"{path} does not exist. Paths count from the study file's folder.")
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    try:
        # Not the import system: its cached bytecode can miss an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, KeyboardInterrupt):
            raise
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f" at line {lines[-1]}" if lines else ""
        raise SimulatorError(
            f"{path.name} fails{place}: {type(error).__name__}: {error}"
        ) from error
    return module


def _with_imports(path: Path) -> set[Path]:
    """Return the file and those in its folder that it seems to import, without running any."""
    found = set()
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file in found or not os.path.isfile(file):
            continue
        found.add(file)
        for package, names in _IMPORT.findall(file.read_text("utf-8-sig", errors="replace")):
            base = file.parent if package.startswith(".") else path.parent
            for name in re.findall(r"[\w.]+", names):
                parts = [part for part in f"{package}.{name}".split(".") if part]
                for depth in range(1, len(parts) + 1):
                    stem = base.joinpath(*parts[:depth])
                    waiting += [stem / "__init__.py", stem.with_name(f"{stem.name}.py")]
    return found


def digest_of_files(paths: Iterable[Path]) -> str:
    """Return a hash of the files' contents, which stays the same when their folder moves."""
    digests = []
    for path in paths:
        with path.open("rb") as file:
            digests.append((path.name, hashlib.file_digest(file, "sha256").hexdigest()))
    return hashlib.sha256(repr(sorted(digests)).encode()).hexdigest()
