"""Chooses each output's warp, and moves members that miss the first reading by far onto it.

The members' prior allows only for modest errors. If every member is far from the first safe
reading, their level is wrong, but their shape may still be of use. So with

    miss = (the distance from that reading to the members' range) / (the warp's scale),

they are corrected if `miss > MOVED_BEYOND`, so that their median meets the reading. The miss also
widens the prior; see `MemberPrior.split`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.models.warp import Correction, Output, Warp, fit_warp
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of


class Scaling(NamedTuple):
    """An output's warp, the correction of its members, and their `miss` before that."""

    warp: Warp
    correction: Correction = Correction()
    miss: float = 0.0


def fit_scaling(
    name: str, spec: Output, positions: Array, readings: Array, archive: Archive | None
) -> Scaling:
    """Return the scaling of one output, given `N x d` positions and `N` readings or NaN."""
    is_read = ~np.isnan(readings)
    positions = positions[is_read]
    readings = readings[is_read]
    if archive is None or name not in archive.names:
        return Scaling(_blind_warp(spec, positions, readings))
    return _simulated_scaling(spec, positions, readings, archive, archive.names.index(name))


def _blind_warp(spec: Output, positions: Array, readings: Array) -> Warp:
    """Return the warp of an output without a simulator."""
    if len(readings):
        extent = float(np.ptp(positions, axis=0).max())
    else:
        extent = 0.0
        stand_in = spec.sides[0][1] if spec.sides else 0.0
        readings = np.array([stand_in])
    return fit_warp(spec.sides, spec.sign, readings, simulated=np.empty(0), extent=extent)


def _simulated_scaling(
    spec: Output, positions: Array, readings: Array, archive: Archive, k: int
) -> Scaling:
    """Choose the warp of the archive's output `k`, and move members that miss a reading by far."""
    nominal = np.array([values[k] for _, values in archive.nominal.values()])
    known = readings if len(readings) else nominal[:1]
    warp = fit_warp(spec.sides, spec.sign, known, nominal, is_measured=spec.is_measured)
    first = _first_safe_reading(spec, positions, readings, archive, k)
    if first is None:
        return Scaling(warp)

    reading, members = first
    nearest = np.clip(reading, members.min(), members.max())
    miss = float(abs(warp.straight(reading) - warp.straight(nearest))) / warp.scale
    if miss <= defaults.MOVED_BEYOND:
        return Scaling(warp, miss=miss)

    # A size, such as a cost, has a logarithmic warp, and is the worse the further from zero.
    is_size = not warp.is_linear and len(spec.sides) < 2 and warp.bad_sign * reading > 0
    correction = Correction.onto(reading, float(np.median(members)), is_size=is_size)
    warp = fit_warp(spec.sides, spec.sign, readings, correction(nominal))
    return Scaling(warp, correction, miss)


def _first_safe_reading(
    spec: Output, positions: Array, readings: Array, archive: Archive, k: int
) -> tuple[float, Array] | None:
    """Return the first safe reading at which members have finite values, and those values."""
    for key, reading in zip(keys_of(positions), readings, strict=True):
        if key not in archive.members or spec.margin(reading) < 0:
            continue
        _, values = archive.members[key]
        members = values[:, k]
        members = members[np.isfinite(members)]
        if len(members):
            return reading, members
    return None
