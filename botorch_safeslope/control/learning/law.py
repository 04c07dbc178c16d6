"""Learns a PID controller's law from logs, which hold both its inputs and its output.

A member's first `LAW_SCORES` scores give its law. What no log has shown keeps its draw: above all
the cure for windup, until the output has saturated. One more score for each log gives the
integral that the controller began it with.

Notation: `c` candidate laws, `m` members, `t` samples, and `dim` scores `z` for each law. A score
is standard normal before any log. `pid_law.py` has the equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.fitting import (
    Errors,
    Fit,
    best_fit,
    fit_members,
    prior_scores,
    refined,
    scattered_starts,
)
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.kept import Test
from botorch_safeslope.control.pid_law import Law

LAW_SCORES = 12
# Their places among the scores.
_WINDUP = 0
_UNWINDING = 1
_SERIES = 2
_WEIGHT = 3
_KICK = 4
_FILTER = 5
_SENSOR_LAG = 6
_PRESENT = 7
_LATENESS = 8
_BY_TI = 9
_BY_TD = 10
_LEAD = 11

_USUAL_WEIGHT = 0.7
_WEIGHT_SD = 0.4
_PULL = 0.1  # As for `best_fit`. An exact log has an exact law.
# A cure stays possible if it misses by so many times the best, plus this share of the range.
_ALIKE = 1.5
_NEGLIGIBLE = 0.001
_AFTER_GAP = 4  # In samples.
ROWS_AT_REST = 3  # That are put before a log which begins with the step, if its rest is known.


class Windup(IntEnum):
    """What becomes of the integral while the output is clipped. Similar ones are neighbours."""

    FREE = 0
    CLAMPED = 1  # To the output's range.
    CLAMPED_WITH_P = 2  # Together with the proportional action on the measurement.
    UNWOUND = 3  # By back-calculation.
    RESET = 4  # At once, to where the output is just clipped, as in the velocity form.
    HELD = 5
    HELD_OUTWARD = 6  # Only while the error pushes the output further out.


class Form(NamedTuple):
    """`c` laws, apart from their gains. `pid_law.Law` explains the names that they share.

    Attributes:
        windup: Each one's `Windup`.
        tracking: Back-calculation has the time constant `tracking ti^by_ti td^by_td`. That
            covers a fixed time, a share of `ti`, and `sqrt(ti td)`.
        series: 1 for a series controller, and 0 for an ideal one.
        lead: 1 if a series controller is a PI behind `(1 + td s) / (1 + filter_share td s)`, and
            0 if it is the ideal one with converted gains.
        filter_share: The derivative's lag, as a share of `td`.
        sensor_lag: That of the measurement's filter, in the log's unit of time.
    """

    windup: Array
    tracking: Array
    by_ti: Array
    by_td: Array
    series: Array
    lead: Array
    weight: Array
    kick: Array
    filter_share: Array
    sensor_lag: Array
    present: Array
    lateness: Array

    def law(self, gains: Gains, dt: float, ends: Array) -> Law:
        """Return the constants at a sample time, for gains that broadcast with the `c` laws."""
        kp, ki, kd, may_interact = gains
        ti, td = _times(gains, dt)
        tracking = self.tracking * ti**self.by_ti * np.maximum(td, dt / 10) ** self.by_td
        series = self.series if may_interact else 0.0
        lead = series * self.lead
        lag = self.filter_share * td
        # The lag of a lead takes a share of its derivative, and delays its part in the integral.
        derivative = kd * (1 - lead * self.filter_share)
        interaction = series * derivative * np.abs(ki / np.where(kp, kp, 1))
        derivative = derivative - lead * interaction * lag
        # A set point that does not pass the lead has no share in the interaction.
        bypassed = lead * (1 - self.kick) * interaction / np.where(kp, kp + interaction, 1)
        unwind = np.where(self.windup == Windup.UNWOUND, np.minimum(dt / tracking, 1), 0)
        is_clamped = np.isin(self.windup, [Windup.CLAMPED, Windup.CLAMPED_WITH_P])
        return Law(
            kp=kp + interaction,
            ki=ki * dt,
            kd=derivative / (lag + dt),
            follow=dt / (lag + dt),
            low=ends[0],
            high=ends[1],
            weight=self.weight * (1 - bypassed),
            kick=self.kick,
            sensor_follow=dt / (self.sensor_lag + dt),
            present=self.present,
            lateness=self.lateness,
            hold=self.windup == Windup.HELD,
            hold_outward=self.windup == Windup.HELD_OUTWARD,
            unwind=np.where(self.windup == Windup.RESET, 1, unwind),
            clamp_low=np.where(is_clamped, ends[0], -np.inf),
            clamp_high=np.where(is_clamped, ends[1], np.inf),
            clamp_sum=self.windup == Windup.CLAMPED_WITH_P,
        )

    def plausible(self) -> Form:
        """Return the laws with each share between 0 and 1, which a fit may overstep."""
        shares = ("series", "lead", "weight", "kick", "present")
        return self._replace(**{name: getattr(self, name).clip(0, 1) for name in shares})


class LawFamily:
    """Maps scores to laws, and replays some trials with them.

    Attributes:
        ends: The output's range: as stated, or else as the logs show it.
    """

    def __init__(self, stated: Stated, trials: Sequence[tuple[Gains, Test]], ends: Array) -> None:
        self.ends = ends
        self._stated = stated
        self._gains = [gains for gains, _ in trials]
        self.tests = [_from_rest(test) for _, test in trials]
        self.sizes = [float(np.ptp(test.output)) or 1.0 for test in self.tests]
        self._begins_clipped = [
            not test.is_rest_known and not test.is_free(ends)[0] for test in self.tests
        ]
        self.dim = LAW_SCORES + len(self.tests)
        # The weight shows only when the set point moves within a log.
        self._shows_weight = any(np.ptp(test.setpoint) for test in self.tests)

    def draws(self, further: int = 0) -> Array:
        """Return `m x (dim + further)` prior draws, which share the cures for windup evenly."""
        draws = prior_scores(self.dim + further)
        draws[:, _WINDUP] = _score_of(np.arange(len(draws)) % len(Windup))
        return draws

    def forms(self, scores: Array) -> Form:
        """Return the laws at `c x dim` scores. The numbers here are the prior's means and sd."""
        z = scores.T
        dt = self.tests[0].dt
        windup = np.floor(len(Windup) * ndtr(z[_WINDUP]))

        weight = np.ones(len(scores))
        if self._shows_weight:
            weight = _USUAL_WEIGHT + _WEIGHT_SD * z[_WEIGHT]
        if self._stated.derivative_filter is None:
            filter_share = np.exp(z[_FILTER] - 2.4)
        else:
            filter_share = np.full(len(scores), 1 / self._stated.derivative_filter)

        # In the first trial, back-calculation takes between one sample and `ti`.
        ti, td = _times(self._gains[0], dt)
        first_tracking = dt * (ti / dt) ** (0.65 + 0.3 * z[_UNWINDING])
        by_ti = 0.7 + 0.4 * z[_BY_TI]
        by_td = 0.1 + 0.2 * z[_BY_TD]
        return Form(
            windup=windup.clip(0, len(Windup) - 1),
            tracking=first_tracking / ti**by_ti / np.maximum(td, dt / 10) ** by_td,
            by_ti=by_ti,
            by_td=by_td,
            series=0.3 + 0.6 * z[_SERIES],
            lead=0.5 + 0.6 * z[_LEAD],
            weight=weight,
            kick=0.3 + 0.6 * z[_KICK],
            filter_share=filter_share,
            sensor_lag=dt * np.exp(2.2 * z[_SENSOR_LAG] - 3),
            present=0.5 + 0.5 * z[_PRESENT],
            lateness=expit(2.5 * z[_LATENESS] - 5),
        )

    def integrals(self, scores: Array, number: int, law: Law | None = None) -> Array:
        """Return the `c` integrals with which the controller began the trial of this number."""
        test = self.tests[number]
        error = self.sizes[number] * scores[:, LAW_SCORES + number]
        if self._begins_clipped[number]:
            return test.rest + 0.2 * error
        law = law or self.forms(scores).law(self._gains[number], test.dt, self.ends)
        setpoint_gain = law.kp * law.weight + law.ki * law.present
        measurement_gain = law.kp + law.ki * law.present + law.kd
        seen = test.measurement[0] * law.sensor_follow
        first_action = setpoint_gain * test.setpoint[0] - measurement_gain * seen
        # The first output also holds noise from before the log, through the filters.
        return test.output[0] - first_action + 0.01 * error

    def errors(self, scores: Array, factors: Array | None = None) -> list[Array]:
        """Return the `c x t` errors of each trial's output; with `3 x c` factors on P, I and D."""
        forms = self.forms(scores)
        found = []
        for number, (gains, test) in enumerate(zip(self._gains, self.tests, strict=True)):
            if factors is not None:
                p, i, d = factors
                gains = gains._replace(kp=p * gains.kp, ki=i * gains.ki, kd=d * gains.kd)
            law = forms.law(gains, test.dt, self.ends)
            integrals = self.integrals(scores, number, law)
            signals = test.setpoint, test.measurement, test.output
            outputs = compiled.replays(compiled.records(law), integrals, *signals)
            found.append(across_gaps(outputs - test.output, test))
        return found

    def best_fit(self, errors: Errors, further: int = 0) -> Fit:
        """Return the best law, for errors that depend on so many further scores."""
        starts = scattered_starts(self.draws(further), [_WINDUP])
        # From a wrong weight a clamp acts at the wrong times, so each cure also starts at 0 and 1.
        weights = np.repeat([0.0, 1.0], len(Windup))
        starts[-len(weights) :] = with_weight(starts[-len(weights) :], weights)
        return best_fit(errors, starts, self.sizes, discrete=[_WINDUP], pull=_PULL)


