"""Finds where a sensor stood at the end of its range. Both learners' logs are searched so.

The *top* of a signal is its greatest value. A clipped sensor repeats it exactly. So may a smooth
peak that is rounded, or a signal that has come to rest, and these must be told from it.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.signals import rounding_of

_NEAR = 0.0025  # As a share of the move.
_LEAST_STEP = 1e-4  # As a share of the move. It stands for the rounding of an exact log.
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
    rounding = max(quantum, rounding_of(beyond))
    if _is_levelled_by_rounding(beyond, is_top, size, rounding) or _is_smooth_peak(beyond, is_top):
        return nowhere
    step = max(rounding, _LEAST_STEP * size)
    if noise_sd < step and _comes_to_rest(beyond, step):
        return nowhere
    return is_top if _is_piled(beyond) else nowhere


def _is_levelled_by_rounding(values: Array, is_top: Array, size: float, rounding: float) -> bool:
    """Say whether rounding explains a short top. It does only if other values come near it."""
    levels, counts = np.unique(values, return_counts=True)
    rows_at_top = counts[-1]
    near = 0.0
    if counts[:-1].max() >= rows_at_top:  # Other values repeat as often.
        near = max(_NEAR * size, _FAR_BELOW * np.diff(levels).min())
    elif rows_at_top == 2:
        near = _NEAR * size
    drop = levels[-1] - levels[-2]
    if rows_at_top <= 3 and drop < max(near, _PILE * rounding):
        return True
    is_top_or_beside = np.convolve(is_top, [1, 1, 1], "same") > 0
    has_small_steps = np.ptp(values[is_top_or_beside]) < 2.5 * rounding  # Up to two steps.
    return bool(rows_at_top <= _SHORT_TOP and has_small_steps)


def _comes_to_rest(beyond: Array, step: float) -> bool:
    """Say whether a signal reaches its top by one step, at its set point or short of it."""
    first = beyond.argmax()
    arrival = beyond[first] - beyond[first - 1]
    return bool(arrival < 1.5 * step and beyond[first] < 1.5 * step)


def _is_piled(values: Array) -> bool:
    """Say whether the top repeats far more than the three values below it, or they not at all."""
    _, counts = np.unique(values, return_counts=True)
    below = counts[-4:-1]
    return bool(counts[-1] > _PILE * below.mean() or below.max() == 1)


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
    last_other = np.flatnonzero(values[:first] != values[first - 1]).max(initial=-1)
    rows_below = first - 1 - last_other
    if rows_below > 1:
        speed = min(speed, changes[first - 1] / (rows_below + 1))
    hidden_rise = speed * is_top.sum() / 4
    return bool(hidden_rise < 1.5 * band)
