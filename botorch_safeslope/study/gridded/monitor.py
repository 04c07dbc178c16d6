"""One side of one quantity: what is expected of a reading, and how well that has come true."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.study.facts import UNKNOWN, Estimate, Tolerance
from botorch_safeslope.study.gridded.policy import GridPolicy
from botorch_safeslope.study.gridded.surrogate import Surrogate

_FACTORS = np.geomspace(1e-4, 1e2, 121)


class PredictionScore(NamedTuple):
    """The readings as they were told, and the errors of their predictions. It is never changed.

    Attributes:
        totals: The sum and the number of the oriented readings at each point.
        recent: The error and the model's own sd, for the last predictions at new points.
    """

    totals: dict[bytes, tuple[float, int]]
    recent: tuple[tuple[float, float], ...] = ()
    squared_errors: float = 0.0
    predictions: int = 0


class PredictionMonitor:
    """A surrogate, with the record of how well it has predicted."""

    def __init__(self, name: str, surrogate: Surrogate, policy: GridPolicy) -> None:
        self.name, self.surrogate, self.side, self._policy = name, surrogate, surrogate.side, policy
        self.guards = math.isfinite(self.side.limit)
        self.score = PredictionScore({})
        self._window = policy.recent_per_axis * (self.side.grid.dim + 2)

    @property
    def widening(self) -> float:
        """The root mean square of the standardised errors, and at least 1."""
        return max(1.0, math.sqrt((1 + self.score.squared_errors) / (1 + self.score.predictions)))

    @property
    def has_members(self) -> bool:
        """Whether the prior comes from an ensemble whose members differ."""
        simulated = self.surrogate.fitted.simulated
        return simulated is not None and simulated.has_members

    @property
    def is_tested(self) -> bool:
        """Whether the model has predicted enough new points for its errors to be judged."""
        return len(self.score.recent) >= self._window // 2

    @property
    def calibration(self) -> float:
        """The factor on its stated sd that the model has lately needed. In doubt it is 1.

        A prior is made wide for safety's sake. Taken at its word, it sees a gain everywhere.
        """
        if not self.is_tested:
            return 1.0
        errors, sds = np.transpose(self.score.recent)
        variances = (_FACTORS[:, None] * sds) ** 2 + self.surrogate.noise_variance
        misfit = (errors**2 / variances + np.log(variances)).sum(axis=1) / 2
        plausible = _FACTORS[misfit <= misfit.min() + self._policy.calibration_misfit]
        # Only members say where the model is good, so that errors in one place speak for others.
        least = min(plausible.max(), 1.0) if self.has_members else 1.0
        return float(max(least * self.widening, _FACTORS[misfit.argmin()]))

    @property
    def scale(self) -> float:
        """A typical change of the quantity across the safe region."""
        return self.surrogate.fitted.scale

    @property
    def resolution(self) -> float:
        """The standard deviation below which one more reading is not worth a trial."""
        of_noise = self._policy.resolution_noise * self.side.noise_sd
        return max(of_noise, self._policy.resolution_scale * self.scale)

    def take(self, point: Array, reading: float, *, learn: bool) -> None:
        """Keep the score of a reading. With `learn`, the surrogate takes it in."""
        fitted, most = self.surrogate.fitted, self._policy.most_surprise
        value = credible = self.side.sign * reading
        totals, recent, squared_errors, predictions = self.score
        if fitted.anchored:
            (mean,), (sd,) = self.surrogate.marginals(point[None])
            error = float(fitted.saturation(np.array(value)) - mean)
            spread = self._spread(sd) * (self._leniency(value) if error < 0 else 1.0)
            squared_errors += min(abs(error) / spread, most) ** 2
            predictions += 1
            if point.tobytes() not in totals:
                recent = (*recent, (error, float(sd)))[-self._window :]
            if self.guards:
                # A reading that is far too good, as from a slipped decimal point, must not certify.
                credible = max(value, float(mean) - max(most * spread, fitted.scale))
        if learn:
            total, count = totals.get(point.tobytes(), (0.0, 0))
            totals = {**totals, point.tobytes(): (total + value, count + 1)}
            self.surrogate.observe(point, credible)
        self.score = PredictionScore(totals, recent, squared_errors, predictions)

    def read_margin(self, point: Array) -> tuple[float, float]:
        """Return how far the mean reading at a point is inside the limit, and its sd."""
        total, count = self.score.totals.get(point.tobytes(), (0.0, 0))
        if not count:
            return math.inf, math.inf
        return self.side.limit - total / count, self.side.noise_sd / math.sqrt(count)

    def estimate(self, mean: float, sd: float, multiplier: float) -> Estimate:
        """Return an oriented prediction in the user's units and sign."""
        if not (self.guards or self.surrogate.fitted.anchored):
            return UNKNOWN
        centre = self.side.sign * mean
        return Estimate(centre, centre - multiplier * sd, centre + multiplier * sd)

    def tolerance(self, point: Array, mean: float, sd: float, sds: float, first: bool) -> Tolerance:
        """Return the readings that the prior allows, in the user's sign.

        Args:
            mean: The oriented prediction at the point, whose standard deviation is `sd`.
            sds: The standard deviations by which a reading may miss it.
            first: Whether this would be the first trial, at a seed.
        """
        fitted, side = self.surrogate.fitted, self.side
        spread, scale = self._spread(sd), self.scale
        least, most = mean - sds * spread * self._leniency(None), mean + sds * spread
        if not fitted.anchored:
            (least, most), spread = self._before_any_level(point, sds, first), math.inf
            scale = scale if self.guards else math.inf
        elif fitted.simulated is not None and point.tobytes() not in self.score.totals:
            # Ensembles have heavy tails: what a member predicts at a new point is only a surprise.
            low, high = fitted.simulated.span(point)
            unsafe = side.limit + self._policy.unsafe_sds * side.noise_sd
            least, most = min(least, low), max(most, min(high, unsafe))
        least = -math.inf if least <= fitted.saturation.low else least
        most = math.inf if most >= fitted.saturation.high else most
        least, most = sorted([side.sign * least, side.sign * most])
        return Tolerance(least, most, side.noise_sd, spread, scale)

    def _before_any_level(self, point: Array, sds: float, first: bool) -> tuple[float, float]:
        """The simulators may be off by a constant, so only two kinds of reading are questioned.

        One is the first at a seed, which is then repeated. The other is an unsafe one.
        """
        fitted = self.surrogate.fitted
        if fitted.simulated is None:
            return -math.inf, math.inf
        low, high = fitted.simulated.span(point)
        slack = sds * self.side.noise_sd + 2 * math.sqrt(fitted.process.floor)
        if first and self.has_members:
            # One wild member must not excuse a typo in the dangerous direction.
            low = fitted.simulated.quantile(point[None], self._policy.rare_share)[0]
        if first:
            return low - slack, high + slack
        return -math.inf, max(high + slack, self.side.limit + sds * self.side.noise_sd)

    def _spread(self, sd: float) -> float:
        return math.sqrt(sd**2 + self.surrogate.noise_variance)

    def _leniency(self, value: float | None) -> float:
        """The factor on the spread below a mean that is the bound, and so is meant to be high."""
        if not self.guards or self.surrogate.fitted.simulated is not None:
            return 1.0
        first = next((total / count for total, count in self.score.totals.values()), value)
        if first is None:
            return math.inf
        return max(1.0, (self.side.limit - first) / (2 * self.scale))
