"""A family of plants with one input and one output, and its fit to logs.

The input passes a backlash, a rate limit and a curved gain. Then come a dead time, two lags, a
second-order pair and a zero. That is more than one log can settle, on purpose. A flexible mode,
as of a shaft, is added where the logs show one.

A member's *scores* are standard normal before any log. The first `PLANT_SCORES` give its plant.
Further ones give what it met in each log: an earlier input from which it has not yet recovered,
an error in a `rest` that had to be guessed, and a load step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.fitting import (
    Fit,
    best_fit,
    fit_members,
    prior_scores,
    scattered_starts,
)
from botorch_safeslope.control.learning.kept import Test

PLANT_SCORES = 10
_FITTED_SAMPLES = 500
_RATE = 8  # Its place among the scores.
_AGE = 0.1  # An earlier input ended this share of a log before its start.
# The usual size of an unseen input, as a share of the swing. Its tails reach far further.
_UNLIKELY, _LIKELY = 0.002, 0.03
_GAIN_DRIFT = 0.01  # No rig repeats its gain better, however clean its logs are.
REFUTING_MISFIT = 0.1  # As `Members.misfit`.
_SEARCHED_MISFIT = 0.003  # Logs with a smaller one are not searched for a load or a mode.
_LEAST_LOAD = 0.01  # As a share of the output's range. A smaller one only patches the fit.
_LOAD_TIME_SD = 0.05  # As a share of the log.
_BETTER = 0.4  # A load or a mode must cut the misfit to this share.
_MODE_SCORES = 3
_MODE_SD = 0.3  # Of the log of its frequency.


class Process(NamedTuple):
    """`c` plants: each field has `c` values, in the logs' units. Signals are changes from rest.

    Attributes:
        swing: The largest change of the output in the first log.
        curve: The gain grows about as `exp(curve * asinh(input / swing))`.
        period: `tau` of the pair `1 / (1 + 2 damping tau s + tau^2 s^2)`.
        zero: `T` of `1 + T s`.
        mode_strength: `a` of a flexible mode `1 + a s^2 / (s^2 + 2 mode_damping w s + w^2)`.
        mode_frequency: Its `w`, in radians for each unit of time. It is inf without a mode.
        rest: The output from which the curve counts.
    """

    gain: Array
    lag: Array
    second_lag: Array
    period: Array
    damping: Array
    zero: Array
    mode_strength: Array
    mode_frequency: Array
    mode_damping: Array
    dead_time: Array
    backlash: Array
    rate: Array
    curve: Array
    swing: Array
    rest: Array

    def linear(self, level: float) -> Process:
        """Return the plants for small changes around an output, with the curve's slope there."""
        share = (level - self.rest) / self.swing
        bend = self.curve * share / (4 + 0.88 * np.abs(share))
        slope = (1 + bend) ** 3 * (1 + bend + 4 * bend / (1 + 0.22 * np.abs(share)))
        none = np.zeros(len(slope))
        return self._replace(gain=self.gain * slope, curve=none, backlash=none, rate=none + np.inf)

    def polynomials(self, dt: float) -> tuple[Array, Array, Array]:
        """Return the `5 x c` numerator, the `7 x c` denominator and the `c` whole delays."""
        tau = (self.period / dt) ** 2
        drag = 2 * self.damping * self.period / dt
        first = self.lag / dt
        second = self.second_lag / dt
        whole, part = np.divmod(0.5 + np.hypot(self.dead_time / dt, 0.5), 1)
        # Backward differences keep every plant stable.
        lags = _product([1 + first, -first], [1 + second, -second])
        bottom = _product(lags, [1 + drag + tau, -drag - 2 * tau, tau])
        top = self.gain * _product([1 - part, part], [1 + self.zero / dt, -self.zero / dt])
        mode_top, mode_bottom = self._mode(dt)
        top = _product(top, mode_top)
        bottom = _product(bottom, mode_bottom)
        return top / bottom[0], bottom / bottom[0], whole.clip(1, 1e6)

    def _mode(self, dt: float) -> tuple[list[Array], list[Array]]:
        """Return the mode's polynomials. Backward differences would damp it, so its poles match."""
        angle = self.mode_frequency * dt
        radius = np.exp(-self.mode_damping * angle)
        bottom = [np.ones(len(angle)), -2 * radius * np.cos(angle.clip(max=math.pi)), radius**2]
        weight = self.mode_strength * (bottom[0] - bottom[1] + bottom[2]) / 4
        return [bottom[0] + weight, bottom[1] - 2 * weight, bottom[2] + weight], bottom

    def sampled(self, dt: float, rest: Any, upset: Upset) -> Array:
        """Return the records that the compiled loops take, for a test that begins at `rest`."""
        top, bottom, delay = self.polynomials(dt)
        actuator = self.backlash, self.rate * dt, self.curve, self.swing, rest, rest - self.rest
        inputs = (
            upset.earlier,
            np.ceil(upset.age / dt),
            upset.offset,
            upset.load,
            upset.load_at / dt,
        )
        return compiled.records(Sampled._make([*top, *bottom[1:], delay, *actuator, *inputs]))

    def frequency_response(self, dt: float, angles: Array) -> Array:
        """Return the `c x w` responses of the linear part at `w` angles a sample."""
        top, bottom, delays = self.polynomials(dt)
        shifts = np.exp(-1j * np.outer(np.arange(len(bottom)), angles))
        undelayed = top.T @ shifts[: len(top)] / (bottom.T @ shifts)
        return undelayed * np.exp(-1j * np.outer(delays, angles))


