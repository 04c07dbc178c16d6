"""Learns the plant of one PID loop from the logs of its trials."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, as_array, as_number, as_positive
from botorch_safeslope.control.controllers import FilteredPID
from botorch_safeslope.control.learning.log import COLUMNS, checked_columns, read_log, thinned
from botorch_safeslope.control.learning.process import (
    FittedPlant,
    findings,
    fit_process,
    require_motion,
)
from botorch_safeslope.simulation.learner import Learner, Log, Logged, Members, Reading, Response
from botorch_safeslope.space.named import Point

# From the set point and the measurement to the output, all as changes from rest.
Step = Callable[[Any, Array], Array]

_KEPT_SAMPLES = 1_000
_SETTLED = 0.05  # The band of the settling time, as a share of the last step.
_MOST_VALUES = 2_000_000  # That one simulation holds.
_ANGLES = np.geomspace(1e-4, math.pi, 200)
_UNSTABLE_MS = 100.0
_UNBOUNDED = np.array([-np.inf, np.inf])


class PIDLearner(Learner):
    """A simulator of one loop that is fitted to the logs of a `Study`'s trials. It needs no model.

    The study's parameters are `kp`, `ti` and `td` for `kp (e + integral(e) / ti - td dy/dt)`, or
    `kp`, `ki` and `kd` for the parallel form. A term that is left out is off. The error `e` is the
    set point less the measurement `y`, and the integral stands still while the output is clipped.

    Its outputs are stated for the test of the first log: `iae`, the integral of `|e|`;
    `overshoot`, past the last set point and in the measurement's unit; `travel`, the sum of the
    output's absolute changes; `settling_time`, from the last step until `y` stays within 5 % of
    it; and `ms`, the peak of the sensitivity function, which comes from the model alone.

    Examples:
        >>> study = Study(ranges, minimize="iae", ..., simulator=PIDLearner(output=(0, 100)))
        >>> study.tell(x, log="trial1.csv")

    Args:
        output: The least and the greatest output of the controller.
        derivative_filter: The derivative passes a lag of `td` divided by this.
        columns: A log's headers, if they are not `time`, `setpoint`, `measurement` and `output`.
            Time is in the unit of `ti`; dates count in seconds.
        rest: The output before a log began. By default it is read from the log.
        controller: In place of the PID: `controller(dt, **parameters)` returns a function from
            the set point and the measurement to the output, which is called once a sample. All
            three are changes from rest, and all but `dt` may be arrays that broadcast.
    """

    _outputs = ("iae", "overshoot", "travel", "settling_time", "ms")
    _unmeasured = ("ms",)

    def __init__(
        self,
        *,
        output: Sequence[float] | None = None,
        derivative_filter: float = 5.0,
        columns: Mapping[str, str] | None = None,
        rest: float | None = None,
        controller: Callable[..., Step] | None = None,
    ) -> None:
        ends = as_array(_UNBOUNDED if output is None else output, "output", finite=False)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"output must be the least and the greatest output, got {output!r:.80}."
            )
        if controller is not None and not callable(controller):
            raise TypeError(f"controller must be a function, got {controller!r:.80}.")
        self._ends, self._controller, self._headers = ends, controller, checked_columns(columns)
        self._filter = as_positive(derivative_filter, "derivative_filter")
        self._rest = None if rest is None else as_number(rest, "rest")

    def _describe(self) -> dict[str, Any]:
        return {"code": f"pid {self._ends.tolist()} {self._filter}", "controller": self._controller}

    def _require_parameters(self, names: Sequence[str]) -> None:
        is_pid = set(names) <= {"kp", "ki", "kd"} or {"kp"} <= set(names) <= {"kp", "ti", "td"}
        if self._controller is None and not is_pid:
            raise ValueError(
                f"A PIDLearner takes the parameters kp, ti and td, or kp, ki and kd, and no "
                f"context; got {', '.join(names):.200}. For anything else, give it controller=."
            )

    def _control(self, dt: float, x: Mapping[str, Any], ends: Array) -> Step:
        if self._controller is not None:
            step = self._controller(dt=dt, **x)
            return lambda setpoint, measurement: np.clip(step(setpoint, measurement), *ends)
        kp = np.where(np.asarray(x.get("kp", 0)) == 0, 1e-12, x.get("kp", 0))
        with np.errstate(divide="ignore"):
            ti, td = x.get("ti", kp / x.get("ki", 0.0)), x.get("td", x.get("kd", 0.0) / kp)
            return FilteredPID(kp, ti, td, dt=dt, smoothing=td / self._filter, bounds=tuple(ends))

    def _read(self, x: Point, given: Any) -> Log:
        raw = read_log(given, self._headers, COLUMNS)
        quiet = int(np.argmax(raw["setpoint"] != raw["setpoint"][0]))
        origin = raw["measurement"][: quiet or 1].mean()
        rest = self._rest_of(x, raw, quiet)
        log = thinned(raw, _KEPT_SAMPLES) | {"rest": np.array([rest]), "origin": np.array([origin])}
        require_motion(log)
        if not quiet and abs(_setpoint_change(log)[0]) < 0.2 * np.ptp(log["measurement"]):
            raise ValueError("The set point never leaves the measurement. Log a step of it.")
        if self._controller is None:
            _require_own_gains(self._control(raw["time"][1], x, self._ends), raw, self._ends)
        return log

    def _readings(self, x: Point, log: Log, earlier: Logged) -> dict[str, Reading]:
        origin = log["origin"]
        signals = (
            log["setpoint"] - origin,
            log["measurement"] - origin,
            log["output"] - log["rest"],
        )
        readings = _figures(log["time"][1], *signals)
        if earlier and not _is_same_test(log, earlier[0][1]):
            # The members say how the reference test would have gone, and the log how far they err.
            plant = fit_process([*(old for _, old in [earlier[0], *earlier[1:][-6:]]), log])
            point = {name: np.array([value]) for name, value in x.items()}
            own, stated = (self._figures_at(plant, it, point) for it in (log, earlier[0][1]))
            size, stated_size = (np.abs(_setpoint_change(it)).max() for it in (log, earlier[0][1]))
            scale = stated_size / size
            for name, value in readings.items():
                error = (value - np.median(own[name])) * (1 if name == "settling_time" else scale)
                readings[name] = np.maximum(np.median(stated[name]) + error, 0)
        return {name: Reading(float(value), float(value)) for name, value in readings.items()}

    def _rest_of(self, x: Point, log: Log, quiet: int) -> float:
        """Return the output before the step, or else what the first output has without its kick."""
        if self._rest is not None:
            return self._rest
        if quiet:
            return float(log["output"][:quiet].mean())
        if not self._ends[0] < log["output"][0] < self._ends[1]:
            raise ValueError("The log begins after the step, with a clipped output. Give rest=.")
        error = log["setpoint"][0] - log["measurement"][0]
        rest = log["output"][0] - self._control(log["time"][1], x, _UNBOUNDED)(error, np.zeros(()))
        return float(np.clip(rest, *self._ends))

    def _fit(self, logged: Logged) -> Members | None:
        if not logged:
            return None
        logs = [log for _, log in logged]
        plant, first, time = fit_process(logs), logs[0], logs[0]["time"]

        def at(points: Mapping[str, Array], names: Sequence[str]) -> dict[str, Array]:
            count, size = _count(points), _MOST_VALUES // (len(plant._process.gain) * len(time))
            blocks = [
                {k: v[row : row + size] for k, v in points.items()} for row in range(0, count, size)
            ]
            parts = [self._figures_at(plant, first, block) for block in blocks]
            for part, block in zip(parts, blocks, strict=True) if "ms" in names else ():
                part["ms"] = self._ms(plant, first, block)
            return {name: np.vstack([part[name] for part in parts]) for name in names}

        def responses() -> list[Response]:
            replays = [(log, plant._process.replayed(log, first) + log["origin"]) for log in logs]
            return [Response(log["time"], replay, log["measurement"]) for log, replay in replays]

        def predict(x: Point) -> Response:
            measured, _ = self._simulate(plant, first, {k: np.array([v]) for k, v in x.items()})
            return Response(time, measured[:, 0].T + first["origin"])

        return Members(at, plant._misfit, findings(plant), responses, predict)

    @np.errstate(all="ignore")
    def _simulate(
        self, plant: FittedPlant, log: Log, points: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Return the `t x n x m` measurements and outputs in a log's test, as changes from rest."""
        dt, setpoint, rest = log["time"][1], _setpoint_change(log), float(log["rest"][0])
        shape = (len(setpoint), _count(points), len(plant._process.gain))
        step = self._control(dt, {k: v[:, None] for k, v in points.items()}, self._ends - rest)
        # The sensor's noise and steps drive the output's travel.
        quantum = _resolution(log["measurement"])
        sd = math.sqrt(max(plant._noise_sd**2 - quantum**2 / 12, (quantum / 10) ** 2))
        rng = np.random.default_rng(0)
        noise = rng.normal(0, sd, (shape[0], shape[2]))
        noise += quantum * rng.uniform(-0.5, 0.5, shape[2])
        phase = log["measurement"][-1] - log["origin"][0]
        measured, outputs = np.empty(shape), np.empty(shape)

        def control(t: int, response: Array) -> Array:
            seen = response + noise[t]
            measured[t] = np.round((seen - phase) / quantum) * quantum + phase if quantum else seen
            outputs[t] = step(setpoint[t], measured[t])
            return outputs[t]

        plant._process.run_loop(dt, control, shape, rest - plant._rest)
        return measured, outputs

    def _figures_at(
        self, plant: FittedPlant, log: Log, points: Mapping[str, Array]
    ) -> dict[str, Array]:
        figures = _figures(
            log["time"][1], _setpoint_change(log), *self._simulate(plant, log, points)
        )
        return {name: np.nan_to_num(it, nan=1e30).clip(max=1e30) for name, it in figures.items()}

    @np.errstate(all="ignore")
    def _ms(self, plant: FittedPlant, log: Log, points: Mapping[str, Array]) -> Array:
        """Return the `n x m` peaks of `|1 / (1 + C G)|`, with `C` from its impulse response."""
        dt, count = log["time"][1], _count(points)
        step, size = self._control(dt, points, _UNBOUNDED), 1e-6 * np.ptp(log["measurement"])
        pulse = [step(0.0, np.full(count, -size * (t == 1))) for t in range(len(log["time"]))]
        shifts = np.exp(-1j * np.outer(np.arange(len(pulse) - 1), _ANGLES))
        controller = np.diff(pulse, axis=0).T @ shifts / (1 - shifts[1]) / size
        distance = 1 + controller[:, None] * plant._process.frequency_response(dt, _ANGLES)
        # Nyquist: the plant is stable, so the loop is if this curve does not wind around zero.
        turns = np.unwrap(np.angle(distance))
        is_stable = (np.abs(turns[..., -1]) < math.pi / 2) & (turns[..., 0] < math.pi / 4)
        peak = np.minimum(1 / np.abs(distance).min(axis=2), _UNSTABLE_MS)
        return np.where(is_stable, peak, _UNSTABLE_MS)


