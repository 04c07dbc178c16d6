"""Random step tests of a PID loop, and their true readings. Nothing here uses the package."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]

OUTPUT = (0.0, 100.0)
# Samples are rounded at the source, so that writing them to a file loses nothing.
DECIMALS = 4
_BAND = 0.05
_DERIVATIVE_FILTER = 5
_MOST_ADDED_SAMPLES = 25_000


class Move(NamedTuple):
    """The set point goes from `before` to `after`, and owns the samples `begin` to `stop - 1`."""

    begin: int
    stop: int
    before: float
    after: float


class Samples(NamedTuple):
    """A test's signals, one value a sample."""

    setpoint: Array
    measurement: Array
    output: Array


@dataclass(frozen=True)
class StepTest:
    """A plant of two lags and a delay, its controller, and a test. Times count in samples.

    Attributes:
        dt: The seconds in a sample.
        level: The measurement at rest, where the output is `rest`.
        step: The size of the first move.
        trim: The part of the set point that is too small to be a move.
        noise: The sensor's error at each sample, whose sd is `sd`.
    """

    dt: float
    gain: float
    lags: tuple[float, float]
    delay: int
    kp: float
    ti: float
    td: float
    level: float
    rest: float
    step: float
    moves: list[Move]
    setpoint: Array
    trim: Array
    sd: float
    noise: Array

    @property
    def gains(self) -> dict[str, float]:
        """The controller's settings, with times in seconds."""
        gains = {"kp": self.kp, "ti": self.ti * self.dt}
        if self.td:
            gains["td"] = self.td * self.dt
        return gains

    def untrimmed(self, samples: Samples) -> Samples:
        """Return samples whose errors are the same, and whose set point has no trim."""
        trim = self.trim[: len(samples.setpoint)]
        return Samples(samples.setpoint - trim, samples.measurement - trim, samples.output)

    def run(self, sensor: tuple[float, float] = (-math.inf, math.inf)) -> Samples:
        """Return the samples. The controller sees the measurement clipped to `sensor`."""
        shares = [-math.expm1(-1 / lag) for lag in self.lags]
        smoothing = self.td / _DERIVATIVE_FILTER
        waiting = deque([0.0] * self.delay)
        inner = outer = integral = 0.0
        filtered = self.level + float(self.noise[0])
        measurements = []
        outputs = []
        for target, noise in zip(self.setpoint.tolist(), self.noise.tolist(), strict=True):
            measurements.append(round(self.level + outer + noise, DECIMALS))
            seen = min(max(measurements[-1], sensor[0]), sensor[1])
            slope = (seen - filtered) / (smoothing + 1)
            filtered += slope
            wanted = self.rest + self.kp * (target - seen + integral - self.td * slope)
            output = min(max(wanted, OUTPUT[0]), OUTPUT[1])
            if output == wanted:
                integral += (target - seen) / self.ti
            outputs.append(round(output, DECIMALS))
            waiting.append(output - self.rest)
            outer += shares[1] * (inner - outer)
            inner += shares[0] * (self.gain * waiting.popleft() - inner)
        return Samples(self.setpoint, np.array(measurements), np.array(outputs))


def overshoots(measurement: Array, move: Move) -> Array:
    """Return how far each sample of a move lies beyond its end."""
    return np.sign(move.after - move.before) * (measurement[move.begin : move.stop] - move.after)


def settling_samples(measurement: Array, move: Move, widening: float = 0.0) -> int:
    """Return the samples until the measurement stays in the band; all, if it never does."""
    band = _BAND * abs(move.after - move.before) + widening
    outside = np.flatnonzero(np.abs(overshoots(measurement, move)) > band)
    return int(outside.max(initial=-1)) + 1


