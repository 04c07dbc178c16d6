"""The risk certificate, for the guard and the study. docs/method.md has the argument.

A point `x` is certified if the user's rules allow it, it lies within a step of an anchor, and

    sum over the sides of P(the side is broken at x | the readings) <= risk.

Notation: `n` points with `d` coordinates. A *side* is one bound of one output, and there are `k`.
An *anchor* is a position that is known to be safe.

A search also judges points more leniently: with a smaller `emulator_sd_factor` (see
`Surrogate.predict`), or with `PredictedSafe`. A point without a refusal then only *passes*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntFlag, auto

import numpy as np
from scipy.special import expit

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.models.surrogate import AS_ESTIMATED, Forecast, Surrogate
from botorch_safeslope.space.domain import Domain
from botorch_safeslope.space.step_limit import step_limit

_STEP_ROUNDING = 1e-9
_WINDOW_ROUNDING = 1e-12
_STEEPNESS = 20  # Of the stand-in for a risk, for each unit of margin.


class Refusal(IntFlag):
    """Why a point is not certified. Of several, the first is the one to tell the user."""

    RULE = auto()  # The user's rule excludes it.
    BAN = auto()  # A trial there, or close by, failed or was unsafe.
    OPTION = auto()  # It has an option that neither a safe trial nor a simulator speaks for.
    SIMULATOR = auto()  # The simulator fails there.
    USER_STEP = auto()  # The user's limit on a parameter's step.
    RISK = auto()
    STEP = auto()
    RESERVE = auto()  # It lacks the margin that is kept after an alarm.


@dataclass(frozen=True)
class Certificate:
    """Which of a forecast's `n` points may be tried.

    Attributes:
        risks: `k x n`: the chance, under the prior and given the readings, that each of the
            surrogate's `k` sides is broken.
        steps: The `n` distances to the nearest safe point, as shares of a range.
        refusals: For each point, its `Refusal` flags.
    """

    forecast: Forecast
    risks: Array
    steps: Array
    refusals: Array

    @property
    def positions(self) -> Array:
        """The `n x d` points."""
        return self.forecast.positions

    @property
    def risk(self) -> Array:
        """The `n` upper bounds on the chance that any output breaks its bound."""
        return np.minimum(self.risks.sum(axis=0), 1.0)

    @property
    def certified(self) -> Array:
        """`n` bools: no refusal. If the points were judged leniently, they only pass."""
        return self.refusals == 0

    @property
    def tightest(self) -> Array:
        """For each point, the number of the side with the most risk."""
        return self.risks.argmax(axis=0)

    def has(self, refusal: Refusal) -> Array:
        """Say which points have any of these flags."""
        return (self.refusals & int(refusal)) > 0

    def refusing(self, rows: Array, refusal: Refusal) -> Certificate:
        """Return a copy with that flag on the points where `rows` is true."""
        flags = np.where(rows, int(refusal), 0)
        return Certificate(self.forecast, self.risks, self.steps, self.refusals | flags)


class Certifier:
    """Certifies where `P(unsafe) <= risk`, within `max_step` of a safe point.

    Args:
        anchors: Distinct positions, one in each row; at least one.

    Attributes:
        reach: How far a search looks from the anchors. Without a simulator it starts tiny.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        risk: float,
        domain: Domain,
        anchors: Array,
        max_step: float = defaults.MAX_STEP,
    ) -> None:
        self.surrogate = surrogate
        self.risk = risk
        self.domain = domain
        self.anchors = anchors
        self.max_step = max_step
        self.reach = max_step
        if surrogate.is_blind:
            self.max_step = min(max_step, defaults.MAX_STEP)
            self.reach = min(_blind_reach(domain, anchors), self.max_step)

    def certify(self, positions: Array, emulator_sd_factor: float = AS_ESTIMATED) -> Certificate:
        """Judge `n x d` positions. `emulator_sd_factor` is as for `Surrogate.predict`."""
        screened = self.screen(positions, emulator_sd_factor)
        risks = self.surrogate.side_risks(screened.forecast)
        # A risk that is not a number counts as certain.
        risks = np.nan_to_num(risks, nan=1.0).clip(0, 1)
        other_refusals = screened.refusals & ~int(Refusal.RISK)
        certificate = replace(screened, risks=risks, refusals=other_refusals)
        return certificate.refusing(risks.sum(axis=0) > self.risk, Refusal.RISK)

    def screen(self, positions: Array, emulator_sd_factor: float) -> Certificate:
        """Judge `n x d` positions by all but their risks, which are costly.

        The risks are NaN and count as too high, so the result certifies nothing.
        """
        forecast = self.surrogate.predict(positions, emulator_sd_factor)
        risks = np.full((len(self.surrogate.sides), len(positions)), np.nan)
        steps = self._steps_to_anchors(positions)
        shortest = steps.min(axis=1)
        too_risky = np.full(len(positions), int(Refusal.RISK))
        return (
            Certificate(forecast, risks, shortest, too_risky)
            .refusing(~self.domain.allows(positions), Refusal.RULE)
            .refusing(np.isinf(shortest), Refusal.OPTION)
            .refusing(self._leaves_windows(positions, steps), Refusal.USER_STEP)
            .refusing(shortest > self.max_step + _STEP_ROUNDING, Refusal.STEP)
        )

    def _steps_to_anchors(self, positions: Array) -> Array:
        """Return `n x anchors` steps. Without a simulator, one to another option is infinite."""
        steps = self.domain.steps(positions, self.anchors)
        if self.surrogate.is_blind:
            for axis in np.flatnonzero(self.domain.options):
                differs = positions[:, axis, None] != self.anchors[:, axis]
                steps[differs] = np.inf
        return steps

    def _leaves_windows(self, positions: Array, steps: Array) -> Array:
        """Say which points break the user's limits on a step from every anchor that is near."""
        if self.domain.windows is None:
            return np.zeros(len(positions), dtype=bool)
        low, high = self.domain.windows(self.anchors)
        is_above_low = positions[:, None] >= low - _WINDOW_ROUNDING
        is_below_high = positions[:, None] <= high + _WINDOW_ROUNDING
        is_inside = (is_above_low & is_below_high).all(axis=2)
        # One anchor must meet both limits on the step.
        longest = np.maximum(steps.min(axis=1), self.max_step + _STEP_ROUNDING)
        is_near = steps <= longest[:, None]
        return ~(is_inside & is_near).any(axis=1)