def _count(points: Mapping[str, Array]) -> int:
    return len(next(iter(points.values())))


def _setpoint_change(log: Log) -> Array:
    return log["setpoint"] - log["origin"]


def _is_same_test(log: Log, first: Log) -> bool:
    """Say whether two logs have the same steps, length, level and sampling, within 2 %."""
    ours, theirs = _setpoint_change(log), _setpoint_change(first)
    size = np.abs(theirs).max()
    steps = np.abs(np.interp(first["time"], log["time"], ours) - theirs).mean()
    is_alike = np.allclose(log["time"][[1, -1]], first["time"][[1, -1]], rtol=0.02)
    return bool(
        is_alike and steps < 0.02 * size and abs(log["origin"] - first["origin"]) < size / 10
    )


def _resolution(measurement: Array) -> float:
    """Return the step of a sensor that has few values, or 0."""
    gaps = np.diff(np.unique(measurement))
    is_stepped = 0 < len(gaps) < len(measurement) / 3 and np.median(gaps) < 1.2 * gaps.min()
    return float(np.median(gaps)) if is_stepped else 0.0


def _figures(dt: float, setpoint: Array, measured: Array, outputs: Array) -> dict[str, Array]:
    """Score `t` set points and `t x ...` measurements and outputs, all as changes from rest."""
    changes = np.diff(setpoint, prepend=0 if np.ptp(setpoint) == 0 else setpoint[0])
    last = int(np.flatnonzero(changes).max(initial=0))
    errors = np.abs(measured.T - setpoint).T
    is_out = errors[last:] > _SETTLED * abs(changes[last] or np.ptp(measured))
    beyond = measured[last:].max(axis=0) if changes[last] >= 0 else measured[last:].min(axis=0)
    return {
        "iae": dt * errors.sum(axis=0),
        "overshoot": np.maximum(math.copysign(1, changes[last]) * (beyond - setpoint[-1]), 0),
        "travel": np.abs(np.diff(outputs, axis=0)).sum(axis=0) + np.abs(outputs[0]),
        "settling_time": dt * (len(is_out) - is_out[::-1].argmax(axis=0)) * is_out.any(axis=0),
    }


