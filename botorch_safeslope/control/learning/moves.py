"""Finds the moves of a set point. A ramp or a filtered step is one move, and jitter is none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.compiled import departures, records

# As shares of the set point's range.
_JITTER = 0.02
_LEAST_STEP = 0.1  # A smaller change in the direction of the last move belongs to it.
_FIRST_STEP = 0.2  # A log whose first error is larger begins with a move.
# A move has ended once the set point has stood still for this many rows, and then jumps;
_LEAST_HOLD = 10
_LONG_HOLD = 0.1  # or for this share of the log;
_PAUSE = 4  # or for this many times as long as it takes for the same distance afterwards.
_ABRUPT = 5  # A trim is this many times the changes in the rows beside it.


class Moves(NamedTuple):
    """`k` moves, in order. Rows count from 0, and each stretch leaves out its last row.

    Attributes:
        first: The row at which each begins.
        stop: The row at which the next begins.
        watched: The row up to which passing its target counts. The measurement may still do so
            after the set point has turned back.
        target: Where the set point ends.
        size: Its change, with its sign. If the set point is taken back to a level that the
            measurement has yet to reach, this is what is left of the move before.
        goes_further: 1 if it takes the target further the same way, else 0.
    """

    first: Array
    stop: Array
    watched: Array
    target: Array
    size: Array
    goes_further: Array


def moves_of(setpoint: Array, measured: Array, noise_sd: float) -> Array:
    """Return the records of `Moves`, for signals counted from the first measurement."""
    span = max(np.ptp(setpoint), abs(setpoint[0]))
    firsts = _beginnings(setpoint, measured, span) if np.ptp(setpoint) > _JITTER * span else []
    begins_with_move = abs(setpoint[0]) > max(_FIRST_STEP * span, 4 * noise_sd)
    if begins_with_move:
        firsts = [0, *firsts]
    first = np.array(firsts, dtype=int)
    stop: Array = np.append(first[1:], len(setpoint))[: len(first)]
    target = np.array([_last_level(setpoint[a:b], span) for a, b in zip(first, stop, strict=True)])
    level_before = (
        0.0 if begins_with_move else _last_level(setpoint[: min(firsts, default=1)], span)
    )
    changes = np.diff(target, prepend=level_before)
    size = _sizes(changes, target - measured[first], 4 * noise_sd)
    goes_further = (changes * np.roll(size, 1) > 0) & (np.arange(len(first)) > 0)
    turns_back: Array = np.append(size[1:] * size[:-1] < 0, False)[: len(first)]
    watched = np.where(turns_back, np.roll(stop, -1), stop)
    return records(Moves(first, stop, watched, target, size, goes_further))


def trims_of(setpoint: Array, moves: Array) -> Array:
    """Return how far from its move's target the set point stands, or is heading, at each row.

    A trim is too small to be a move. But the measurement is judged against the level of its time.
    """
    jitter = _jitter_of(setpoint)
    width = _LEAST_HOLD + 1 if jitter else 3  # Jitter can hide a slope over a few rows.
    is_flat = maximum_filter1d(setpoint, width) - minimum_filter1d(setpoint, width) <= jitter
    stands = maximum_filter1d(is_flat.astype(float), width) > 0
    trims = np.zeros(len(setpoint))
    for move in moves:
        rows = slice(int(move["first"]), int(move["stop"]))
        offsets = setpoint[rows] - move["target"]
        is_trim = (np.abs(offsets) > jitter / 2) & (
            np.abs(offsets) < _LEAST_STEP * abs(move["size"])
        )
        standing = np.where(is_trim, offsets, 0)
        heading = -_trims_to_come(setpoint[rows], jitter, _JITTER * np.ptp(setpoint))
        trims[rows] = np.where(stands[rows], standing, heading)
    return trims


def untrimmed(setpoint: Array, moves: Array) -> Array:
    """Return the moves with the sizes that they had before any trim. These set their bands."""
    jitter = _jitter_of(setpoint)
    moves = moves.copy()
    for move in moves:
        rows = slice(int(move["first"]), int(move["stop"]))
        most = min(_JITTER * np.ptp(setpoint), _LEAST_STEP * abs(move["size"]))
        move["size"] -= _trims_to_come(setpoint[rows], jitter, most)[0]
    return moves


def without_jitter(setpoint: Array) -> Array:
    """Return a set point that is constant wherever it stands still but for its jitter."""
    steady = setpoint.copy()
    for hold in np.split(steady, departures(setpoint, _jitter_of(setpoint))):
        if len(hold) >= _LEAST_HOLD:
            hold[:] = np.median(hold)
    return steady


def _trims_to_come(setpoint: Array, jitter: float, most: float) -> Array:
    """Return the sum of the small, lone jumps after each row of a move.

    If they add up to over `most`, they are the stairs of a ramp, and count as 0.
    """
    changes = np.diff(setpoint, append=setpoint[-1])
    sizes = np.abs(changes)
    beside = np.maximum(np.roll(sizes, 1), np.roll(sizes, -1))
    is_jump = sizes > np.maximum(_ABRUPT * beside, jitter)
    if sizes[is_jump].sum() > most:
        return np.zeros(len(setpoint))
    jumps = np.where(is_jump, changes, 0)
    return np.flip(np.flip(jumps).cumsum())


def _jitter_of(setpoint: Array) -> float:
    """Return a little more than the range of the set point's noise."""
    return 6 * float(np.median(np.abs(np.diff(setpoint, 2))))


