"""What a journal keeps of a loop's log, and the test that it describes.

docs/journal.md lists the arrays. A log from release 0.3 has the four signals alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.measuring import Measured, ends_with_short_move, measure
from botorch_safeslope.control.learning.moves import moves_of
from botorch_safeslope.control.learning.signals import (
    Signal,
    Signals,
    noise_of,
    quantum_of,
    sd_of_rounding,
)
from botorch_safeslope.simulation.learner import Log

KEPT_SAMPLES = 1_000
_LEAST_REST = 0.05  # The share of a log that shows a rest, even if no step ends it.
_FIRST_SPEED = 0.75  # As a share of the mean speed. A steady acceleration gives 0.
_ACTIVE = 0.03  # A signal is in motion while it is this share of its range from where it ends.
_ALIKE = 0.02  # Tests that differ by less than this share are the same.


def kept_log(signals: Signals, measured: Measured, is_believed: Array) -> dict[str, Array]:
    """Return the means of up to 1,000 even blocks of samples, from the part in which it moves."""
    count = len(signals.time)
    dt = signals.time[-1] / (count - 1)
    sample_starts = dt * (np.arange(count) - 0.5)
    rows = signals.time.searchsorted(sample_starts).clip(0, count - 1)
    rows = rows[_active_part(signals)]
    stride = math.ceil(len(rows) / KEPT_SAMPLES)
    blocks = len(rows) // stride
    rows = rows[: blocks * stride].reshape(blocks, stride)
    log = {
        "time": dt * stride * np.arange(len(rows)),
        "setpoint": signals.setpoint[rows].mean(axis=1),
        "measurement": signals.measurement.values[rows].mean(axis=1),
        "output": signals.output.values[rows].mean(axis=1),
        "figures": np.concatenate(measured),
        "whole": np.array([dt * count, dt, signals.noise_sd, signals.quantum]),
    }
    is_seen = (is_believed & signals.output.is_seen)[rows].mean(axis=1) > 0.5
    return log if is_seen.all() else log | {"seen": is_seen.astype(float)}


def _active_part(signals: Signals) -> slice:
    """Return all samples, unless the test takes a small part of a log that is too long to keep."""
    count = len(signals.time)
    if count <= KEPT_SAMPLES:
        return slice(None)
    measurement = signals.measurement.values
    origin = measurement[0]
    moves = moves_of(signals.setpoint - origin, measurement - origin, signals.noise_sd)
    if ends_with_short_move(moves):
        count = int(moves["first"][-1])
    is_off_start = np.zeros(count, dtype=bool)
    is_off_end = np.zeros(count, dtype=bool)
    for values, noise in (signals.setpoint[:count], 0), (measurement[:count], signals.noise_sd):
        band = max(_ACTIVE * np.ptp(values), 6 * noise, 1.5 * signals.quantum)
        is_off_start |= np.abs(values - np.median(values[:5])) > band
        is_off_end |= np.abs(values - np.median(values[-5:])) > band
    if not is_off_start.any() or not is_off_end.any():
        return slice(None)
    first = int(np.flatnonzero(is_off_start)[0])
    last = int(np.flatnonzero(is_off_end)[-1])
    length = max(last + 1 - first, KEPT_SAMPLES // 10)
    # Keep some rest before the motion, and more of its end.
    start = max(first - length // 2, 0)
    stop = min(first + 3 * length, count)
    return slice(start, stop) if stop - start < count / 2 else slice(None)


@dataclass(frozen=True, eq=False)
class Test:
    """A kept log in `t` even samples. The set point and the measurement count from `origin`.

    Attributes:
        last_seen: For each sample, the newest row up to it that was really logged.
        noise_sd: Of one of the logger's measurements, and `quantum` is their step or 0.
        duration: Of the whole log, of which this may be a part.
        rest: The output before the log, or a guess of it.
        is_rest_known: It was logged or given.
        begins_at_rest: Nothing shows that the plant was in motion when the log began.
        load: The time and the size of a step at the plant's input, if one was found.
    """

    __test__ = False  # For pytest, which goes by the name.

    dt: float
    origin: float
    setpoint: Array
    measurement: Array
    output: Array
    last_seen: Array
    noise_sd: float
    quantum: float
    duration: float
    rest: float
    is_rest_known: bool
    begins_at_rest: bool
    load: Array | None = None

    @classmethod
    def of(cls, log: Log, rest: float | None, guess: float | None = None) -> Test:
        """Return a kept log's test. Rows at rest before the step outrank the user's `rest`.

        `guess` stands in for it where it is neither logged nor given; by default the first output.
        """
        time = log["time"]
        measurement = log["measurement"]
        output = log["output"]
        if "whole" in log:
            whole = log["whole"].tolist()
        else:
            whole = [len(time) * time[1], time[1], noise_of(measurement), quantum_of(measurement)]
        duration, _, noise_sd, quantum = map(float, whole)

        is_closed = _is_closed_loop(log)
        quiet = _rows_before_change(log["setpoint"] if is_closed else output)
        band = max(6 * noise_sd + 1.5 * quantum, 0.01 * np.ptp(measurement))
        is_still = quiet < 2 or np.ptp(measurement[:quiet]) <= band
        has_rested = is_still and _is_rest(log, quiet, band)
        origin = float(measurement[:quiet].mean() if has_rested else measurement[0])
        is_known = has_rested or rest is not None
        if has_rested:
            rest = float(output[:quiet].mean())
        elif rest is None:
            rest = float(output[0]) if guess is None else guess
        seen = np.flatnonzero(log.get("seen", np.ones(len(time))))
        seen_so_far = seen.searchsorted(np.arange(len(time)), side="right")
        last_seen = seen[(seen_so_far - 1).clip(min=0)]
        test = cls(
            dt=float(time[1]),
            origin=origin,
            setpoint=log["setpoint"] - origin,
            measurement=measurement - origin,
            output=np.array(output),
            last_seen=last_seen,
            noise_sd=noise_sd,
            quantum=quantum,
            duration=duration,
            rest=rest,
            is_rest_known=is_known,
            begins_at_rest=bool(is_still),
            load=log.get("load"),
        )
        if not is_closed and not is_still and gathers_speed(test):
            return replace(test, begins_at_rest=True)  # It begins with the step.
        return test

    @cached_property
    def time(self) -> Array:
        """The `t` times."""
        return self.dt * np.arange(len(self.output))

    @cached_property
    def moves(self) -> Array:
        """The records of the set point's `Moves`."""
        return moves_of(self.setpoint, self.measurement, self.noise_sd)

    @cached_property
    def counts(self) -> Array:
        """How many samples each stands for. The last quarter stands for what was not kept too."""
        counts = np.ones(len(self.output))
        quarter = len(counts) // 4
        missing = self.duration / self.dt - len(counts)
        if missing > 1:
            counts[-quarter:] += missing / quarter
        return counts

    @property
    def is_seen(self) -> Array:
        """Whether each sample was really logged."""
        return self.last_seen == np.arange(len(self.last_seen))

    def is_free(self, ends: Array) -> Array:
        """Say at which samples the output lies strictly between its least and greatest value."""
        return (ends[0] < self.output) & (self.output < ends[1])

    def way_from_rest(self, first_outputs: Array) -> Array:
        """Return the travel before some first outputs: none, if a log has rows before its step.

        One such row is not enough, since a ramp may have begun in it.
        """
        if len(self.moves) and self.moves["first"][0] > 1:
            return np.zeros_like(first_outputs)
        return np.abs(first_outputs - self.rest)

    def thinned(self, most: int) -> Test:
        """Return at most that many samples. The output is its mean until the next sample."""
        stride = math.ceil(len(self.output) / most)
        rows = np.arange(0, len(self.output), stride)
        lengths = np.diff(rows, append=len(self.output))
        return replace(
            self,
            dt=stride * self.dt,
            setpoint=self.setpoint[rows],
            measurement=self.measurement[self.last_seen[rows]],
            output=np.add.reduceat(self.output, rows) / lengths,
            last_seen=self.last_seen[rows] // stride,
        )

    def longer(self, factor: int) -> Test:
        """Return the test with its last set point held, until it is so many times as long.

        A set point that was put back in the last rows is not held, but the one before it.
        """
        if factor == 1:
            return self
        more = (0, (factor - 1) * len(self.output))
        setpoint = np.pad(self.setpoint, more, mode="edge")
        if ends_with_short_move(self.moves):
            first = int(self.moves["first"][-1])
            setpoint[first:] = setpoint[first - 1]
        return replace(self, setpoint=setpoint, output=np.pad(self.output, more, mode="edge"))

    def is_like(self, other: Test) -> bool:
        """Say whether two tests have the same steps, length, level and sampling, within 2 %."""
        size = np.abs(other.setpoint).max()
        if self.begins_at_rest and other.begins_at_rest:  # Then only the changes count.
            setpoint = self.setpoint
            is_near = abs(self.origin - other.origin) < size / 10
        else:
            setpoint = self.setpoint + self.origin - other.origin
            is_near = True
        differences = np.interp(other.time, self.time, setpoint) - other.setpoint
        has_same_steps = np.abs(differences).mean() < _ALIKE * size
        has_same_samples = np.allclose(
            [self.dt, self.duration], [other.dt, other.duration], rtol=_ALIKE, atol=0
        )
        return bool(is_near and has_same_steps and has_same_samples)