def _require_own_gains(pid: Any, log: Log, ends: Array) -> None:
    """Raise unless the log's output is what a controller with these gains makes of its errors."""
    factors = _misfit_factors(pid, log, ends)
    if factors is None:
        return
    gain, integral = factors
    ratio = max(abs(integral), 1 / abs(integral or 1)) * (0.7 < gain < 1.4)
    pairs = combinations(COLUMNS[1:], 2)
    # To swap the set point and the measurement turns the sign too, but a set point has few values.
    if gain < 0 and len(np.unique(log["setpoint"])) < len(np.unique(log["measurement"])):
        cause = (
            "It acts with the opposite sign. If more output lowers the measurement, as in cooling, "
            "make kp negative, in the start and in its range."
        )
    elif any(_misfit_factors(pid, {**log, a: log[b], b: log[a]}, ends) is None for a, b in pairs):
        cause = "Two of its columns seem to be swapped."
    elif math.isnan(gain):
        cause = "Was the loop in manual, or is a column that of another loop?"
    elif 30 < ratio < 120:
        cause = "Its integral action is 60 times off: is one time in minutes, and one in seconds?"
    elif 500 < ratio < 2000:
        cause = "Its integral action is 1,000 times off: is the log's time in milliseconds?"
    elif 40_000 < ratio < 200_000:
        cause = "Is its time in days, as a spreadsheet counts? Format that column as a date."
    else:
        cause = (
            f"It has {gain:.2g} times the proportional action, and {integral:.2g} times the "
            "integral one. Is it another trial's file? If the controller has another form, give "
            "controller=."
        )
    raise ValueError(
        f"The log's output does not follow from these gains. {cause} Nothing was recorded."
    )


