"""A family of plants with one input and one output, and its fit to logs.

The input passes a backlash, a rate limit and a curved gain. Then come a dead time, two lags, a
second-order pair and a zero. That is more than one log can settle, on purpose.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_number
from botorch_safeslope.control.learning.log import checked_columns, read_log, thinned
from botorch_safeslope.errors import warn
from botorch_safeslope.simulation.learner import Log

_FITTED_SAMPLES = 500
_RATE = 8  # Its place among the scores.
_POOR_FIT = 0.05


class Process(NamedTuple):
    """`c` plants: each field has `c` values, in the logs' units. Signals are changes from rest.

    Attributes:
        swing: The largest change of the output in the first log.
        curve: The gain grows as `exp(curve * asinh(input / swing))`.
        period: `tau` of the pair `1 / (1 + 2 damping tau s + tau^2 s^2)`.
        zero: `T` of `1 + T s`.
    """

    gain: Array
    lag: Array
    second_lag: Array
    period: Array
    damping: Array
    zero: Array
    dead_time: Array
    backlash: Array
    rate: Array
    curve: Array
    swing: Array

    @classmethod
    def at(cls, scores: Array, first: Log) -> Process:
        """Return the plants at `c x 10` standard normal scores. The first log gives the units."""
        length, dt, z = first["time"][-1], first["time"][1], scores.T
        output = first["output"] - first["rest"]
        measurement = first["measurement"] - first["measurement"][0]
        swing, rise = np.abs(output).max(), np.abs(measurement).max()
        sign = 1.0 if np.cumsum(output) @ measurement >= 0 else -1.0
        lag = length / 8 * np.exp(1.8 * z[1])
        return cls(
            # The response in the time of a test is what is known, so a long lag is an integrator.
            gain=sign * rise / swing * (1 + 4 * lag / length) * np.exp(z[0]),
            lag=lag,
            second_lag=length / 60 * np.exp(1.5 * z[2]),
            period=length / 120 * np.exp(1.5 * z[3]),
            damping=0.9 * np.exp(0.6 * z[4]),
            zero=length / 200 * np.sinh(z[5]),
            dead_time=length / 100 * np.exp(1.2 * z[6]),
            backlash=0.002 * swing * np.exp(1.5 * z[7]),
            # One log cannot tell a slow actuator from a lag, so some are far slower than asked.
            rate=0.5 * np.abs(np.diff(output, prepend=0)).max() / dt * np.exp(1.7 * z[_RATE]),
            curve=0.12 * z[9],
            swing=np.full(len(lag), swing),
        )

    def actuator(self, dt: float) -> Callable[[Array | float], Array]:
        """Return a function from each output in turn to the actuator's position."""
        position, most = 0.0 * self.gain, self.rate * dt

        def step(output: Array | float) -> Array:
            nonlocal position
            gap = output - position
            gap -= np.minimum(np.maximum(gap, -self.backlash), self.backlash)
            position = position + np.minimum(np.maximum(gap, -most), most)
            return position

        return step

    def curved(self, position: Array, level: float) -> Array:
        """Return the effect of positions, where rest is `level` above that of the first log."""
        here, rest = (
            it * np.exp(self.curve * np.arcsinh(it / self.swing))
            for it in (position + level, level)
        )
        return here - rest

    def sampled(self, dt: float) -> tuple[Array, Array, Array]:
        """Return the `3 x c` numerator, the `5 x c` denominator and the `c` whole delays."""
        tau, drag = (self.period / dt) ** 2, 2 * self.damping * self.period / dt
        a, b = self.lag / dt, self.second_lag / dt
        whole, part = np.divmod(0.5 + np.hypot(self.dead_time / dt, 0.5), 1)
        # Backward differences keep every plant stable.
        lags = _product([1 + a, -a], [1 + b, -b])
        bottom = _product(lags, [1 + drag + tau, -drag - 2 * tau, tau])
        top = self.gain * _product([1 - part, part], [1 + self.zero / dt, -self.zero / dt])
        return top / bottom[0], bottom / bottom[0], whole.clip(1, 1e6).astype(int)

    def open_loop(self, dt: float, output: Array, level: float = 0.0) -> Array:
        """Return the `c x t` responses to `t` outputs."""
        from scipy.signal import lfilter

        effect = self.curved(np.array(list(map(self.actuator(dt), output))), level).T
        responses = np.zeros(effect.shape)
        for response, values, top, bottom, delay in zip(
            responses, effect, *map(np.transpose, self.sampled(dt)), strict=True
        ):
            if delay < len(values):
                response[delay:] = lfilter(top, bottom, values[:-delay])
        return responses

    def replayed(self, log: Log, first: Log) -> Array:
        """Return the `c x t` responses to a log's outputs."""
        level = float(log["rest"][0] - first["rest"][0])
        return self.open_loop(log["time"][1], log["output"] - log["rest"], level)

    def run_loop(
        self, dt: float, control: Callable[[int, Array], Array], shape: Sequence[int], level: float
    ) -> None:
        """Run `t x n x c` loops. `control` maps a sample's number and responses to the outputs."""
        (top, bottom, delays), actuator = self.sampled(dt), self.actuator(dt)
        effects = np.zeros((shape[0] + 1, *shape[:0:-1]))
        state, members = np.zeros((len(bottom), *shape[1:])), np.arange(len(delays))
        top, bottom = top[:, None], bottom[1:, None]
        for t in range(shape[0]):
            late = effects[np.maximum(t - delays, -1), members].T  # The last row stays at zero.
            state[: len(top)] += top * late
            response = state[0].copy()
            state[:-1] = state[1:] - bottom * response
            effects[t] = self.curved(actuator(control(t, response)), level).T

    def frequency_response(self, dt: float, angles: Array) -> Array:
        """Return the `c x w` responses of the linear part at `w` angles a sample."""
        top, bottom, delays = self.sampled(dt)
        shifts = np.exp(-1j * np.outer(np.arange(5), angles))
        return top.T @ shifts[:3] / (bottom.T @ shifts) * np.exp(-1j * np.outer(delays, angles))