class PredictedSafe(Certifier):
    """Passes the points whose predictions keep the bounds, however uncertain they are.

    It shows where a search may lead within `reach`. No point that it passes is tried on its word.
    """

    def __init__(self, strict: Certifier, reach: float) -> None:
        super().__init__(strict.surrogate, risk=0.5, domain=strict.domain, anchors=strict.anchors)
        self._strict = strict
        self.reach = reach

    def certify(self, positions: Array, emulator_sd_factor: float = AS_ESTIMATED) -> Certificate:
        """In place of the risks stands a steep function of the margins, for a search to follow."""
        strict = self._strict.screen(positions, emulator_sd_factor)
        kept = strict.refusals & int(Refusal.RULE | Refusal.BAN | Refusal.OPTION)
        stand_ins = expit(-_STEEPNESS * strict.forecast.margins)
        keeps_bounds = strict.forecast.margin > 0
        passed = replace(strict, risks=stand_ins, refusals=kept)
        return passed.refusing(~keeps_bounds, Refusal.RISK)


def _blind_reach(domain: Domain, anchors: Array) -> float:
    """Return how far along each axis a search without a simulator looks."""
    length = step_limit(anchors * domain.free, defaults.STEP_GROWTH)
    # The step limit is a Euclidean length, and a move may be this long on every axis.
    free_axes = max(domain.free.sum(), 1)
    return defaults.FIRST_STEP + length / free_axes**0.5
