"""Finds the moves of a set point. A ramp or a filtered step is one move, and jitter is none.

A *hold* is a stretch of rows in which the set point stands still. A *trim* is a small, lone jump
after a hold. The *span* is the set point's range, or its first distance from the measurement.
"""

from __future__ import annotations

from itertools import pairwise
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
_FOOT_SPEED = 0.25  # A move began where it first had this share of the speed that showed it.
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
    noise = 4 * noise_sd
    span = max(np.ptp(setpoint), abs(setpoint[0]))
    firsts = []
    if np.ptp(setpoint) > _JITTER * span:
        firsts = _beginnings(setpoint, measured, span)
    if abs(setpoint[0]) > max(_FIRST_STEP * span, noise):
        firsts = [0, *firsts]
        level_before = 0.0
    else:
        rows_before = min(firsts, default=1)
        level_before = _last_level(setpoint[:rows_before], span)

    edges = np.array([*firsts, len(setpoint)])
    first = edges[:-1]
    stop = edges[1:]
    target = np.array([_last_level(setpoint[a:b], span) for a, b in pairwise(edges)])
    changes = np.diff(target, prepend=level_before)
    size = _sizes(changes, target - measured[first], noise)

    goes_further = np.zeros(len(first), dtype=bool)
    goes_further[1:] = changes[1:] * size[:-1] > 0
    next_turns_back = size[1:] * size[:-1] < 0
    watched = stop.copy()
    watched[:-1] = np.where(next_turns_back, stop[1:], stop[:-1])
    return records(Moves(first, stop, watched, target, size, goes_further))


def trims_of(setpoint: Array, moves: Array) -> Array:
    """Return how far from its move's target the set point stands, or is heading, at each row.

    A trim is too small to be a move. But the measurement is judged against the level of its time.
    """
    jitter = _jitter_of(setpoint)
    width = _LEAST_HOLD + 1 if jitter else 3  # Jitter can hide a slope over a few rows.
    local_range = maximum_filter1d(setpoint, width) - minimum_filter1d(setpoint, width)
    is_flat = local_range <= jitter
    stands = maximum_filter1d(is_flat.astype(float), width) > 0
    trims = np.zeros(len(setpoint))
    for move in moves:
        rows = slice(int(move["first"]), int(move["stop"]))
        offsets = setpoint[rows] - move["target"]
        is_beyond_jitter = np.abs(offsets) > jitter / 2
        is_small = np.abs(offsets) < _LEAST_STEP * abs(move["size"])
        standing = np.where(is_beyond_jitter & is_small, offsets, 0)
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
    bends = np.abs(np.diff(setpoint, 2))
    return 6 * float(np.median(bends))


def _sizes(changes: Array, errors: Array, noise: float) -> Array:
    """Return `Moves.size`, from the target's changes and the errors at which the moves begin."""
    size = changes.copy()
    for i in range(1, len(size)):
        sign = np.sign(size[i - 1])
        is_taken_back = sign * changes[i] < 0
        still_to_go = sign * errors[i]
        if is_taken_back and still_to_go > noise:
            left_of_move = sign * (size[i - 1] + changes[i])
            size[i] = sign * max(left_of_move, still_to_go)
    return size


def _beginnings(setpoint: Array, measured: Array, span: float) -> list[int]:
    """Return the first row of each move.

    A change of the set point begins a move if it turns back, if it is a step after a hold, if it
    comes after a long hold, or if it is a trim of a level that the measurement had reached.
    """
    least_step = _LEAST_STEP * span
    tolerance = max(_JITTER * span, min(_jitter_of(setpoint), least_step))
    rows = departures(setpoint, tolerance)
    changes = np.diff(setpoint[rows], prepend=setpoint[0])
    holds = np.diff(rows, prepend=-len(setpoint))  # The first change counts as after a long one.
    next_holds: Array = np.append(holds[1:], len(setpoint))
    long_holds = np.minimum(_LONG_HOLD * len(setpoint), _PAUSE * next_holds)
    is_step = np.abs(changes) >= least_step
    follows_hold = holds >= _LEAST_HOLD

    turns = changes * np.roll(changes, 1) < 0
    jumps = follows_hold & is_step
    resumes = follows_hold & (holds >= long_holds)
    may_be_trim = resumes | (follows_hold & np.roll(is_step, 1))
    trims = np.zeros(len(rows), dtype=bool)
    for i in range(1, len(rows)):
        if may_be_trim[i]:
            hold = slice(rows[i - 1], rows[i])
            trims[i] = _is_trim(setpoint, measured, hold, tolerance)
    starts = np.flatnonzero(turns | jumps | resumes | trims)
    if not len(starts):
        return []

    # The last bit of a filtered step comes after a long hold, and is no move of its own.
    sizes = np.abs(np.add.reduceat(changes, starts))
    is_small = sizes < _LEAST_STEP * np.roll(sizes, 1)
    is_tail = is_small & ~turns[starts] & ~trims[starts]
    is_tail[0] = False
    noticed = rows[starts[~is_tail]]
    return [_foot(setpoint, int(row)) for row in noticed]


def _is_trim(setpoint: Array, measured: Array, hold: slice, tolerance: float) -> bool:
    """Say whether a hold ends with a jump, after the measurement has reached the set point."""
    level = setpoint[hold.stop - 1]
    jump = setpoint[hold.stop] - level
    has_reached = (np.sign(jump) * (measured[hold] - level) >= 0).any()
    return bool(abs(jump) > tolerance and has_reached)


def _foot(setpoint: Array, row: int) -> int:
    """Go back from where a move was noticed, for as long as it had a quarter of that speed."""
    speed = setpoint[row] - setpoint[row - 1]
    while row > 1 and (setpoint[row - 1] - setpoint[row - 2]) / speed > _FOOT_SPEED:
        row -= 1
    return row


def _last_level(setpoint: Array, span: float) -> float:
    """Return where a stretch ends, whatever its jitter."""
    count = max(len(setpoint) // 10, 1)
    end = setpoint[-count:]
    level = float(np.median(end))
    return level if abs(level - end[-1]) <= _JITTER * span else float(end[-1])
