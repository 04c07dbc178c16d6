"""Says whether a log shows that its test began at rest.

A log that begins at the peak of an overshoot looks like a step back from there, and some plant fits
that well. Only the controller's integral, which is still at rest or not, tells the two apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.kept import Test
from botorch_safeslope.control.learning.law import ROWS_AT_REST, LawFamily, ends_shown, with_weight
from botorch_safeslope.space.named import Point

# As shares of the output's kick.
_OFF_REST = 0.03
_MOST_NOISE = 0.25
_OTHER_SIDE = 0.1
_COMPARED_ROWS = 10
_SAME_MOVE = 0.1  # As a share of that move.


def begins_in_time(stated: Stated, x: Point, test: Test, reference: Test) -> bool:
    """Say whether a log holds its first move from the start: as a move, or as a kick from rest."""
    if not may_be_late(test):
        return True
    # Most controllers are switched on with nothing integrated.
    rests = [0.0] if stated.rest is None else [stated.rest]
    if not may_be_late(reference) and reference.is_rest_known:
        rests.append(reference.rest)
    return any(_kicks_from(rest, stated, x, test) for rest in rests)


def begins_before_peak(test: Test, reference: Test) -> bool:
    """Say whether a log begins where a move that the reference test shows did, and has its end."""
    if may_be_late(reference):
        return False
    move = test.moves[0]
    other = reference.moves[0]
    offset = test.origin - reference.origin
    misses = [offset, offset + move["target"] - other["target"]]
    return bool(np.abs(misses).max() <= _SAME_MOVE * abs(other["size"]))


def may_be_late(test: Test) -> bool:
    """Say whether the set point began its first move before the log."""
    if not len(test.moves):
        return False
    move = test.moves[0]
    size = abs(move["size"])
    if move["first"] > 1:
        return False
    if move["first"] == 1:
        # A ramp that has just begun is no further from the measurement than it goes in a row.
        stride = abs(test.setpoint[1] - test.setpoint[0])
        return bool(abs(test.setpoint[0]) > 1.2 * stride + 4 * test.noise_sd + test.quantum)
    # An error that mostly still stands at the next move is an offset, or a warm start.
    is_followed = move["stop"] < len(test.setpoint) / 2
    is_left = np.abs(test.measurement[: int(move["stop"])]).max() < size / 2
    return not (is_followed and is_left)


def _kicks_from(rest: float, stated: Stated, x: Point, test: Test) -> bool:
    """Say whether the first outputs are those of a controller that had rested at this output."""
    test = replace(test, rest=rest, is_rest_known=True)
    if test.moves["first"][0] > 0:
        return False
    ends = ends_shown(stated.ends, [test])
    if stated.controller is None:
        gains = stated.gains(x)
        gain = float(gains.kp or gains.ki * test.dt)
        # Any other weight on the set point could stand in for any integral.
        miss = min(_miss(stated, gains, test, ends, weight) for weight in (1.0, 0.0))
    else:
        step = stated.controller(dt=test.dt, **x)
        action = float(np.squeeze(step(test.setpoint[0], np.zeros(()))))
        gain = action / test.setpoint[0]
        miss = abs(test.output[0] - np.clip(rest + action, *ends))
    kick = gain * test.setpoint[0]
    noise = abs(gain) * (3 * test.noise_sd + test.quantum / 2)
    # A clipped output may hide its integral. But then the measurement must still gather speed,
    # and the new level takes an output on the kick's side.
    if not ends[0] < test.output[0] < ends[1] and not _gathers_speed(test):
        return False
    stop = int(test.moves["stop"][0])
    change = np.median(test.output[stop // 2 : stop]) - rest
    is_on_its_side = change * np.sign(kick) >= -_OTHER_SIDE * abs(kick)
    allowed = min(_OFF_REST * abs(kick) + noise, _MOST_NOISE * abs(kick))
    return bool(miss <= allowed and is_on_its_side)


def _gathers_speed(test: Test) -> bool:
    """Say whether the first tenth of the first move takes clearly longer than the second."""
    shares = np.maximum.accumulate(test.measurement / test.setpoint[0])
    first, second = np.interp([0.1, 0.2], shares, test.time)
    return bool(first > 1.5 * (second - first))


def _miss(stated: Stated, gains: Gains, test: Test, ends: Array, weight: float) -> float:
    """Return how far from rest the integral began, by the best law that has this weight."""
    is_free = (ends[0] < test.output) & (test.output < ends[1])
    rows = ROWS_AT_REST + np.flatnonzero(is_free)[:_COMPARED_ROWS]
    if not len(rows):
        return np.inf
    family = LawFamily(stated, [(gains, test)], ends)

    def errors(scores: Array) -> list[Array]:
        return family.errors(with_weight(scores, weight))

    left = errors(family.best_fit(errors).scores)[0][0]
    return float(abs(np.median(left[rows]) - left[0]))
