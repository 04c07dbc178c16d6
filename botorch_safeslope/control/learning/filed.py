"""The learner of a study file, whose earlier logs are read once and not by every command."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from botorch_safeslope.control.learning.pid import PIDLearner
from botorch_safeslope.files import replacing
from botorch_safeslope.release import RELEASE
from botorch_safeslope.simulation.learner import Log


class FiledPIDLearner(PIDLearner):
    """Keeps what it reads of the files `logs` in the file `cache`, until one of them changes.

    Reading a log loads Numba and fits a plant, which takes seconds.
    """

    def __init__(self, cache: Path, **options: Any) -> None:
        self._cache = cache
        super().__init__(**options)

    def _read_earlier(self, logs: Any) -> list[Log]:
        if not logs:
            return []
        key = self._key(logs)
        # A cache that is absent, damaged or of other logs is made anew.
        with suppress(OSError, EOFError, KeyError, ValueError, BadZipFile):
            return self._load(key, len(logs))
        kept = super()._read_earlier(logs)
        arrays: dict[str, Any] = {"key": key}
        for number, log in enumerate(kept):
            arrays |= {f"{number}.{name}": values for name, values in log.items()}
        with suppress(OSError), replacing(self._cache) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
        return kept

    def _key(self, paths: list[Path]) -> str:
        digests = []
        for path in paths:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return repr([RELEASE, self._headers, self._stated.rest, digests])

    def _load(self, key: str, count: int) -> list[Log]:
        with self._cache.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        if str(arrays.pop("key")) != key:
            raise KeyError(key)
        logs: list[dict[str, Any]] = [{} for _ in range(count)]
        for label, values in arrays.items():
            number, name = label.split(".")
            logs[int(number)][name] = values
        return list(logs)
