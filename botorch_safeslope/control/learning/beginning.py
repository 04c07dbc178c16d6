"""Says whether a log shows that its test began at rest.

A late log looks like a step from where it begins, and some plant fits that as well as the true one
does. So no fit tells the two apart. The controller's integral must still be at rest, the
measurement must start from a standstill, and the log must not be like a later swing of its loop.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.kept import Test, gathers_speed
from botorch_safeslope.control.learning.law import ROWS_AT_REST, LawFamily, ends_shown, with_weight
from botorch_safeslope.space.named import Point

# As shares of the output's kick:
_OFF_REST = 0.03  # How far from its rest the integral may begin, beyond noise,
_MOST_NOISE = 0.25  # and with it.
_OTHER_SIDE = 0.1  # How far the output may end from its rest, against the kick.
_LEAST_CHANGE = 0.05  # How far it must end from there, if the law has no kick.
# How far the output runs ahead, for each share of overshoot. Found by trial, on logs that begin at
# an undershoot.
_LEAD = 1.4
_RINGING = 0.1  # An overshoot, as a share of the move.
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
    # Two late logs would hardly begin at the same level.
    is_first = np.array_equal(test.measurement, reference.measurement)
    is_repeat = not is_first and _has_same_move(test, reference)
    is_clipped = not test.is_free(ends_shown(stated.ends, [test]))[0]
    if (is_clipped or not is_repeat) and not gathers_speed(test, test.setpoint[0]):
        return False
    return any(_kicks_from(rest, stated, x, test, is_repeat) for rest in rests)


def begins_before_peak(test: Test, reference: Test) -> bool:
    """Say whether a log begins where a move that the reference test shows did, and has its end."""
    return not may_be_late(reference) and _has_same_move(test, reference)


def _has_same_move(test: Test, reference: Test) -> bool:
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
    # The last creep of a filtered step is no such move.
    goes_on = np.ptp(test.moves["target"]) > _SAME_MOVE * size
    is_followed = goes_on and move["stop"] < len(test.setpoint) / 2
    is_left = np.abs(test.measurement[: int(move["stop"])]).max() < size / 2
    return not (is_followed and is_left)


def _kicks_from(rest: float, stated: Stated, x: Point, test: Test, is_repeat: bool) -> bool:
    """Say whether the outputs are those of a controller that had rested at this output.

    A log that `is_repeat` begins where the reference test did, and so is no later swing.
    """
    test = replace(test, rest=rest, is_rest_known=True)
    if test.moves["first"][0] > 0:
        return False
    ends = ends_shown(stated.ends, [test])
    if stated.controller is None:
        gains = stated.gains(x)
        gain = float(gains.kp or gains.ki * test.dt)
        # Any other weight on the set point could stand in for any integral.
        miss_with_kick = _miss(stated, gains, test, ends, weight=1.0)
        miss_without = _miss(stated, gains, test, ends, weight=0.0)
        miss = min(miss_with_kick, miss_without)
        has_kick = miss_with_kick < miss_without or not gains.kp
    else:
        step = stated.controller(dt=test.dt, **x)
        action = float(np.squeeze(step(test.setpoint[0], np.zeros(()))))
        gain = action / test.setpoint[0]
        miss = abs(test.output[0] - np.clip(rest + action, *ends))
        has_kick = True
    kick = gain * test.setpoint[0]
    noise = abs(gain) * (3 * test.noise_sd + test.quantum / 2)
    tolerance = min(_OFF_REST * abs(kick) + noise, _MOST_NOISE * abs(kick))
    if not kick or miss > tolerance:
        return False
    stop = int(test.moves["stop"][0])
    last_output = np.median(test.output[stop // 2 : stop])
    change = float(last_output - rest) / kick
    # A clipped output may hide its integral. But the new level takes an output on the kick's side.
    if change < -_OTHER_SIDE:
        return False
    return is_repeat or not _is_like_later_swing(test, change, has_kick)


def _is_like_later_swing(test: Test, change: float, has_kick: bool) -> bool:
    """`change` is how far from rest the output ends, as a share of the kick.

    Where a swing turns, the measurement stands still too, and the output is near its final value.
    """
    stop = int(test.moves["stop"][0])
    overshoot = (test.measurement[:stop] / test.setpoint[0]).max() - 1
    if not has_kick:
        return bool(overshoot > _RINGING or change < _LEAST_CHANGE)
    # The more a loop rings, the further its output runs ahead of the measurement.
    return bool(overshoot > _RINGING and change > 1 - _LEAD * overshoot)


def _miss(stated: Stated, gains: Gains, test: Test, ends: Array, weight: float) -> float:
    """Return how far from rest the integral began, by the best law that has this weight."""
    rows = ROWS_AT_REST + np.flatnonzero(test.is_free(ends))[:_COMPARED_ROWS]
    if not len(rows):
        return np.inf
    family = LawFamily(stated, [(gains, test)], ends)

    def errors(scores: Array) -> list[Array]:
        return family.errors(with_weight(scores, weight))

    best = family.best_fit(errors)
    (residuals,) = errors(best.scores)[0]
    return float(abs(np.median(residuals[rows]) - residuals[0]))