@dataclass(frozen=True)
class FittedLaw:
    """The `m x dim` scores of laws that fit some trials, and their `Members.misfit`."""

    family: LawFamily
    scores: Array
    misfit: float

    @property
    def forms(self) -> Form:
        """The `m` laws."""
        return self.family.forms(self.scores).plausible()


@np.errstate(all="ignore")
def fit_law(stated: Stated, trials: Sequence[tuple[Gains, Test]], ends: Array) -> FittedLaw:
    """Return laws that give the trials' outputs from their set points and measurements."""
    family = LawFamily(stated, trials, ends)
    best = family.best_fit(family.errors)
    starts = _best_of_each_cure(family, best)
    draws = family.draws()
    starts = np.resize(starts, draws.shape)
    draws[:, _WINDUP] = starts[:, _WINDUP]
    fit = fit_members(family.errors, best._replace(scores=starts), draws)
    return FittedLaw(family, fit.scores, fit.misfit)


def _best_of_each_cure(family: LawFamily, best: Fit) -> Array:
    """Return the scores of the best law with each cure for windup that the logs leave possible.

    After a short saturation several fit almost alike, and they differ much in a long one.
    """
    speeds = [-2.0, -1.0, 1.0, 2.0]
    cures = np.array([*Windup, *[Windup.UNWOUND] * len(speeds)])
    starts = np.repeat(best.scores, len(cures), axis=0)
    starts[:, _WINDUP] = _score_of(cures)
    starts[-len(speeds) :, _UNWINDING] = speeds
    scores = refined(family.errors, starts, best.noises, [_WINDUP])
    pairs = zip(family.errors(scores), family.sizes, strict=True)
    misses = np.max([errors.std(axis=1) / size for errors, size in pairs], axis=0)
    misses = np.nan_to_num(misses, nan=np.inf)
    order = np.argsort(misses, kind="stable")
    _, first_of_cure = np.unique(cures[order], return_index=True)
    rows = order[first_of_cure]
    is_possible = misses[rows] <= _ALIKE * misses.min() + _NEGLIGIBLE
    return scores[rows[is_possible]]