def _sizes(changes: Array, errors: Array, noise: float) -> Array:
    """Return `Moves.size`, from the target's changes and the errors at which the moves begin."""
    size = changes.copy()
    for i in range(1, len(size)):
        sign = np.sign(size[i - 1])
        if sign * changes[i] < 0 and sign * errors[i] > noise:
            size[i] = sign * max(sign * (size[i - 1] + changes[i]), sign * errors[i])
    return size


def _beginnings(setpoint: Array, measured: Array, span: float) -> list[int]:
    """Return the first row of each move."""
    tolerance = max(_JITTER * span, min(_jitter_of(setpoint), _LEAST_STEP * span))
    rows = departures(setpoint, tolerance)
    changes = np.diff(setpoint[rows], prepend=setpoint[0])
    holds = np.diff(rows, prepend=-len(setpoint))
    turns = changes * np.roll(changes, 1) < 0
    jumps = (np.abs(changes) >= _LEAST_STEP * span) & (holds >= _LEAST_HOLD)
    next_holds: Array = np.append(holds[1:], len(setpoint))
    long_holds = np.minimum(_LONG_HOLD * len(setpoint), _PAUSE * next_holds)
    resumes = holds >= long_holds.clip(_LEAST_HOLD)
    follows_step = np.abs(np.roll(changes, 1)) >= _LEAST_STEP * span
    trims = (resumes | follows_step) & (holds >= _LEAST_HOLD)
    for i in np.flatnonzero(trims):
        trims[i] = i > 0 and _is_trim(setpoint, measured, slice(rows[i - 1], rows[i]), tolerance)
    starts = np.flatnonzero(turns | jumps | resumes | trims)
    if not len(starts):
        return []
    sizes = np.add.reduceat(changes, starts)
    # The last bit of a filtered step comes after a long hold.
    is_tail = ~turns[starts] & (np.abs(sizes) < _LEAST_STEP * np.abs(np.roll(sizes, 1)))
    is_tail &= ~trims[starts]
    is_tail[0] = False
    return [_foot(setpoint, int(row)) for row in rows[starts[~is_tail]]]


def _is_trim(setpoint: Array, measured: Array, hold: slice, tolerance: float) -> bool:
    """Say whether a hold ends with a jump, after the measurement has reached the set point."""
    level = setpoint[hold.stop - 1]
    jump = setpoint[hold.stop] - level
    has_reached = (np.sign(jump) * (measured[hold] - level) >= 0).any()
    return bool(abs(jump) > tolerance and has_reached)


def _foot(setpoint: Array, row: int) -> int:
    """Go back from where a move was noticed, for as long as it had a quarter of that speed."""
    speed = setpoint[row] - setpoint[row - 1]
    while row > 1 and (setpoint[row - 1] - setpoint[row - 2]) / speed > 0.25:
        row -= 1
    return row


def _last_level(setpoint: Array, span: float) -> float:
    """Return where a stretch ends, whatever its jitter."""
    end = setpoint[-max(len(setpoint) // 10, 1) :]
    level = float(np.median(end))
    return level if abs(level - end[-1]) <= _JITTER * span else float(end[-1])
