"""From a user's log of one loop to what is kept of it, and from that to its readings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.beginning import (
    begins_before_peak,
    begins_in_time,
    may_be_late,
)
from botorch_safeslope.control.learning.gains import Stated
from botorch_safeslope.control.learning.kept import Test, kept_log, measured_in
from botorch_safeslope.control.learning.law import ends_shown
from botorch_safeslope.control.learning.loop import Loop, as_points, test_of
from botorch_safeslope.control.learning.measuring import (
    MEASURED,
    OVERSHOOT,
    SETTLING_TIME,
    TRAVEL,
    UNBOUNDED,
    Hidden,
    measure,
)
from botorch_safeslope.control.learning.own_gains import why_not_own_gains
from botorch_safeslope.control.learning.process import find_load
from botorch_safeslope.control.learning.sampling import Unseen, unseen_travel
from botorch_safeslope.control.learning.signals import NO_ENDS, OutputRangeError, signals_of
from botorch_safeslope.simulation.learner import Log, Reading, RefusedLogError
from botorch_safeslope.space.named import Point
from botorch_safeslope.tables.logs import read_log

_LIKELY = 0.8  # The quantile of the members that stands for "may well have been".
_LONGER = 8  # A log that ends too soon is followed up for this many times its length.
_OPEN = 1e20  # Past any limit. Unlike `UNBOUNDED`, it lets a reading without a limit be recorded.
_SPREADS = 3  # In the sd of the members.
_SLIGHT = 0.01  # Less than this share of the travel is within the error of any reading.
_RATE = (
    "nothing shows that it holds every sample of the controller (if it does, give the learner the "
    "controller's period as sample_time=)"
)
_ROUNDING = "its rounding may hide the travel that noise causes (log the output with more digits)"
_WHY = {
    Hidden.NOTHING: "",
    Hidden.GAP: "the log has a gap, or too few samples, where it matters",
    Hidden.SENSOR_RANGE: "the measurement stays at the end of the sensor's range",
    Hidden.EARLY_END: "the log ends before the measurement has come to rest",
    Hidden.LOAD: "a load upset the test, and the trial went past the limit with it",
    Hidden.OTHER_TEST: "its test differs too much from that of the first log to tell",
    Hidden.LATE_START: "nothing shows that it begins at rest (log a few rows before the step)",
    Hidden.NO_REST: (
        "nothing shows that it begins at rest with its step (log a few rows before the step, or "
        "give the learner the output before it as rest=)"
    ),
    Hidden.RATE: _RATE,
    Hidden.ROUNDING: _ROUNDING,
    Hidden.RATE_AND_ROUNDING: f"{_RATE}, and {_ROUNDING}",
    Hidden.SLOW_LOGGER: "the controller seems to move between its rows (log every sample of it)",
}


def read_trial(stated: Stated, x: Point, given: Any, headers: Mapping[str, str]) -> Log:
    """Return what is kept of a trial's log, or raise if it does not fit the trial."""
    columns = read_log(given, headers)
    try:
        signals = signals_of(columns, headers, stated.ends)
    except OutputRangeError as error:
        raise RefusedLogError(str(error), _shown(_kept(columns, headers, NO_ENDS))) from None
    measured, is_believed = measure(signals)
    log = kept_log(signals, measured, is_believed)
    test = test_of(stated, x, log)
    _require_motion(test)
    if not len(test.moves):
        raise ValueError("The set point never leaves the measurement. Log a step of it.")
    ends = ends_shown(stated.ends, [test])
    cause = why_not_own_gains(stated, x, test, ends)
    if cause and may_be_late(test) and test.is_rest_known:
        unknown = replace(test, is_rest_known=False)
        if not why_not_own_gains(stated, x, unknown, ends):
            cause = "It does not begin from rest=. Does the log begin after its step?"
    if cause:
        message = f"The log's output does not follow from these gains. {cause}"
        raise RefusedLogError(message, _shown(log))
    unseen = unseen_travel(stated, x, columns, signals, ends)
    if unseen is not None:
        log["unseen"] = np.array(unseen)
    elif measured.most[TRAVEL] < UNBOUNDED:
        measured.most[TRAVEL] = UNBOUNDED
        measured.hidden[TRAVEL] = Hidden.SLOW_LOGGER
        log = kept_log(signals, measured, is_believed)
    return _with_load(log, test)


