"""Learns one PID loop, its plant and its controller, from the logs of its trials."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_safeslope.checks import as_array, as_number, as_positive
from botorch_safeslope.control.learning.gains import SECONDS, Stated, Step
from botorch_safeslope.simulation.learner import Learner, Log, Logged, Members, Reading
from botorch_safeslope.space.named import Point, by_name, require_known

# The modules that do the work load Numba and SciPy, which most commands do without. So the methods
# import them.
if TYPE_CHECKING:
    from botorch_safeslope.control.learning.loop import Loop

COLUMNS = ("time", "setpoint", "measurement", "output")
MOST_EARLIER_LOGS = 8
_STORED_FILTER = 5.0  # What journals hold for a `derivative_filter` that was not given.


class PIDLearner(Learner):
    """A simulator of one loop that is fitted to the logs of a `Study`'s trials. It needs no model.

    The study's parameters are `kp`, `ti` and `td` for `kp (e + integral(e) / ti - td dy/dt)`, or
    `kp`, `ki` and `kd` for the parallel form. A term that is left out is off. The error `e` is the
    set point less the measurement `y`. The rest of the controller's law is learned: a series form,
    weights on the set point, filters, and the cure for windup.

    A log gives these outputs, stated for the test of the first log: `iae`, the integral of `|e|`;
    `overshoot`, the worst over the set point's moves, in the measurement's unit; `travel`, the sum
    of the output's absolute changes; and `settling_time`, the longest from a move's beginning until
    `y` stays within 5 % of that move.

    These come from the members alone: `ms`, the peak of the sensitivity function; `gain_margin`, a
    factor; `phase_margin`, in degrees; `delay_margin`, in the log's unit of time; and `load_iae`
    and `load_peak`, the integral and the largest value of `|e|` after a unit step at the plant's
    input.

    Examples:
        >>> study = Study(ranges, minimize="iae", ..., simulator=PIDLearner(output=(0, 100)))
        >>> study.tell(x, log="trial1.csv")

    Args:
        output: The least and the greatest output of the controller. By default an end is known
            once a log shows the output clipped there.
        derivative_filter: The derivative passes a lag of `td` divided by this. By default that is
            learned.
        columns: A log's headers, if they are not `time`, `setpoint`, `measurement` and `output`.
        rest: The output before a log that begins with the step.
        controller: In place of the PID: `controller(dt, **parameters)` returns a function from
            the set point and the measurement to the output, which is called once a sample. All
            three are changes from rest, and all but `dt` may be arrays that broadcast.
        time_unit: That of `ti`, `td`, `ki` and `kd`, beside a log in seconds: "ms", "s", "min" or
            "h". By default they have the log's own unit. Dates count in seconds.
        span: The measurement's span. A parameter `pb` may then stand in place of `kp`: the error,
            in percent of that span, that moves the output across its range, or by 100.
        sample_time: The controller's period, in the log's unit of time. A limit on `travel` needs
            it if a log cannot show that it holds every sample.
        logs: Up to 8 earlier tests of the plant, such as a bump in manual. They need no set
            point. They inform the members, and are no trials.
    """

    _unmeasured = ("ms", "gain_margin", "phase_margin", "delay_margin", "load_iae", "load_peak")
    _outputs = ("iae", "overshoot", "travel", "settling_time", *_unmeasured)

    def __init__(
        self,
        *,
        output: Sequence[float] | None = None,
        derivative_filter: float | None = None,
        columns: Mapping[str, str] | None = None,
        rest: float | None = None,
        controller: Callable[..., Step] | None = None,
        time_unit: str | None = None,
        span: float | None = None,
        sample_time: float | None = None,
        logs: Sequence[Any] = (),
    ) -> None:
        ends = as_array([-np.inf, np.inf] if output is None else output, "output", finite=False)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"output must be the least and the greatest output, got {output!r:.80}."
            )
        if controller is not None and not callable(controller):
            raise TypeError(f"controller must be a function, got {controller!r:.80}.")
        if time_unit not in (None, *SECONDS):
            raise ValueError(
                f"time_unit must be one of {', '.join(SECONDS)}; got {time_unit!r:.80}."
            )
        if controller is not None and (time_unit, span) != (None, None):
            raise ValueError("time_unit and span are for the PID. A controller= converts its own.")
        self._stated = Stated(
            ends,
            derivative_filter=_optional(as_positive, derivative_filter, "derivative_filter"),
            controller=controller,
            rest=_optional(as_number, rest, "rest"),
            seconds=SECONDS[time_unit or "s"],
            span=_optional(as_positive, span, "span"),
            sample_time=_optional(as_positive, sample_time, "sample_time"),
        )
        self._headers = checked_columns(columns)
        self._earlier = self._read_earlier(logs)

    def _read_earlier(self, logs: Any) -> list[Log]:
        if not isinstance(logs, list | tuple) or len(logs) > MOST_EARLIER_LOGS:
            raise ValueError(f"logs must list up to {MOST_EARLIER_LOGS} logs, got {logs!r:.80}.")
        kept = []
        for number, given in enumerate(logs):
            from botorch_safeslope.control.learning.reading import read_plant_test

            try:
                kept.append(read_plant_test(given, self._headers, self._stated.rest))
            except ValueError as error:
                raise ValueError(f"logs[{number}] cannot be used. {error}") from None
        return kept

    def _describe(self) -> dict[str, Any]:
        stated = self._stated
        signals = b"".join(log[name].tobytes() for log in self._earlier for name in COLUMNS)
        derivative_filter = stated.derivative_filter or _STORED_FILTER
        code = f"pid {stated.ends.tolist()} {derivative_filter}"
        further = {
            "is_filter_given": True if stated.derivative_filter == _STORED_FILTER else None,
            "rest": stated.rest,
            "seconds": None if stated.seconds == 1 else stated.seconds,
            "span": stated.span,
            "sample_time": stated.sample_time,
            "logs": hashlib.sha256(signals).hexdigest()[:16] if signals else None,
        }
        # Another description has the logs scored again, so a setting that is not used adds nothing.
        used = {name: value for name, value in further.items() if value is not None}
        return {"code": code, "controller": stated.controller, **used}

    def _require_parameters(self, names: Sequence[str]) -> None:
        self._stated.require_parameters(names)

    def _read(self, x: Point, given: Any) -> Log:
        from botorch_safeslope.control.learning.reading import read_trial

        return read_trial(self._stated, x, given, self._headers)

    def _readings(self, x: Point, log: Log, earlier: Logged) -> dict[str, Reading]:
        from botorch_safeslope.control.learning.loop import test_of
        from botorch_safeslope.control.learning.reading import readings_of

        logged = [*earlier, (x, log)]

        def fitted() -> Loop:
            members = self._members(logged)
            assert members is not None
            return members.model

        with np.errstate(all="ignore"):  # Members may be unstable.
            return readings_of(self._stated, x, log, test_of(self._stated, *logged[0]), fitted)

    def _fit(self, logged: Logged) -> Members | None:
        from botorch_safeslope.control.learning.account import members_of
        from botorch_safeslope.control.learning.loop import Loop

        return members_of(Loop(self._stated, logged, self._earlier)) if logged else None


def checked_columns(columns: Any) -> dict[str, str]:
    """Return the header of each of `COLUMNS`, from the user's exceptions."""
    given = by_name({} if columns is None else columns, "columns")
    require_known(given, dict.fromkeys(COLUMNS), "columns")
    return {name: str(given.get(name, name)) for name in COLUMNS}


def _optional(check: Callable[[Any, str], float], value: Any, name: str) -> float | None:
    return None if value is None else check(value, name)
