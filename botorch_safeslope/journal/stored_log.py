"""A log as a journal holds it. It is decoded when it is used, so a long journal opens at once."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import JournalError


def write_log(log: Mapping[str, Array]) -> dict[str, Any]:
    """Return each array as its shape, and its little-endian float64 values in Base64."""
    stored = {}
    for name, values in log.items():
        content = np.asarray(values, dtype="<f8").tobytes()
        stored[name] = {"shape": list(values.shape), "base64": base64.b64encode(content).decode()}
    return stored


class StoredLog(Mapping[str, Array]):
    """Arrays by name, from what `write_log` returns or from the lists of format 3."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored
        self._decoded: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._decoded:
            self._decoded[name] = _decode(self._stored[name], name)
        return self._decoded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


def _decode(stored: Any, name: str) -> Array:
    try:
        if isinstance(stored, dict):
            content = base64.b64decode(stored["base64"], validate=True)
            stored = np.frombuffer(content, dtype="<f8").reshape(stored["shape"])
        return np.asarray_chkfinite(np.array(stored, dtype=np.float64))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise JournalError(
            f"The journal is damaged: {name!r:.40} of a log cannot be used ({error}). Restore it "
            "from a copy, or have `safeslope export` write the trials."
        ) from error