def read_plant_test(given: Any, headers: Mapping[str, str], rest: float | None) -> Log:
    """Return what is kept of any test of the plant. It needs no set point."""
    wanted = {name: header for name, header in headers.items() if name != "setpoint"}
    log = _kept(read_log(given, wanted), wanted, NO_ENDS)
    if rest is None and not np.ptp(log["output"]):
        raise ValueError("The output never changes. If it did just before the log, give rest=.")
    test = Test.of(log, rest)
    _require_motion(test)
    return _with_load(log, test)


def readings_of(
    stated: Stated, x: Point, log: Log, reference: Test, fitted: Callable[[], Loop]
) -> dict[str, Reading]:
    """Return the readings of a kept log, stated for the reference test.

    `fitted` gives members whose last trial is this one. They are needed only if the test differs,
    met a load, or ended while the measurement was still on its way.
    """
    test = test_of(stated, x, log)
    values, most, hidden, onward = (np.array(part) for part in measured_in(log))
    first_kick = test.way_from_rest(test.output[0])
    values[TRAVEL] += first_kick
    most[TRAVEL] += first_kick
    if "unseen" in log and most[TRAVEL] < UNBOUNDED:
        more, hidden[TRAVEL] = _further_travel(Unseen(*log["unseen"]), stated, values[TRAVEL])
        most[TRAVEL] += more
    reached = values[OVERSHOOT]
    point = as_points(x)
    if onward[1] > most[OVERSHOOT]:
        likely = np.clip(_later_overshoot(fitted(), point), *onward)
        if likely > most[OVERSHOOT]:
            most[OVERSHOOT] = likely
            hidden[OVERSHOOT] = Hidden.EARLY_END
    as_logged = most.copy()
    if test.load is not None or not test.is_like(reference):
        shift, margin = _conversion(fitted(), point, values)
        values = np.maximum(values + shift, 0)
        hidden[(margin > 0) & (hidden == Hidden.NOTHING)] = Hidden.OTHER_TEST
        most = np.maximum(most + shift + margin, values)
    if test.load is not None:
        # What a load did neither bans the gains nor shows them to be safe.
        is_lowered = as_logged > most
        most[is_lowered] = as_logged[is_lowered]
        hidden[is_lowered] = Hidden.LOAD
        reached = min(reached, _overshoot_before(test, test.load[0]))
    if not begins_in_time(stated, x, test, reference):
        is_open = most < _OPEN
        if begins_before_peak(test, reference):
            is_open[OVERSHOOT] = False
        most[is_open] = _OPEN
        hidden[is_open] = Hidden.NO_REST if stated.rest is None else Hidden.LATE_START
    most[most >= UNBOUNDED / 2] = np.inf
    return {
        name: Reading(
            value=float(values[i]),
            most=float(most[i]),
            reached=float(reached) if i == OVERSHOOT else -np.inf,
            why=_WHY[Hidden(int(hidden[i]))],
        )
        for i, name in enumerate(MEASURED)
    }


def _further_travel(unseen: Unseen, stated: Stated, shown: float) -> tuple[float, Hidden]:
    """Return the most travel that a log hides beyond what it has `shown`, and why."""
    skipped = unseen.skipped
    if stated.sample_time is not None:
        if unseen.is_slower_than(stated.sample_time):
            return UNBOUNDED, Hidden.SLOW_LOGGER
        skipped = 0.0
    is_rounded = unseen.rounded > _SLIGHT * shown
    if skipped > _SLIGHT * shown and is_rounded:
        return unseen.rounded + skipped, Hidden.RATE_AND_ROUNDING
    if skipped > _SLIGHT * shown:
        return skipped, Hidden.RATE
    if is_rounded:
        return unseen.rounded, Hidden.ROUNDING
    return 0.0, Hidden.NOTHING