class Upset(NamedTuple):
    """The steps at a plant's input that no log holds. Each is a number, or one for each plant.

    Attributes:
        earlier: One that came `age` before the log.
        offset: One at its start.
        load: One at the time `load_at`.
    """

    earlier: Any = 0.0
    age: Any = 0.0
    offset: Any = 0.0
    load: Any = 0.0
    load_at: Any = 0.0


class Sampled(NamedTuple):
    """A `Process` and an `Upset` at one sample time. Times are in samples.

    Attributes:
        stride: The most that the actuator moves in a sample.
        level: How far this test's `rest` lies above that of the curve.
    """

    top0: Any
    top1: Any
    top2: Any
    top3: Any
    top4: Any
    bottom1: Any
    bottom2: Any
    bottom3: Any
    bottom4: Any
    bottom5: Any
    bottom6: Any
    delay: Any
    backlash: Any
    stride: Any
    curve: Any
    swing: Any
    rest: Any
    level: Any
    earlier: Any
    age: Any
    offset: Any
    load: Any
    load_at: Any


class Family:
    """Maps scores to plants, and to their upsets in some tests. The first test gives the units.

    With a `mode`, the plants resonate near that frequency, and three more scores come last.
    """

    def __init__(self, tests: Sequence[Test], mode: float | None = None) -> None:
        self._mode = mode
        self.tests = [test.thinned(_FITTED_SAMPLES) for test in tests]
        self.sizes = [float(np.ptp(test.measurement)) for test in self.tests]
        self.kept_dt = tests[0].dt
        self._first = first = self.tests[0]
        self._swing = float(np.abs(first.output - first.rest).max())
        self._sign = _sign_of_gain(first)
        counts = [1 + (not it.is_rest_known) + 2 * (it.load is not None) for it in self.tests]
        self._columns = PLANT_SCORES + np.cumsum([0, *counts])
        self.dim = int(self._columns[-1]) + (0 if mode is None else _MODE_SCORES)

    def plants(self, scores: Array) -> Process:
        """Return the plants at `c x dim` scores."""
        first = self._first
        length = first.time[-1]
        z = scores.T
        lag = length / 8 * np.exp(1.8 * z[1])
        speed = np.abs(np.diff(first.output, prepend=first.rest)).max() / first.dt
        # The response in the time of a test is what is known, so a long lag is an integrator.
        gain = self._sign * np.abs(first.measurement).max() / self._swing * (1 + 4 * lag / length)
        strength = np.zeros(len(lag))
        frequency = np.full(len(lag), np.inf)
        if self._mode is not None:
            strength = 0.5 * z[-3]
            frequency = self._mode * np.exp(_MODE_SD * z[-1])
        return Process(
            gain=gain * np.exp(z[0]),
            lag=lag,
            second_lag=length / 60 * np.exp(1.5 * z[2]),
            period=length / 120 * np.exp(1.5 * z[3]),
            damping=0.9 * np.exp(0.6 * z[4]),
            zero=length / 200 * np.sinh(z[5]),
            mode_strength=strength,
            mode_frequency=frequency,
            mode_damping=0.06 * np.exp(0.7 * z[-2]),
            dead_time=length / 100 * np.exp(1.2 * z[6]),
            backlash=0.002 * self._swing * np.exp(1.5 * z[7]),
            # One log cannot tell a slow actuator from a lag, so some are far slower than asked.
            rate=0.5 * speed * np.exp(1.7 * z[_RATE]),
            curve=0.12 * z[9],
            swing=np.full(len(lag), self._swing),
            rest=np.full(len(lag), first.rest),
        )

    def upset(self, scores: Array, number: int) -> Upset:
        """Return what the plants at `c x dim` scores met in the test of this number."""
        test = self.tests[number]
        length = test.time[-1]
        z = list(scores.T[self._columns[number] : self._columns[number + 1]])
        usual = _UNLIKELY if test.begins_at_rest else _LIKELY
        upset = Upset(earlier=usual * self._swing * np.sinh(1.6 * z.pop(0)), age=_AGE * length)
        if not test.is_rest_known:
            upset = upset._replace(offset=_LIKELY * self._swing * np.sinh(1.6 * z.pop(0)))
        if test.load is not None:
            time, size = test.load
            load = size + 0.3 * self._swing * z.pop(0)
            upset = upset._replace(load=load, load_at=time + _LOAD_TIME_SD * length * z.pop(0))
        return upset

    def replayed(self, scores: Array, number: int) -> Array:
        """Return the `c x t` responses to the outputs of the test of this number."""
        test = self.tests[number]
        plants = self.plants(scores).sampled(test.dt, test.rest, self.upset(scores, number))
        return compiled.open_loops(plants, test.output)

    def errors(self, scores: Array) -> list[Array]:
        """Return each test's `c x t` errors. In a gap the last one stands."""
        return [
            (self.replayed(scores, number) - test.measurement)[:, test.last_seen]
            for number, test in enumerate(self.tests)
        ]