def gathers_speed(test: Test, size: float | None = None) -> bool:
    """Say whether a rise by `size` begins clearly slower than it covers its first quarter.

    That of a plant which was already in motion does not. Noise counts against it. By default the
    rise ends at the farthest measurement.
    """
    if size is None:
        size = float(test.measurement[np.abs(test.measurement).argmax()])
    shares = test.measurement / size
    count = max(int(np.argmax(shares >= 0.25)) + 1, 4)
    # A parabola over a time from 0 to 1.
    weights = np.linalg.pinv(np.vander(np.linspace(0, 1, count), 3))
    bend, speed, _ = weights @ shares[:count]
    noise_sd = max(test.noise_sd, sd_of_rounding(test.quantum))
    speed_sd = np.linalg.norm(weights[1]) * noise_sd / abs(size)
    mean_speed = speed + bend
    return bool(speed + 2 * speed_sd < _FIRST_SPEED * mean_speed)


def measured_in(log: Log) -> Measured:
    """Return what was measured on all rows; for a log from release 0.3, on the kept ones."""
    if "figures" in log:
        return Measured(*np.split(log["figures"], [4, 8, 12]))
    everywhere = np.ones(len(log["time"]), dtype=bool)
    measurement = Signal(log["measurement"], everywhere)
    output = Signal(log["output"], everywhere)
    noise_sd = noise_of(measurement.values)
    quantum = quantum_of(measurement.values)
    signals = Signals(log["time"], log["setpoint"], measurement, output, noise_sd, quantum)
    measured, _ = measure(signals)
    return measured


def _is_closed_loop(log: Log) -> bool:
    """In open loop, the first measurement was kept as the set point."""
    setpoint = log["setpoint"]
    return bool(np.ptp(setpoint) > 0 or setpoint[0] != log["measurement"][0])


def _is_rest(log: Log, quiet: int, band: float) -> bool:
    """Say whether `quiet` first rows, whose measurements stay within `band`, show a rest."""
    if not quiet:
        return False
    if _is_closed_loop(log):
        # One row cannot show stillness, but it can show that the step is yet to come.
        first_error = log["setpoint"][0] - log["measurement"][0]
        return quiet > 1 or abs(first_error) <= band
    output = log["output"]
    if quiet >= _LEAST_REST * len(output):
        return True
    # A dead time also keeps a few rows still. They show a rest only if a step ends them.
    jump = abs(output[quiet] - output[quiet - 1])
    return bool(jump > 0.2 * np.ptp(output))


def _rows_before_change(values: Array) -> int:
    """Return how many rows pass before a signal first moves; 0 if it never does."""
    has_left = np.abs(values - values[0]) > 0.02 * np.ptp(values)
    return int(has_left.argmax())