def _misfit_factors(pid: FilteredPID, log: Log, ends: Array) -> Array | None:
    """Return the factors on the P and the I term that explain a log; NaN if none do.

    `None` means that factors of 1 do, whatever the derivative's filter and the cure for windup.
    """
    from scipy.signal import lfilter

    error, output = log["setpoint"] - log["measurement"], log["output"]
    is_free = (ends[0] < output) & (output < ends[1])
    if is_free.sum() < 20:
        return None
    terms = [pid.kp * error, pid.ki * np.cumsum(error * is_free), np.cumsum(error * ~is_free)]
    change = log["measurement"] - log["measurement"][0]
    for lag in (1 / pid.follow - 1) * np.array([0, 1, 3, 10]):
        terms.append(lfilter([1, -1], [1, -lag / (1 + lag)], change))
    table = np.column_stack([output, *terms])[is_free]
    output, centred = np.hsplit(table - table.mean(axis=0), [1])
    factors, size = np.linalg.lstsq(centred, output, rcond=None)[0], np.linalg.norm(output)
    if not np.linalg.norm(centred @ factors - output) < 0.6 * size:
        return np.full(2, np.nan)
    differs = np.linalg.norm(centred[:, :2] @ (factors[:2] - 1)) > 0.15 * size
    return factors[:2, 0] if differs else None
