"""The simulations so far, in memory and on disk. Losing the file costs only time.

Each line of `<journal>.cache` is eight hex digits, a space, and JSON. The digits are the CRC-32 of
`VERSION`, a description of the simulator and the ranges, and that JSON. So a damaged line and one
from another simulator are both passed over. A file above 128 MiB is begun anew.

The first line has the outputs' `names`, the simulator's own `noise` in each, and the places of the
members that were `chosen` from an ensemble. A simulator that returns a log adds a line of `notes`:
the `names` of its signals, the `span` of its time, and its `step`. Later lines have:

    kind     `nominal` for the stated values, or `members`.
    x        Points, from 0 to 1 across each range.
    values   By point, member and output.

Arrays are little-endian float64, in Base64. Simulated logs are not kept.

`<journal>.fit.cache` has the same form, for the newest fit to the logs and its members. A new fit
replaces it. Its `notes` are:

    scores    The fitted uncertain values, in stated standard deviations from their guesses.
    root      The lower Cholesky factor of their covariance.
    misfits   By signal, its misfit.
    curves    By signal, four rows of up to 120 samples of the newest log: the time, the logged and
              the fitted value, and the fit's standard deviation.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.cache import Cache, keys_of

VERSION = 1
MAX_POINTS = 6_000
MAX_VALUES = 2**22
_MAX_FILE_BYTES = 2**27


class Archive:
    """Results by position.

    Args:
        path: The file, if there is to be one.
        identity: Describes all that the results depend on. Lines under another are passed over.
        shape: `(d, m)`: the number of inputs, and of members.

    Attributes:
        names: The `k` outputs that the simulator gives; empty until it has run.
        noise: The `k` standard deviations of its own noise.
        chosen: The places of the `m` members in a larger ensemble; empty if there is none.
        nominal: By key, the `d` positions and the `k` outputs with the stated values.
        members: By key, the `d` positions and the members' `m x k` outputs.
        notes: JSON values of its owner's, which hold as long as the results do.
        run: For members that are cheap: gives their `n x m x k` outputs at `n x d` positions.
    """

    def __init__(self, path: Path | None, identity: str, shape: tuple[int, int]) -> None:
        self.path = path
        self._shape = shape
        self._salt = zlib.crc32(f"{VERSION} {identity}".encode())
        self.run: Callable[[Array], Array] | None = None
        self.clear()
        if path is not None:
            with suppress(OSError):
                self._load(path)

    @classmethod
    def on_demand(
        cls, run: Callable[[Array], Array], names: Sequence[str], first: Array
    ) -> Archive:
        """Return the archive of cheap members, with their results at `n x d` first positions."""
        archive = cls(None, "", (0, 0))
        archive.begin(names, np.zeros(len(names)))
        archive.run = run
        archive.fill(first)
        return archive

    def fill(self, positions: Array) -> None:
        """Run cheap members at those of `n x d` positions where they have not run."""
        if self.run is None:
            return
        self.members.needed = rows = {key: row for row, key in enumerate(keys_of(positions))}
        if new := [row for key, row in rows.items() if key not in self.members]:
            values = self.run(positions[new])
            self.add(positions[new], np.median(values, axis=1))
            self.add(positions[new], values)

    def run_member(self, member: int, positions: Array) -> Array:
        """Return the `n x k` outputs of one of the cheap members, at `n x d` positions."""
        assert self.run is not None
        return self.run(positions)[:, member]

    def clear(self) -> None:
        """Forget everything. The file is emptied by the next write."""
        self.names: list[str] = []
        self.noise = np.empty(0)
        self.chosen: list[int] = []
        self.notes: dict[str, Any] = {}
        self.nominal, self.members = (Cache(MAX_POINTS, MAX_VALUES) for _ in range(2))
        self._is_stale = True

    def begin(self, names: Sequence[str], noise: Array, chosen: Sequence[int] = ()) -> None:
        """Start anew, for a simulator with these outputs."""
        self.clear()
        self.names = list(names)
        self.noise = noise
        self.chosen = list(chosen)
        self._write({"names": self.names, "noise": noise.tolist(), "chosen": self.chosen})

    def note(self, notes: dict[str, Any]) -> None:
        """Keep new `notes`; on disk too, once there are results."""
        self.notes = notes
        if self.names:
            self._write({"notes": notes})

    def failures(self) -> Array:
        """Return the `n x d` positions where the nominal simulator gave no finite result."""
        positions, values = (np.array(it) for it in zip(*self.nominal.values(), strict=True))
        return positions[~np.isfinite(values).all(axis=1)]

    def add(self, positions: Array, values: Array, *, lasting: bool = True) -> None:
        """Keep `n x k` nominal values, or `n x m x k` members'; on disk too if `lasting`."""
        table = self.nominal if values.ndim == 2 else self.members
        table.add(keys_of(positions), positions, values)
        if lasting:
            kind = "nominal" if values.ndim == 2 else "members"
            self._write({"kind": kind, "x": _packed(positions), "values": _packed(values)})

    def _write(self, content: dict[str, object]) -> None:
        if self.path is None:
            return
        text = json.dumps(content).encode()
        with suppress(OSError), self.path.open("wb" if self._is_stale else "ab") as file:
            # The line end comes first, so that a torn line spoils no other.
            file.write(b"\n%08x %s" % (zlib.crc32(text, self._salt), text))
            self._is_stale = False

    def _load(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > _MAX_FILE_BYTES:
            return
        dim, members = self._shape
        for line in path.read_bytes().splitlines():
            check, _, text = line.partition(b" ")
            if check != b"%08x" % zlib.crc32(text, self._salt):
                continue
            with suppress(ValueError, KeyError, TypeError, IndexError):
                content = json.loads(text)
                if "names" in content:
                    names = [str(name) for name in content["names"]]
                    noise = np.array(content["noise"], dtype=float).reshape(len(names))
                    self.clear()
                    self.names = names
                    self.noise = noise
                    self._is_stale = False
                    self.chosen = [int(place) for place in content.get("chosen", ())]
                elif "notes" in content:
                    self.notes = dict(content["notes"])
                elif self.names:
                    positions = _unpacked(content["x"]).reshape(-1, dim)
                    middle = {"nominal": (), "members": (members,)}[content["kind"]]
                    shape = (len(positions), *middle, len(self.names))
                    self.add(positions, _unpacked(content["values"]).reshape(shape), lasting=False)
        # The first result is the start's, which is finite. Without it the rest cannot be checked.
        if not self.nominal or not np.isfinite(next(iter(self.nominal.values()))[1]).all():
            self.clear()


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpacked(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), dtype="<f8")