def readings(samples: Samples, moves: list[Move], dt: float) -> dict[str, float]:
    """Return the outputs of a test, by their definitions."""
    measurement = samples.measurement
    return {
        "iae": dt * float(np.abs(samples.setpoint - measurement).sum()),
        "overshoot": max(float(overshoots(measurement, move).max(initial=0)) for move in moves),
        "travel": float(np.abs(np.diff(samples.output)).sum()),
        "settling_time": dt * max(settling_samples(measurement, move) for move in moves),
    }


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_test(rng: Generator, features: Collection[str]) -> StepTest:
    """Draw a loop, from sluggish to ringing, and a test that has the named features."""
    slow = rng.uniform(20, 70)
    lags = (slow, slow * log_uniform(rng, 0.05, 0.5))
    delay = int(rng.integers(1, 9))
    gain = log_uniform(rng, 0.1, 5) * float(rng.choice([1, -1], p=[0.85, 0.15]))
    ti = sum(lags) * log_uniform(rng, 0.25, 1.5)
    td = lags[1] * rng.uniform(0.2, 1) if rng.random() < 0.4 else 0.0
    # A sensor's range hides something only if the loop overshoots.
    least_share = 0.25 if "sensor range" in features else 0.04
    kp = log_uniform(rng, least_share, 0.7) * _ultimate_gain(lags, delay, ti, td) / gain
    level = float(rng.choice([0, 21, 65, 312, 1007]))
    step = round(abs(gain) * rng.uniform(6, 20), 2)
    hold = int(rng.uniform(4, 8) * (sum(lags) + delay))
    moves = _draw_moves(rng, features, level, step, hold)
    setpoint = _draw_setpoint(rng, features, moves, hold)
    trim = np.zeros(len(setpoint))
    if "trim" in features:
        at = moves[-1].begin + int(hold * rng.uniform(0.4, 0.8))
        share = rng.uniform(0.003, 0.019) * rng.choice([1, -1], p=[0.7, 0.3])
        trim[at:] = round(share * (moves[-1].after - moves[-1].before), DECIMALS)
    if "back in last row" in features:
        trim = np.append(trim, 0)
        moves.append(Move(len(setpoint), len(setpoint) + 1, moves[-1].after, moves[-1].before))
        setpoint = np.append(setpoint, moves[-1].after)
    periods = [0.1, 0.2, 0.25, 0.5, 1.5] if "coarse stamps" in features else [0.1, 0.5, 1, 2, 3, 10]
    sd = step * log_uniform(rng, 0.0003, 0.004)
    return StepTest(
        dt=float(rng.choice(periods)),
        gain=gain,
        lags=lags,
        delay=delay,
        kp=kp,
        ti=ti,
        td=td,
        level=level,
        rest=float(rng.integers(35, 66)),
        step=step,
        moves=moves,
        setpoint=setpoint + trim,
        trim=trim,
        sd=sd,
        noise=rng.normal(0, sd, len(setpoint)),
    )


def _ultimate_gain(lags: tuple[float, float], delay: int, ti: float, td: float) -> float:
    """Return the product of `kp` and the plant's gain at which the loop turns unstable."""
    z = np.exp(1j * np.geomspace(1e-3, 3, 300))
    smoothing = td / _DERIVATIVE_FILTER
    loop = 1 + 1 / (ti * (z - 1)) + td * (z - 1) / ((smoothing + 1) * z - smoothing)
    for pole in np.exp(-1 / np.array(lags)):
        loop *= (1 - pole) / (z - pole)
    loop /= z**delay
    crossing = np.argmax(np.unwrap(np.angle(loop)) < -np.pi)
    return float(1 / abs(loop[crossing]))


def _draw_moves(
    rng: Generator, features: Collection[str], level: float, step: float, hold: int
) -> list[Move]:
    heights = [1.0]
    if "several steps" in features:
        for _ in range(rng.integers(1, 4)):
            others = [height for height in (-1, -0.5, 0, 0.5, 1, 1.5) if height != heights[-1]]
            heights.append(float(rng.choice(others)))
    direction = float(rng.choice([1, -1], p=[0.7, 0.3]))
    begin = int(rng.integers(12, 40))
    tail = 0
    if "runs long" in features:
        added = min(int(hold * log_uniform(rng, 3, 100)), _MOST_ADDED_SAMPLES)
        early = int(added * rng.choice([0, 0, 0.5, 1]))
        begin += early
        tail = added - early
    moves = []
    before = level
    for height in heights:
        after = round(level + direction * height * step, DECIMALS)
        moves.append(Move(begin, begin + hold, before, after))
        begin += hold
        before = after
    moves[-1] = moves[-1]._replace(stop=begin + tail)
    return moves


def _draw_setpoint(
    rng: Generator, features: Collection[str], moves: list[Move], hold: int
) -> Array:
    setpoint = np.full(moves[-1].stop, moves[0].before)
    duration = hold * rng.uniform(0.04, 0.3)
    for move in moves:
        elapsed = np.arange(1, move.stop - move.begin + 1)
        share = np.ones(len(elapsed))
        if "ramp" in features:
            share = np.minimum(elapsed / duration, 1)
        if "filtered step" in features:
            share = -np.expm1(-5 * elapsed / duration)
        setpoint[move.begin : move.stop] = move.before + share * (move.after - move.before)
    return setpoint.round(DECIMALS)
