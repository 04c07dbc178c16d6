"""The members' warped values at any point: as they ran, or else interpolated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.emulator import Emulator
from botorch_safeslope.models.warp import Warp
from botorch_safeslope.simulation.archive import Archive, keys_of
from botorch_safeslope.space.named import Space

# Interpolation uses this many of the points nearest to the search.
_NOMINAL_POINTS = 250
_MEMBER_POINTS = 120


class MemberValues(NamedTuple):
    """`n x m x k` values, their `n x k` doubt, and whether all members ran at each point."""

    values: Array
    doubt: Array
    ran: Array


class MemberTable:
    """The nominal simulator is cheap and known at many points; members add their deviations.

    Args:
        warps: One for each of the archive's `k` outputs.
        offsets: What to add to each before warping.
    """

    def __init__(
        self, archive: Archive, space: Space, warps: Sequence[Warp], offsets: Array, focus: Array
    ) -> None:
        self._archive, self._space, self._warps, self._offsets = archive, space, warps, offsets
        first = next(iter(archive.nominal.values()))[1] + offsets
        slopes = [float(warp.slope(value)) for warp, value in zip(warps, first, strict=True)]
        self._noise = archive.noise * slopes
        self._lengthscales: list[float | None] = [None, None]
        self.refresh(focus)

    def refresh(self, focus: Array) -> None:
        """Take in new simulations, and be most exact around the position `focus`."""
        self._focus = focus
        self._emulators: list[Emulator] = []

    def at(self, positions: Array) -> MemberValues:
        """Return the members' values at `n x d` positions."""
        archive, keys = self._archive, keys_of(positions)
        ran = np.array([key in archive.members for key in keys], dtype=bool)
        size = len(next(iter(archive.members.values()))[1])
        values = np.empty((len(keys), size, len(self._warps)))
        doubt = np.tile(self._noise, (len(keys), 1))
        if ran.any():
            found = [archive.members[key][1] for key in keys if key in archive.members]
            values[ran] = self._warped(np.array(found))
        if not ran.all():
            points = self._space.embedded(positions[~ran])
            (nominal, unsure), (deviations, vague) = (guess(points) for guess in self._fitted())
            others = [key for key in keys if key not in archive.members]
            if known := [row for row, key in enumerate(others) if key in archive.nominal]:
                found = [archive.nominal[others[row]][1] for row in known]
                nominal[known], unsure[known] = self._warped(np.array(found)), 0
            values[~ran] = nominal[:, None] + deviations
            doubt[~ran] = np.sqrt(self._noise**2 + unsure**2 + vague**2)
        return MemberValues(values, doubt, ran)

    def _fitted(self) -> list[Emulator]:
        if not self._emulators:
            nominal, members = self._archive.nominal, self._archive.members
            noise = float(self._noise.max()) ** 2 * 10
            for i, (table, most) in enumerate(
                [(nominal, _NOMINAL_POINTS), (members, _MEMBER_POINTS)]
            ):
                keys, points = self._nearest(table, most)
                values = self._warped(np.array([table[key][1] for key in keys]))
                if table is members:
                    centres = [nominal.get(key, (0, table[key][1][0]))[1] for key in keys]
                    values -= self._warped(np.array(centres))[:, None]
                self._emulators.append(Emulator(points, values, noise, self._lengthscales[i]))
                self._lengthscales[i] = self._emulators[i].lengthscale
        return self._emulators

    def _nearest(
        self, table: Mapping[bytes, tuple[Array, Array]], most: int
    ) -> tuple[list[bytes], Array]:
        keys, embed = list(table), self._space.embedded
        points = embed(np.array([position for position, _ in table.values()]))
        gaps = np.linalg.norm(points - embed(self._focus[None]), axis=1)
        rows = np.sort(np.argsort(gaps, kind="stable")[:most])
        return [keys[row] for row in rows.tolist()], points[rows]

    def _warped(self, values: Array) -> Array:
        shifted = values + self._offsets
        return np.stack([warp(shifted[..., k]) for k, warp in enumerate(self._warps)], axis=-1)
