"""The members' warped values at any point: as they ran, or else interpolated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.emulator import Emulator, Texture, likeliest_textures
from botorch_safeslope.models.warp import Correction, Warp
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of

# Interpolation uses at most this many points.
_POINTS = {"nominal": 200, "members": 100}
_FEW_POINTS = 30
_FINEST_GAP = 0.01


class MemberValues(NamedTuple):
    """`n x m x k` values, their `n x k` doubt, and whether all members ran at each point."""

    values: Array
    doubt: Array
    ran: Array


class MemberTable:
    """The nominal simulator is cheap and known at many points; members add their deviations.

    Args:
        embed: Maps positions to coordinates for distances.
        warps: One for each of the archive's `k` outputs.
        corrections: What to apply to each before warping.
    """

    def __init__(
        self,
        archive: Archive,
        embed: Callable[[Array], Array],
        warps: Sequence[Warp],
        corrections: Sequence[Correction],
        focus: Array,
    ) -> None:
        self._archive = archive
        self._embed = embed
        self._warps = list(zip(warps, corrections, strict=True))
        first = next(iter(archive.nominal.values()))[1]
        slopes = [float(warp.slope(move(first[k]))) for k, (warp, move) in enumerate(self._warps)]
        self._noise = archive.noise * slopes
        self._textures: dict[str, list[Texture]] = {}
        self.refresh(focus)

    def refresh(self, focus: Array) -> None:
        """Take in new simulations, and be most exact around the position `focus`."""
        self._focus = focus
        self._fits: dict[str, tuple[set[bytes], Emulator]] = {}

    def at(self, positions: Array) -> MemberValues:
        """Return the members' values at `n x d` positions."""
        self._archive.fill(positions)
        members = self._archive.members
        keys = keys_of(positions)
        ran = np.array([key in members for key in keys], dtype=bool)
        values = np.empty((len(keys), *next(iter(members.values()))[1].shape))
        doubt = np.tile(self._noise, (len(keys), 1))
        if ran.any():
            values[ran] = self.warped(np.array([members[k][1] for k in keys if k in members]))
        if not ran.all():
            nominal, unsure = self._nominal(positions[~ran])
            deviations, vague = self._fit("members")[1](self._embed(positions[~ran]))
            values[~ran] = nominal[:, None] + deviations
            doubt[~ran] = np.sqrt(self._noise**2 + unsure**2 + vague**2)
        return MemberValues(values, doubt, ran)

    def _nominal(self, positions: Array) -> tuple[Array, Array]:
        table = self._archive.nominal
        keys = keys_of(positions)
        used, emulator = self._fit("nominal")
        values, doubt = emulator(self._embed(positions))
        if rows := [row for row, key in enumerate(keys) if key in table and key not in used]:
            values[rows] = self.warped(np.array([table[keys[r]][1] for r in rows]))
            doubt[rows] = 0
        return values, doubt

    def _fit(self, kind: str) -> tuple[set[bytes], Emulator]:
        if kind not in self._fits:
            table = getattr(self._archive, kind)
            embed = self._embed
            keys = list(table)
            positions = np.array([position for position, _ in table.values()])
            gaps = np.linalg.norm(embed(positions) - embed(self._focus[None]), axis=1).round(12)
            rows = _at_all_distances(gaps, _POINTS[kind]).tolist()
            values = self.warped(np.array([table[keys[row]][1] for row in rows]))
            if kind == "members":
                values -= self._nominal(positions[rows])[0][:, None]
            points = embed(positions[rows])
            if kind not in self._textures or len(rows) < _FEW_POINTS:
                self._textures[kind] = likeliest_textures(points, values)
            emulator = Emulator(points, values, self._textures[kind])
            self._fits[kind] = {keys[row] for row in rows}, emulator
        return self._fits[kind]

    def warped(self, values: Array) -> Array:
        """Return `... x k` of the simulator's values, corrected and warped."""
        columns = [warp(move(values[..., k])) for k, (warp, move) in enumerate(self._warps)]
        return np.stack(columns, axis=-1)


def _at_all_distances(gaps: Array, count: int) -> Array:
    """Return `count` rows: the newest in each octave of their `n` gaps to the focus, in turn.

    Runs crowd around the search. The nearest alone would say nothing of one step further.
    """
    octaves = np.floor(np.log2(np.maximum(gaps, _FINEST_GAP)))
    ranks = np.empty(len(gaps))
    for octave in np.unique(octaves):
        ranks[octaves == octave] = np.arange((octaves == octave).sum())[::-1]
    rows = np.lexsort((gaps, ranks))[:count]
    return rows[np.argsort(gaps[rows], kind="stable")]
