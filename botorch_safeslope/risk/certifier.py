"""The risk certificate, for the guard and the study. docs/method.md has the argument."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntFlag, auto

import numpy as np
from scipy.special import expit

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.models.surrogate import Forecast, Surrogate
from botorch_safeslope.space.domain import Domain
from botorch_safeslope.space.step_limit import step_limit


class Refusal(IntFlag):
    """Why a point is not certified. Of several, the first is the one to tell the user."""

    RULE = auto()  # The user's rule excludes it.
    BAN = auto()  # A trial there, or close by, failed or was unsafe.
    OPTION = auto()  # It has an option that neither a safe trial nor a simulator speaks for.
    SIMULATOR = auto()  # The simulator fails there.
    MAX_STEP = auto()  # The user's limit on a parameter's step.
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
        """`n` bools."""
        return self.refusals == 0

    @property
    def tightest(self) -> Array:
        """For each point, the number of the side with the most risk."""
        return self.risks.argmax(axis=0)

    def has(self, refusal: Refusal) -> Array:
        """Say which points have any of these flags."""
        return self.refusals & int(refusal) > 0

    def refusing(self, rows: Array, refusal: Refusal) -> Certificate:
        """Return a copy with that flag on the points where `rows` is true."""
        return replace(self, refusals=self.refusals | rows * int(refusal))


class Certifier:
    """Certifies where `P(unsafe) <= risk`, within `max_step` of a safe point.

    Args:
        anchors: The `k x d` distinct positions that are known to be safe; at least one.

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
        # The step limit is a Euclidean length, and a move may be this long on every axis.
        grown = (
            step_limit(anchors * domain.free, defaults.STEP_GROWTH)
            / max(domain.free.sum(), 1) ** 0.5
        )
        self.max_step = min(max_step, defaults.MAX_STEP) if surrogate.is_blind else max_step
        self.reach = (
            min(defaults.FIRST_STEP + grown, self.max_step) if surrogate.is_blind else self.max_step
        )

    def certify(self, positions: Array, doubt: float = 1.0) -> Certificate:
        """Judge `n x d` positions. `doubt` is as for `Surrogate.predict`."""
        forecast = self.surrogate.predict(positions, doubt)
        # A risk that is not a number counts as certain.
        sides = np.nan_to_num(self.surrogate.side_risks(forecast), nan=1.0).clip(0, 1)
        steps = self.domain.steps(positions, self.anchors)
        for axis in np.flatnonzero(self.domain.options) if self.surrogate.is_blind else ():
            steps[positions[:, [axis]] != self.anchors[:, axis]] = np.inf
        nearest = steps.min(axis=1)
        is_too_long = np.zeros(len(positions), dtype=bool)
        if self.domain.windows is not None:  # One anchor must meet both limits on the step.
            low, high = self.domain.windows(self.anchors)
            inside = (low - 1e-12 <= positions[:, None]) & (positions[:, None] <= high + 1e-12)
            is_near = steps <= np.maximum(nearest, self.max_step + 1e-9)[:, None]
            is_too_long = ~(inside.all(axis=2) & is_near).any(axis=1)
        return (
            Certificate(forecast, sides, nearest, np.zeros(len(positions), dtype=int))
            .refusing(~self.domain.allows(positions), Refusal.RULE)
            .refusing(np.isinf(nearest), Refusal.OPTION)
            .refusing(is_too_long, Refusal.MAX_STEP)
            .refusing(sides.sum(axis=0) > self.risk, Refusal.RISK)
            .refusing(nearest > self.max_step + 1e-9, Refusal.STEP)
        )


class PredictedSafe(Certifier):
    """Passes the points whose predictions keep the bounds, however uncertain they are.

    It shows where a search may lead within `reach`. No point that it passes is tried on its word.
    """

    def __init__(self, strict: Certifier, reach: float) -> None:
        super().__init__(strict.surrogate, 0.5, strict.domain, strict.anchors)
        self._strict = strict
        self.reach = reach

    def certify(self, positions: Array, doubt: float = 1.0) -> Certificate:
        """In place of the risks stands a steep function of the margins, for a search to follow."""
        strict = self._strict.certify(positions, doubt)
        kept = strict.refusals & int(Refusal.RULE | Refusal.BAN | Refusal.OPTION)
        passed = replace(strict, risks=expit(-20 * strict.forecast.margins), refusals=kept)
        return passed.refusing(~(strict.forecast.margin > 0), Refusal.RISK)
