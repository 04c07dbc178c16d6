"""Finds where a sensor stood at the end of its range. Both learners' logs are searched so."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.signals import rounding_of

_NEAR = 0.0025  # As a share of the move.
_PILE = 3.5  # A smooth peak spends at most this many times as long at its top as just below.
_FAR_BELOW = 20  # In the least step between two readings.
_SHORT_TOP = 5  # In rows. Rounding may level so many of a peak that is entered by small steps.
_LEAST_HOLDS = 4  # That show a log to hold its values all the time.


def is_at_end_of_range(beyond: Array, size: float, noise_sd: float, quantum: float) -> Array:
    """Say at which samples the readings pile up at their top, as a clipped sensor's do.

    `beyond` counts from where the signal is to come to rest, after a move of this `size`.
    """
    is_top = beyond == beyond.max()
    nowhere: Array = np.zeros(len(beyond), dtype=bool)
    if is_top.sum() < 2 or is_top[0]:
        return nowhere
    levels, counts = np.unique(beyond, return_counts=True)
    rounding = max(quantum, rounding_of(beyond))
    # Rounding makes a few samples equal only if others come near them.
    far = _NEAR * size if counts[-1] == 2 else 0.0
    if counts[:-1].max() >= counts[-1]:
        far = max(_NEAR * size, _FAR_BELOW * np.diff(levels).min())
    if counts[-1] <= 3 and levels[-1] - levels[-2] < max(far, _PILE * rounding):
        return nowhere
    beside = beyond[np.convolve(is_top, [1, 1, 1], "same") > 0]
    if counts[-1] <= _SHORT_TOP and np.ptp(beside) < 2.5 * rounding:
        return nowhere
    if _is_smooth_peak(beyond, is_top):
        return nowhere
    is_piled = counts[-1] > _PILE * counts[-4:-1].mean() or counts[-4:-1].max() == 1
    step = max(rounding, 1e-4 * size)
    # A quiet signal that comes to rest piles up too, at its set point or short of it.
    arrival = beyond.max() - beyond[is_top.argmax() - 1]
    has_come_to_rest = noise_sd < step and arrival < 1.5 * step and beyond.max() < 1.5 * step
    return is_top if is_piled and not has_come_to_rest else nowhere


def _is_smooth_peak(values: Array, is_top: Array) -> bool:
    """Say whether a flat top is only a smooth peak, in a log that is rounded or has a dead band.

    A parabola that enters at some speed, and stays for some time, rises by a quarter of their
    product.
    """
    changes = np.abs(np.diff(values))
    is_release = (changes[:-1] == 0) & (changes[1:] > 0) & ~is_top[1:-1]
    if is_release.sum() < _LEAST_HOLDS:
        return False
    band = np.quantile(changes[1:][is_release], 0.8)
    first = int(is_top.argmax())
    speed = changes[:first][-3:].mean()
    # A slow signal takes many rows for one step.
    rows_below = first - 1 - np.flatnonzero(values[:first] != values[first - 1]).max(initial=-1)
    if rows_below > 1:
        speed = min(speed, changes[first - 1] / (rows_below + 1))
    return bool(speed * is_top.sum() / 4 < 1.5 * band)
