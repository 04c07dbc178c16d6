"""The warped values of a simulator's members at any point, whether or not they ran there.

Running all members at a point is costly, but a run of the *nominal* simulator, which has the
stated values, is a single call. So where the members have not run,

    member_i(x) = nominal(x) + deviation_i(x),

and each term is interpolated by its own `Emulator`: the first from many points, and the second
from few. Their variances and that of the simulator's own noise add up to `emulator_sd^2`.

An emulator takes a limited number of runs. They are chosen to be densest around the *focus*, the
position at which the search is working. Read `MemberTable.at` first.

Notation: `n` points, `m` members and `k` outputs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.emulator import Emulator, Texture, likeliest_textures
from botorch_safeslope.models.warp import Correction, Warp
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of

# The emulators use at most this many points.
_NOMINAL_POINTS = 200
_MEMBER_POINTS = 100
_FEW_POINTS = 30  # With fewer, each new one may change the texture.
_FINEST_GAP = 0.01


class MemberValues(NamedTuple):
    """The members at `n` points.

    Attributes:
        values: `n x m x k`, warped.
        emulator_sd: `n x k`: the error of interpolating, with the simulator's own noise.
        ran: `n` bools: whether all members ran there.
    """

    values: Array
    emulator_sd: Array
    ran: Array


class _Runs(NamedTuple):
    """Some of the archive's runs, with their warped values."""

    keys: list[bytes]
    positions: Array
    values: Array


class MemberTable:
    """Looks up the members' runs in an archive, and interpolates between them.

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
        self._warps = warps
        self._corrections = corrections
        _, first_run = next(iter(archive.nominal.values()))
        slopes = [
            float(warp.slope(correct(value)))
            for warp, correct, value in zip(warps, corrections, first_run, strict=True)
        ]
        self._noise = archive.noise * slopes
        self._textures: dict[str, list[Texture]] = {}
        self.refresh(focus)

    def refresh(self, focus: Array) -> None:
        """Take in new simulations, and be most exact around the position `focus`."""
        self._focus = focus
        self._nominal_emulator: Emulator | None = None
        self._deviation_emulator: Emulator | None = None
        self._interpolated_keys: set[bytes] = set()

    def at(self, positions: Array) -> MemberValues:
        """Return the members' values at `n x d` positions."""
        self._archive.fill(positions)
        runs = self._archive.members
        keys = keys_of(positions)
        ran = np.array([key in runs for key in keys], dtype=bool)
        _, first_run = next(iter(runs.values()))
        values = np.empty((len(keys), *first_run.shape))
        sds = np.tile(self._noise, (len(keys), 1))
        if ran.any():
            values[ran] = self._warped_runs(runs, [key for key in keys if key in runs])
        if not ran.all():
            nominal, nominal_sd = self._nominal(positions[~ran])
            deviations, deviation_sd = self._deviations(positions[~ran])
            values[~ran] = nominal[:, None] + deviations
            sds[~ran] = np.sqrt(self._noise**2 + nominal_sd**2 + deviation_sd**2)
        return MemberValues(values, sds, ran)

    def warped(self, values: Array) -> Array:
        """Return `... x k` of the simulator's values, corrected and warped."""
        columns = []
        for k, warp in enumerate(self._warps):
            corrected = self._corrections[k](values[..., k])
            columns.append(warp(corrected))
        return np.stack(columns, axis=-1)

    def _nominal(self, positions: Array) -> tuple[Array, Array]:
        """Return the nominal simulator's `n x k` values, and their `n x k` sd."""
        runs = self._archive.nominal
        if self._nominal_emulator is None:
            chosen = self._around_focus(runs, _NOMINAL_POINTS)
            self._nominal_emulator = self._emulator("nominal", chosen.positions, chosen.values)
            self._interpolated_keys = set(chosen.keys)
        values, sds = self._nominal_emulator(self._embed(positions))

        # A run that the emulator left out still holds at its own point.
        keys = keys_of(positions)
        rows = [
            row
            for row, key in enumerate(keys)
            if key in runs and key not in self._interpolated_keys
        ]
        if rows:
            values[rows] = self._warped_runs(runs, [keys[row] for row in rows])
            sds[rows] = 0
        return values, sds

    def _deviations(self, positions: Array) -> tuple[Array, Array]:
        """Return the members' `n x m x k` deviations from the nominal, and their `n x k` sd."""
        if self._deviation_emulator is None:
            chosen = self._around_focus(self._archive.members, _MEMBER_POINTS)
            nominal, _ = self._nominal(chosen.positions)
            deviations = chosen.values - nominal[:, None]
            self._deviation_emulator = self._emulator("deviations", chosen.positions, deviations)
        return self._deviation_emulator(self._embed(positions))

    def _emulator(self, term: str, positions: Array, values: Array) -> Emulator:
        """Fit the emulator of one term. Once it has enough points, its hyperparameters are kept."""
        points = self._embed(positions)
        if term not in self._textures or len(points) < _FEW_POINTS:
            self._textures[term] = likeliest_textures(points, values)
        return Emulator(points, values, self._textures[term])

    def _around_focus(self, runs: Mapping[bytes, tuple[Array, Array]], count: int) -> _Runs:
        """Return at most `count` runs to interpolate between, nearest to the focus first."""
        keys = list(runs)
        positions = np.array([position for position, _ in runs.values()])
        offsets = self._embed(positions) - self._embed(self._focus[None])
        gaps = np.linalg.norm(offsets, axis=1).round(12)
        rows = _at_all_distances(gaps, count)
        chosen = [keys[row] for row in rows]
        return _Runs(chosen, positions[rows], self._warped_runs(runs, chosen))

    def _warped_runs(self, runs: Mapping[bytes, tuple[Array, Array]], keys: list[bytes]) -> Array:
        values = np.array([runs[key][1] for key in keys])
        return self.warped(values)


def _at_all_distances(gaps: Array, count: int) -> Array:
    """Choose `count` rows from runs that lie at the distances `gaps` from the focus.

    Runs crowd around the search, so the nearest ones alone would say nothing of one step further.
    They are therefore grouped in *octaves*, each twice as far out as the last. The newest run of
    each octave is taken, then the second newest of each, and so on.
    """
    octaves = np.floor(np.log2(np.maximum(gaps, _FINEST_GAP)))
    newer_in_octave = np.empty(len(gaps))
    for octave in np.unique(octaves):
        is_inside = octaves == octave
        newer_in_octave[is_inside] = np.arange(is_inside.sum())[::-1]
    rows = np.lexsort((gaps, newer_in_octave))[:count]
    nearest_first = np.argsort(gaps[rows], kind="stable")
    return rows[nearest_first]