def _overshoot_before(test: Test, time: float) -> float:
    """Return the overshoot up to a time. After it, the set point stands for the measurement."""
    measured = np.where(test.time <= time, test.measurement, test.setpoint)
    moves = test.moves[test.moves["first"] * test.dt <= time]
    return max((compiled.overshoot(move, measured) for move in moves), default=0.0)


def _later_overshoot(loop: Loop, point: Mapping[str, Array]) -> float:
    """Return the most that the last trial may overshoot after its log; 0 if its peak is over."""
    trial = len(loop.tests) - 1
    later = loop.figures(point, trial, _LONGER)[OVERSHOOT]
    growth = later - loop.figures(point, trial)[OVERSHOOT]
    # Where a few members disagree, the plant may well lie beyond them all.
    return float(later[growth > 0].max(initial=0) + _SPREADS * growth.std())


def _conversion(loop: Loop, point: Mapping[str, Array], measured: Array) -> tuple[Array, Array]:
    """Return what turns the last trial's 4 figures into the reference test's, and a margin.

    The members say how the reference test would have gone, and the log how far they err. Another
    size of step never makes a bad miss count for less, or a good one for more.
    """
    own = loop.figures(point, len(loop.tests) - 1)[:, 0]
    reference = loop.figures(point)[:, 0]
    reference_size = np.abs(loop.tests[0].moves["size"]).max()
    own_size = np.abs(loop.tests[-1].moves["size"]).max()
    scale = np.full(len(MEASURED), reference_size / own_size)
    scale[SETTLING_TIME] = 1.0
    miss = measured - np.median(own, axis=1)
    typical = np.median(reference, axis=1)
    cautious_scale = np.where(miss > 0, scale.clip(min=1), scale.clip(max=1))
    converted = typical + miss * cautious_scale
    # Members that err far on the bad side in this test do so by a factor, not by an amount.
    shares = measured / np.maximum(np.median(own, axis=1), 1e-300)
    converted = np.maximum(converted, typical * shares.clip(max=1))
    if _is_milder(loop.tests[-1], loop.tests[0]):
        converted[TRAVEL] = max(converted[TRAVEL], measured[TRAVEL])
    # That this test went better than the members say does not show that the other would.
    margin = np.maximum(typical - converted, 0)
    # A test that is as long has shown all that the reference test would.
    if loop.tests[-1].duration < 0.98 * loop.tests[0].duration:
        changes = reference - scale[:, None] * own
        margin += np.quantile(changes, _LIKELY, axis=1) - np.median(changes, axis=1)
    return converted - measured, margin


def _is_milder(test: Test, other: Test) -> bool:
    """Say whether a test moves the set point less in all, is no longer, and meets no load."""
    moved, other_moved = (np.abs(it.moves["size"]).sum() for it in (test, other))
    return moved <= other_moved and test.duration <= other.duration and test.load is None


def _shown(log: Log) -> dict[str, float]:
    return dict(zip(MEASURED, measured_in(log).values.tolist(), strict=True))


def _kept(columns: Log, headers: Mapping[str, str], ends: Array) -> dict[str, Array]:
    signals = signals_of(columns, headers, ends)
    return kept_log(signals, *measure(signals))


def _with_load(log: Log, test: Test) -> Log:
    load = find_load(test)
    return log if load is None else {**log, "load": load}


def _require_motion(test: Test) -> None:
    """Raise unless the output moves, and the measurement by more than its noise."""
    measurement = test.measurement
    first, *_, last = np.array_split(measurement, 10)
    # A loop that has gone unstable may swing as fast as noise does.
    is_growing = last.std() > 3 * first.std()
    is_noise = measurement.std() <= np.diff(measurement).std() and not is_growing
    if is_noise or (test.output == test.rest).all():
        raise ValueError(
            "Nothing moves in this log but noise. Was the loop in manual, or the step left out? "
            "Nothing was recorded."
        )