@dataclass(frozen=True)
class FittedProcess:
    """The `m x dim` scores of members that fit some tests.

    Attributes:
        misfit: As `Members.misfit`.
    """

    family: Family
    scores: Array
    misfit: float

    @property
    def plants(self) -> Process:
        """The `m` plants, as they may be in the next test."""
        plants = self.family.plants(self.scores)
        drift = np.exp(_GAIN_DRIFT * prior_scores(self.family.dim + 1)[:, -1])
        return plants._replace(gain=plants.gain * drift)

    @property
    def level(self) -> float:
        """The output at the end of the first test, around which the loop will work."""
        output = self.family.tests[0].output
        return float(output[-len(output) // 5 :].mean())

    @property
    def refutation(self) -> str:
        """As `Members.refutation`."""
        if self.misfit <= REFUTING_MISFIT:
            return ""
        return (
            f"The best plant misses the logs by {self.misfit:.0%} of their range, beyond noise. "
            "The loop may stick or be disturbed, or the logs hold no clear test. Log a larger "
            "step, from rest."
        )

    def findings(self) -> dict[str, Array]:
        """Return the members' gain, their longest lag, and all that delays them beside it."""
        it = self.plants
        lags = [it.lag, it.second_lag, 2 * it.damping * it.period]
        shortest, middle, longest = np.sort(lags, axis=0)
        # A zero cancels at most one lag.
        dead_time = it.dead_time + shortest + (middle - it.zero).clip(0)
        # The logs show best how far the measurement goes in all, and so the mean slope.
        gain = it.linear((self.level + it.rest[0]) / 2).gain
        return {"gain": gain, "lag": longest, "dead time": dead_time}


@np.errstate(all="ignore")
def fit_process(tests: Sequence[Test], caution: float = 1.0) -> FittedProcess:
    """Return members that fit the tests. `caution` is a factor on the noise that they allow for."""
    family = Family(tests)
    starts = scattered_starts(prior_scores(family.dim), [_RATE])
    best = best_fit(family.errors, starts, family.sizes)
    if best.misfit > _SEARCHED_MISFIT:
        flexible, with_mode = _fit_with_mode(tests, best)
        if with_mode.misfit < _BETTER * best.misfit:
            family = flexible
            best = with_mode
    draws = prior_scores(family.dim)
    fit = fit_members(family.errors, best, draws, kinked=[_RATE], caution=caution)
    return FittedProcess(family, fit.scores, fit.misfit)


def _fit_with_mode(tests: Sequence[Test], rigid: Fit) -> tuple[Family, Fit]:
    """Add the flexible mode that explains most. No slope leads to its frequency from afar."""
    family = Family(tests, mode=0.4 / tests[0].thinned(_FITTED_SAMPLES).dt)
    frequencies = np.linspace(-6, 6, 12)
    starts = np.zeros((len(frequencies), family.dim))
    starts[:, :-_MODE_SCORES] = rigid.scores
    starts[:, -3] = 0.1
    starts[:, -1] = frequencies
    found = best_fit(family.errors, starts, family.sizes, discrete=[family.dim - 1])
    family = Family(tests, mode=float(family.plants(found.scores).mode_frequency[0]))
    starts = np.repeat(found.scores, 3, axis=0)
    starts[:, -1] = [-0.4, 0.0, 0.4]
    return family, best_fit(family.errors, starts, family.sizes)


@np.errstate(all="ignore")
def find_load(test: Test) -> Array | None:
    """Return the time and the size of a load step, if one explains most of what a plant cannot."""
    plain = Family([test])
    without = best_fit(plain.errors, scattered_starts(prior_scores(plain.dim)), plain.sizes)
    if without.misfit < _SEARCHED_MISFIT:
        return None
    # First try fixed times all over the log. Every other start has the plant found so far.
    family = Family([replace(test, load=np.array([test.time[-1] / 2, 0.0]))])
    starts = scattered_starts(prior_scores(family.dim) / 2)
    starts[::2, : plain.dim] = without.scores
    starts[:, -2] = 0.1
    starts[:, -1] = np.linspace(-0.48, 0.44, len(starts)) / _LOAD_TIME_SD
    found = best_fit(family.errors, starts, family.sizes, discrete=[family.dim - 1])
    # Then free the time.
    family = Family([replace(test, load=_load_of(family, found.scores))])
    starts = np.repeat(found.scores, 3, axis=0)
    starts[:, -2] = 0.0
    starts[:, -1] = [-0.4, 0.0, 0.4]
    found = best_fit(family.errors, starts, family.sizes)
    # That search may have done better only by finding a better plant.
    again = best_fit(plain.errors, starts[:, : plain.dim], plain.sizes)
    if found.misfit > _BETTER * min(without.misfit, again.misfit):
        return None
    load = _load_of(family, found.scores)
    return load if abs(load[1]) > _LEAST_LOAD * np.ptp(test.output) else None


def _load_of(family: Family, scores: Array) -> Array:
    upset = family.upset(scores, 0)
    return np.array([upset.load_at[0], upset.load[0]])


def _sign_of_gain(test: Test) -> float:
    """Return the sign of the one lag that best explains a test, whatever came before it."""
    best = math.inf, 1.0
    for share in np.geomspace(0.003, 10, 12):
        pole = math.exp(-1 / (share * len(test.output)))
        steps = [test.output - test.rest, np.ones(len(test.output))]
        if test.is_rest_known and test.begins_at_rest:
            steps.pop()
        responses = lfilter([0, 1 - pole], [1, -pole], steps)
        factors = np.linalg.lstsq(responses.T, test.measurement, rcond=None)[0]
        miss = float(np.sum((factors @ responses - test.measurement) ** 2))
        best = min(best, (miss, math.copysign(1, factors[0])))
    return best[1]


def _product(first: Sequence[Array] | Array, second: Sequence[Array]) -> Array:
    """Multiply `c` pairs of polynomials, whose coefficients lie along the first axis."""
    result = np.zeros((len(first) + len(second) - 1, len(first[0])))
    for power, term in enumerate(first):
        result[power : power + len(second)] += term * np.array(second)
    return result