def with_weight(scores: Array, weight: Array | float) -> Array:
    """Return `c x dim` scores whose laws have this weight on the set point."""
    scores = scores.copy()
    scores[:, _WEIGHT] = (weight - _USUAL_WEIGHT) / _WEIGHT_SD
    return scores


def _score_of(cures: Array) -> Array:
    return ndtri((cures + 0.5) / len(Windup))


def across_gaps(signals: Array, test: Test) -> Array:
    """Return `... x t` signals that stand still in a log's gaps, and for a few samples after.

    Nobody knows what the controller's integral and filters took in there.
    """
    is_unseen = ~test.is_seen
    if not is_unseen.any():
        return signals
    lately_unseen = np.convolve(is_unseen, np.ones(_AFTER_GAP + 1))
    is_known = lately_unseen[: len(is_unseen)] == 0
    if is_known.mean() < 0.2:  # Then gaps are the rule, and each is short.
        return signals[..., test.last_seen]
    changes = np.diff(signals, prepend=0)
    return np.cumsum(changes * is_known, axis=-1)


def ends_shown(stated: Array, tests: Sequence[Test]) -> Array:
    """Return the output's range. An end that was not stated is where a log shows it clipped."""
    ends = stated.copy()
    for side, sign in enumerate((-1, 1)):
        if np.isfinite(ends[side]):
            continue
        farthest = sign * max((sign * test.output).max() for test in tests)
        if any(_is_clipped_at(farthest, test) for test in tests):
            ends[side] = farthest
    return ends


@np.errstate(all="ignore")
def _times(gains: Gains, dt: float) -> tuple[Array, Array]:
    """Return `ti` and `td`. One sample stands in for a time that is not finite."""
    ti = np.nan_to_num(np.abs(gains.kp / gains.ki), nan=dt, posinf=dt)
    td = np.nan_to_num(np.abs(gains.kd / gains.kp), posinf=dt)
    return ti.clip(dt), td


def _is_clipped_at(level: float, test: Test) -> bool:
    """An output that stays at one value while the error changes is clipped there."""
    errors = test.setpoint - test.measurement
    there: Any = errors[test.output == level]
    is_rest = test.is_rest_known and level == test.rest
    if len(there) < 2 or (is_rest and np.ptp(there) < 0.1 * np.ptp(errors)):
        return False
    # A rounded output also stays put, but for no more change than moves it by one step.
    step = np.diff(np.unique(test.output)).min(initial=np.ptp(test.output))
    output_range = np.ptp(test.output) or 1.0
    error_change = np.ptp(there) / np.ptp(errors)
    return bool(error_change > 3 * step / output_range)


def _from_rest(test: Test) -> Test:
    """Put rows at rest before a log that begins with the step, if its rest is known."""
    if not test.is_rest_known or not len(test.moves) or test.moves["first"][0] > 0:
        return test
    before = (ROWS_AT_REST, 0)
    return replace(
        test,
        setpoint=np.pad(test.setpoint, before),
        measurement=np.pad(test.measurement, before),
        output=np.pad(test.output, before, constant_values=test.rest),
        last_seen=np.append(np.arange(ROWS_AT_REST), test.last_seen + ROWS_AT_REST),
    )