def _product(first: Sequence[Array] | Array, second: Sequence[Array]) -> Array:
    """Multiply `c` pairs of polynomials, whose coefficients lie along the first axis."""
    result = np.zeros((len(first) + len(second) - 1, len(first[0])))
    for power, term in enumerate(first):
        result[power : power + len(second)] += term * np.array(second)
    return result


@dataclass(frozen=True)
class FittedPlant:
    """Plants that all fit some logs. `fit_plant` makes it."""

    _process: Process
    _rest: float
    _noise_sd: float
    _misfit: float

    def simulate(self, time: ArrayLike, output: ArrayLike) -> Array:
        """Return `members x samples`: the measurement's change from rest.

        Args:
            time: Rising times, in the logs' unit. The plant rests until the first.
            output: The controller's output at those times, which holds until the next.
        """
        time, output = as_array(time, "time"), as_array(output, "output")
        rises = time.ndim == 1 and (np.diff(time) >= 0).all() and np.diff(time).any()
        if not rises or time.shape != output.shape:
            raise ValueError("time must rise, and output must have one value for each time.")
        even, dt = np.linspace(time[0], time[-1], len(time), retstep=True)
        held = output[np.searchsorted(time, even + dt / 2, side="right") - 1]
        responses = self._process.open_loop(float(dt), held - self._rest)
        return np.array([np.interp(time, even, response) for response in responses])

    def __str__(self) -> str:
        return "\n".join(
            f"{name}: {np.median(it):.3g} +- {it.std():.2g}" for name, it in findings(self).items()
        )


def fit_plant(
    logs: Any, *, columns: Mapping[str, str] | None = None, rest: float | None = None
) -> FittedPlant:
    """Fit 24 plants to one log of a loop, or to a list of logs. The loop may be open or closed.

    Args:
        logs: A CSV, TSV or xlsx file, a DataFrame or a dict of arrays, with the columns `time`,
            `measurement` and `output`. The plant must rest until the log begins.
        columns: Other headers for those columns, as in `{"measurement": "T1"}`.
        rest: The output before the log began. By default the log must begin with it.

    Returns:
        An object whose `simulate(time, output)` gives `members x samples`: the measurement's
        change from rest. Printing it gives the gain, the lag and the dead time.
    """
    headers, read = checked_columns(columns), []
    for given in logs if isinstance(logs, list | tuple) else [logs]:
        log = read_log(given, headers, ("time", "measurement", "output"))
        if rest is None and not np.ptp(log["output"]):
            raise ValueError("The output never changes. If it did just before the log, give rest=.")
        log["rest"] = log["output"][:1] if rest is None else np.array([as_number(rest, "rest")])
        require_motion(log)
        read.append(log)
    if not read:
        raise ValueError("logs is empty. Give at least one.")
    if (plant := fit_process(read))._misfit > _POOR_FIT:
        warn(
            f"The plants miss the log by {plant._misfit:.0%} of its range, beyond noise. It may "
            "hold large disturbances, or no clear test: log a step that begins at rest."
        )
    return plant


def require_motion(log: Log) -> None:
    """Raise unless the output moves, and the measurement by more than its noise."""
    measurement = log["measurement"]
    first, last = np.array_split(measurement, 10)[::9]
    # A loop that has gone unstable may swing as fast as noise does.
    is_noise = measurement.std() <= np.diff(measurement).std() and last.std() <= 3 * first.std()
    if is_noise or not (log["output"] != log["rest"]).any():
        raise ValueError(
            "Nothing moves in this log but noise. Was the loop in manual, or the step left out? "
            "Nothing was recorded."
        )


def fit_process(logs: Sequence[Log]) -> FittedPlant:
    """Return the members that fit even logs, each with its `rest`."""
    from botorch_safeslope.control.learning.fitting import fit_members, prior_scores

    short = [thinned(log, _FITTED_SAMPLES) for log in logs]

    def errors(scores: Array) -> list[Array]:
        process = Process.at(scores, short[0])
        return [process.replayed(log, logs[0]) - log["measurement"] for log in short]

    with np.errstate(all="ignore"):
        sizes = [np.ptp(log["measurement"]) for log in short]
        fit = fit_members(errors, prior_scores(10), sizes, kinked=[_RATE])
    return FittedPlant(
        Process.at(fit.scores, short[0]), float(logs[0]["rest"][0]), min(fit.noise_sds), fit.misfit
    )


def findings(plant: FittedPlant) -> dict[str, Array]:
    """Return the members' gain, their longest lag, and all that delays them beside it."""
    it = plant._process
    lags = np.array([it.lag, it.second_lag, 2 * it.damping * it.period])
    rest = lags.sum(axis=0) - lags.max(axis=0) - it.zero
    return {"gain": it.gain, "lag": lags.max(axis=0), "dead time": it.dead_time + rest}
