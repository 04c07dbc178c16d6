"""Fits a family of plants to logs. It holds more than one log can settle, on purpose.

A member's *scores* are standard normal before any log. The first `PLANT_SCORES` give its plant.
Further ones give what it met in each log: an earlier input from which it has not yet recovered,
an error in a `rest` that had to be guessed, and a load step.

Notation: `c` candidate plants, `m` members, `t` samples, and `dim` scores `z` for each plant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.fitting import (
    Fit,
    best_fit,
    fit_members,
    least_misfit,
    prior_scores,
    scattered_starts,
)
from botorch_safeslope.control.learning.kept import Test, gathers_speed
from botorch_safeslope.control.learning.plant import Process, Upset

PLANT_SCORES = 10
# The places among the scores.
_GAIN = 0
_LAG = 1
_SECOND_LAG = 2
_PERIOD = 3
_DAMPING = 4
_ZERO = 5
_DEAD_TIME = 6
_BACKLASH = 7
_RATE = 8
_CURVE = 9
# Those of a flexible mode come last. So do those of a load, in a single test without a mode.
_MODE_STRENGTH = -3
_MODE_DAMPING = -2
_MODE_FREQUENCY = -1
_LOAD_SIZE = -2
_LOAD_TIME = -1

_NEARBY = (-0.4, 0.0, 0.4)  # The starts for a score that a coarse search has nearly found.
_FITTED_SAMPLES = 500
_AGE = 0.1  # An earlier input ended this share of a log before its start.
# The usual size of an unseen input, as a share of the swing. Its tails reach far further.
_UNLIKELY = 0.002
_LIKELY = 0.03
_GAIN_DRIFT = 0.01  # No rig repeats its gain better, however clean its logs are.
REFUTING_MISFIT = 0.1  # As `Members.misfit`.
_COVERED = 0.95  # The share of the logs' samples that the members must hold.
_CAUTIONS = (1, 2, 4, 8, 16, 32)  # Factors on the noise that they allow for.
_SEARCHED_MISFIT = 0.003  # Logs with a smaller one are not searched for a load or a mode.
_LEAST_LOAD = 0.01  # As a share of the output's range. A smaller one only patches the fit.
# A log whose measurement covers this share of its range in one row has too few rows to show a load.
_COARSE = 0.25
_LOAD_PULL = 0.1  # As in `best_fit`. Little tells an early load from another gain.
_LOAD_TIME_SD = 0.05  # As a share of the log.
_BETTER = 0.4  # A load or a mode must cut the misfit to this share.
_RIVALS = (-1, -3, 2, 0.5)  # Factors on the members' gain.
# As `Members.misfit`. The family has only a rough form of a plant's first motion.
_AS_GOOD = 0.004
_AS_GOOD_IN_MOTION = 0.01
# The plants that decide the gain's sign, in shares of the log.
_SIGN_LAGS = np.geomspace(0.003, 10, 12)
_SIGN_DELAYS = (0.0, 0.01, 0.02, 0.04, 0.08)
_MODE_SCORES = 3
_MODE_SD = 0.3  # Of the log of its frequency.


class Family:
    """Maps scores to plants, and to their upsets in some tests. The first test gives the units.

    With a `mode`, the plants resonate near that frequency, and three more scores come last. With a
    `gain`, all have that one.
    """

    def __init__(
        self, tests: Sequence[Test], mode: float | None = None, gain: float | None = None
    ) -> None:
        self._mode = mode
        self._gain = gain
        self.tests = [test.thinned(_FITTED_SAMPLES) for test in tests]
        self.sizes = [float(np.ptp(test.measurement)) for test in self.tests]
        self.kept_dt = tests[0].dt
        self._first = first = self.tests[0]
        self._swing = float(np.abs(first.output - first.rest).max())
        self._sign = _sign_of_gain(first)
        counts = [_upset_scores(test) for test in self.tests]
        self._columns = PLANT_SCORES + np.cumsum([0, *counts])
        self.dim = int(self._columns[-1]) + (0 if mode is None else _MODE_SCORES)

    def plants(self, scores: Array) -> Process:
        """Return the plants at `c x dim` scores. The numbers are the prior's medians and sd."""
        first = self._first
        length = first.time[-1]
        count = len(scores)
        z = scores.T
        lag = length / 8 * np.exp(1.8 * z[_LAG])
        output_changes = np.diff(first.output, prepend=first.rest)
        speed = np.abs(output_changes).max() / first.dt
        if self._gain is None:
            shown_gain = self._sign * np.abs(first.measurement).max() / self._swing
            # The response in the time of a test is what is known, so a long lag is an integrator.
            gain = shown_gain * (1 + 4 * lag / length) * np.exp(z[_GAIN])
        else:
            gain = np.full(count, self._gain)
        if self._mode is None:
            strength = np.zeros(count)
            frequency = np.full(count, np.inf)
        else:
            strength = 0.5 * z[_MODE_STRENGTH]
            frequency = self._mode * np.exp(_MODE_SD * z[_MODE_FREQUENCY])
        return Process(
            gain=gain,
            lag=lag,
            second_lag=length / 60 * np.exp(1.5 * z[_SECOND_LAG]),
            period=length / 120 * np.exp(1.5 * z[_PERIOD]),
            damping=0.9 * np.exp(0.6 * z[_DAMPING]),
            zero=length / 200 * np.sinh(z[_ZERO]),
            mode_strength=strength,
            mode_frequency=frequency,
            mode_damping=0.06 * np.exp(0.7 * z[_MODE_DAMPING]),
            dead_time=length / 100 * np.exp(1.2 * z[_DEAD_TIME]),
            backlash=0.002 * self._swing * np.exp(1.5 * z[_BACKLASH]),
            # One log cannot tell a slow actuator from a lag, so some are far slower than asked.
            rate=0.5 * speed * np.exp(1.7 * z[_RATE]),
            curve=0.12 * z[_CURVE],
            swing=np.full(count, self._swing),
            rest=np.full(count, first.rest),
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
        covered: The share of the tests' samples that lie among them, but for the sensor's noise.
    """

    family: Family
    scores: Array
    misfit: float
    covered: float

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
        if self.misfit > REFUTING_MISFIT:
            return (
                f"The best plant misses the logs by {self.misfit:.0%} of their range, beyond "
                "noise. The loop may stick or be disturbed, or the logs hold no clear test. Log a "
                "larger step, from rest."
            )
        if self.covered < _COVERED:
            return (
                f"However far the plants spread, they hold only {self.covered:.0%} of the logs. "
                "The plant may stick, or meet a disturbance that comes and goes. Log a larger step."
            )
        return ""

    def findings(self) -> dict[str, Array]:
        """Return the members' gain, their longest lag, and all that delays them beside it."""
        plants = self.plants
        lags = [plants.lag, plants.second_lag, 2 * plants.damping * plants.period]
        shortest, middle, longest = np.sort(lags, axis=0)
        # A zero cancels at most one lag.
        dead_time = plants.dead_time + shortest + (middle - plants.zero).clip(min=0)
        # The logs show best how far the measurement goes in all, and so the mean slope.
        halfway = (self.level + plants.rest[0]) / 2
        gain = plants.linear(halfway).gain
        return {"gain": gain, "lag": longest, "dead time": dead_time}


@np.errstate(all="ignore")
def fit_process(tests: Sequence[Test]) -> FittedProcess:
    """Return members that fit the tests, and are spread until they cover them, if any can."""
    family = Family(tests)
    best = _best_plant(family)
    if best.misfit > _SEARCHED_MISFIT:
        flexible, with_mode = _fit_with_mode(tests, best)
        if with_mode.misfit < _BETTER * best.misfit:
            family = flexible
            best = with_mode
    draws = prior_scores(family.dim)
    for caution in _CAUTIONS:
        scores = fit_members(family.errors, best, draws, kinked=[_RATE], caution=caution).scores
        covered = _share_covered(family, scores)
        if covered >= _COVERED or best.misfit > REFUTING_MISFIT:
            break
    return FittedProcess(family, scores, best.misfit, covered)


@np.errstate(all="ignore")
def has_rival(fit: FittedProcess, tests: Sequence[Test]) -> bool:
    """Say whether a gain that no member has fits as well, if the tests may have begun in motion."""
    gains = fit.plants.gain
    if gains.min() < 0 < gains.max():
        return True
    moving = [replace(it, is_rest_known=False, begins_at_rest=gathers_speed(it)) for it in tests]
    is_still = all(test.begins_at_rest for test in moving)
    as_good = 2 * fit.misfit + (_AS_GOOD if is_still else _AS_GOOD_IN_MOTION)
    for gain in np.median(gains) * np.array(_RIVALS):
        if gains.min() <= gain <= gains.max():
            continue
        family = Family(moving, gain=float(gain))
        if _best_plant(family).misfit < as_good:
            return True
    return False


def _best_plant(family: Family) -> Fit:
    starts = scattered_starts(prior_scores(family.dim), [_RATE])
    return best_fit(family.errors, starts, family.sizes)


def _share_covered(family: Family, scores: Array) -> float:
    is_covered = []
    for test, errors in zip(family.tests, family.errors(scores), strict=True):
        slack = 2.5 * test.noise_sd + test.quantum / 2
        is_covered += list((errors.min(axis=0) <= slack) & (errors.max(axis=0) >= -slack))
    return float(np.mean(is_covered))


def _fit_with_mode(tests: Sequence[Test], rigid: Fit) -> tuple[Family, Fit]:
    """Add the flexible mode that explains most. No slope leads to its frequency from afar."""
    family = Family(tests, mode=0.4 / tests[0].thinned(_FITTED_SAMPLES).dt)
    frequencies = np.linspace(-6, 6, 12)
    starts = np.zeros((len(frequencies), family.dim))
    starts[:, :-_MODE_SCORES] = rigid.scores
    starts[:, _MODE_STRENGTH] = 0.1
    starts[:, _MODE_FREQUENCY] = frequencies
    found = best_fit(family.errors, starts, family.sizes, discrete=[family.dim - 1])
    # Then free the frequency.
    frequency = family.plants(found.scores).mode_frequency[0]
    family = Family(tests, mode=float(frequency))
    starts = np.repeat(found.scores, len(_NEARBY), axis=0)
    starts[:, _MODE_FREQUENCY] = _NEARBY
    return family, best_fit(family.errors, starts, family.sizes)


@np.errstate(all="ignore")
def find_load(test: Test) -> Array | None:
    """Return the time and the size of a load step, if one explains most of what a plant cannot."""
    if np.abs(np.diff(test.measurement)).max() > _COARSE * np.ptp(test.measurement):
        return None
    plain = Family([test])
    without = best_fit(plain.errors, scattered_starts(prior_scores(plain.dim)), plain.sizes)
    # A plant can take up most of an early load, so in a clean log a slight misfit counts.
    noise = test.noise_sd / plain.sizes[0]
    slight = np.clip(noise, _SEARCHED_MISFIT / 3, _SEARCHED_MISFIT)
    if without.misfit < slight:
        return None
    # A load while the plant still rises is hardest to place, so that stretch has its own search.
    rise_end = test.time[np.abs(test.measurement).argmax()]
    searches = [_fit_with_load(test, without, end) for end in (test.time[-1], rise_end)]
    family, found = min(searches, key=lambda search: search[1].misfit)
    # That search may have done better only by finding a better plant, or by following a drift
    # that the plain fit took for noise.
    plants = np.vstack([without.scores, found.scores[:, : plain.dim]])
    least = min(without.misfit, least_misfit(plain.errors, plants, plain.sizes))
    if least < slight or found.misfit > _BETTER * least:
        return None
    # A load may also stand in for a resonance, which the plain plant lacks.
    _, with_mode = _fit_with_mode([test], without)
    if found.misfit > _BETTER * with_mode.misfit:
        return None
    load = _load_of(family, found.scores)
    return load if abs(load[1]) > _LEAST_LOAD * np.ptp(test.output) else None


def _fit_with_load(test: Test, without: Fit, end: float) -> tuple[Family, Fit]:
    """Add the load step that explains most, at some time up to `end`."""
    # First try fixed times. Every other start has the plant found so far.
    middle = test.time[-1] / 2
    family = Family([replace(test, load=np.array([middle, 0.0]))])
    starts = scattered_starts(prior_scores(family.dim) / 2)
    starts[::2, : without.scores.shape[1]] = without.scores
    starts[:, _LOAD_SIZE] = 0.1
    times = end * np.linspace(0.02, 0.94, len(starts))
    starts[:, _LOAD_TIME] = (times - middle) / (_LOAD_TIME_SD * test.time[-1])
    found = best_fit(family.errors, starts, family.sizes, discrete=[family.dim - 1])
    # Then free the time. The plant so far may stand in for the load, so others start beside it.
    family = Family([replace(test, load=_load_of(family, found.scores))])
    starts = scattered_starts(prior_scores(family.dim) / 2)
    starts[: len(_NEARBY)] = found.scores
    starts[: len(_NEARBY), _LOAD_SIZE] = 0.0
    starts[: len(_NEARBY), _LOAD_TIME] = _NEARBY
    return family, best_fit(family.errors, starts, family.sizes, pull=_LOAD_PULL)


def _upset_scores(test: Test) -> int:
    """Return how many scores give what a plant met in a test."""
    count = 1  # An earlier input.
    if not test.is_rest_known:
        count += 1
    if test.load is not None:
        count += 2  # Its size and its time.
    return count


def _load_of(family: Family, scores: Array) -> Array:
    upset = family.upset(scores, 0)
    return np.array([upset.load_at[0], upset.load[0]])


def _sign_of_gain(test: Test) -> float:
    """Return the sign of the lag and delay that best explain a test, whatever came before it.

    A loop that rings has half a turn of phase. A lag alone would need the wrong sign for that.
    """
    rows = len(test.output)
    best = (math.inf, 1.0)
    for lag_share, delay_share in product(_SIGN_LAGS, _SIGN_DELAYS):
        pole = math.exp(-1 / (lag_share * rows))
        delay = int(delay_share * rows)
        inputs = [np.pad(test.output - test.rest, (delay, 0))[:rows]]
        if not (test.is_rest_known and test.begins_at_rest):
            inputs.append(np.ones(rows))
        responses = compiled.filtered(np.array(inputs), 0.0, 1 - pole, pole)
        factors = np.linalg.lstsq(responses.T, test.measurement, rcond=None)[0]
        miss = float(np.sum((factors @ responses - test.measurement) ** 2))
        best = min(best, (miss, math.copysign(1, factors[0])))
    return best[1]
