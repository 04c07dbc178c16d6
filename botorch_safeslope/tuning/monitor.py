"""Judges each reading of one side of one quantity before its belief may see it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.fitted import UNSAFE_SDS
from botorch_safeslope.tuning.belief import Belief
from botorch_safeslope.tuning.results import Estimate

# A value this many scales past the limit stands for "blew up", and is no measurement.
_STAND_IN_SCALES = 100.0
# Larger readings are stand-ins whatever the scale.
_HUGE = 1e30
# One wild reading should widen the bounds, not freeze the search.
_MOST_SURPRISE = 10.0


@dataclass(frozen=True)
class Verdict:
    """What one reading means.

    Attributes:
        stand_in: It is so far out that it only says "blew up".
        unsafe: It, or the mean at its point, is past the limit by more than noise explains.
        contradicts: The prior all but ruled it out.
        surprise: Its standardised prediction error, or `None` if that means nothing yet.
        credible: The lowest oriented value that the belief should take from it.
    """

    stand_in: bool = False
    unsafe: bool = False
    contradicts: bool = False
    surprise: float | None = None
    credible: float = -math.inf

    @property
    def unexplained(self) -> bool:
        """Whether a smooth model would be misled by the reading."""
        return self.stand_in or (self.unsafe and self.contradicts)

    def warnings(self, told: str) -> list[str]:
        """Complete the sentence `told`, if the reading bans its point."""
        if self.stand_in:
            return [
                f"{told}, which is taken to mean that it blew up. The point is unsafe and is never "
                "asked again. If it is a real measurement, the prior is far too narrow."
            ]
        unsafe = f"{told}, which is unsafe. The point leaves the safe set and is never asked again."
        return [unsafe] if self.unsafe else []


class Monitor:
    """A belief, with the record of how well it has predicted."""

    def __init__(self, name: str, belief: Belief) -> None:
        self.name = name
        self.belief = belief
        self.side = belief.side
        self.guards = math.isfinite(self.side.limit)
        self._squared_surprise = 0.0
        self._predictions = 0
        self._totals: dict[bytes, tuple[float, int]] = {}

    @property
    def widening(self) -> float:
        """The root mean square of the standardised errors, and at least 1."""
        return max(1.0, math.sqrt((1 + self._squared_surprise) / (1 + self._predictions)))

    @property
    def resolution(self) -> float:
        """The standard deviation below which one more reading is not worth a trial."""
        return max(self.side.noise_sd / 2, 1e-3 * self.belief.fitted.scale)

    def judge(self, point: Array, reading: float, tolerance: float, certified: bool) -> Verdict:
        """Judge a reading, which may miss its prediction by `tolerance` standard deviations."""
        fitted, side = self.belief.fitted, self.side
        value = side.sign * reading
        (mean,), (sd,) = self.belief.marginals(point[None])
        reach = _STAND_IN_SCALES * fitted.scale
        edge = side.limit if self.guards else mean + tolerance * sd
        far_out = value > edge + reach and (self.guards or fitted.anchored)
        if far_out or abs(value) >= _HUGE:
            return Verdict(stand_in=True, unsafe=True)

        total, count = self._totals.get(point.tobytes(), (0.0, 0))
        noise = math.sqrt(self.belief.noise_variance)
        excess = value - side.limit
        pooled = ((total + value) / (count + 1) - side.limit) * math.sqrt(count + 1)
        unsafe = max(excess, pooled) > UNSAFE_SDS * side.noise_sd
        if not fitted.anchored:
            return Verdict(unsafe=unsafe)
        clipped, spread = float(fitted.saturation(np.array(value))), math.hypot(sd, noise)
        if self.guards and fitted.simulated is None and clipped < mean:
            # This prior's mean is the bound, which is meant to be too pessimistic.
            first = next((total / count for total, count in self._totals.values()), value)
            spread *= max(1.0, (side.limit - first) / (2 * fitted.scale))
        error = float(clipped - mean) / spread
        contradicts = abs(error) > tolerance
        if contradicts and not count and not unsafe and fitted.simulated is not None:
            # Ensembles have heavy tails: what a member predicts at a new point is only a surprise.
            contradicts = not fitted.simulated.covers(point, clipped)
        contradicts = contradicts or (certified and excess > tolerance * noise)
        # A reading that is far too good, as from a slipped decimal point, must not certify.
        least = mean - max(_MOST_SURPRISE * spread, fitted.scale)
        return Verdict(
            False, unsafe, contradicts, error, float(least) if self.guards else -math.inf
        )

    def record(self, point: Array, reading: float, verdict: Verdict, *, learn: bool) -> None:
        """Keep the score of a judged reading. With `learn`, the belief takes it in."""
        if verdict.surprise is not None:
            self._squared_surprise += min(abs(verdict.surprise), _MOST_SURPRISE) ** 2
            self._predictions += 1
        if learn:
            value = self.side.sign * reading
            total, count = self._totals.get(point.tobytes(), (0.0, 0))
            self._totals[point.tobytes()] = total + value, count + 1
            self.belief.observe(point, max(value, verdict.credible))

    def reads_safe(self, point: Array) -> bool:
        """Say whether the mean reading at a point, if there is one, is within the limit."""
        total, count = self._totals.get(point.tobytes(), (0.0, 0))
        return not count or total / count <= self.side.limit

    def expectation(self, point: Array, multiplier: float) -> str:
        """Say what the prior expected, and what else may be at fault."""
        text = f"the prior expected {self.estimate(point, multiplier)}"
        has_own_level = self.guards and self.belief.fitted.simulated is None
        if len(self._totals) == 1 and not has_own_level:
            text += ". It took its level from the first safe reading, so check that one too"
        return text

    def estimate(self, point: Array, multiplier: float) -> Estimate:
        """Return the prediction in the user's units and sign."""
        (mean,), (sd,) = self.belief.marginals(point[None])
        if not (self.guards or self.belief.fitted.anchored):
            return Estimate(math.nan, -math.inf, math.inf)
        bounds = mean + self.side.sign * multiplier * sd * np.array([0.0, -1.0, 1.0])
        return Estimate(*(self.side.sign * bounds).tolist())
