"""The package's own model of a user's readings, in the form that the paper's rules read.

A GP that was fitted to safe readings concludes that everything is safe, so it cannot certify. The
guard's surrogate does so in its place. Positions are shares of the axes, counted in grid steps.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from botorch_safeslope import defaults
from botorch_safeslope.acquisition.moments import Moments
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.gridded.process import UNSAFE_SDS
from botorch_safeslope.models.mixture_gp import MAX_ROWS
from botorch_safeslope.models.output import OutputForecast
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.training_data import TrainingData
from botorch_safeslope.models.warp import Output
from botorch_safeslope.space.grid import Lattice
from botorch_safeslope.space.step_limit import step_limit

_NAME = "f"


class OwnMoments(Moments):
    """The mean and the sd of the surrogate's mixture, widened beyond the readings.

    Args:
        readings: At `n x d` points, on the grid or off it.
        sign: Safe means `sign * f <= limit`.
    """

    affordable = 200_000
    _block = 512

    def __init__(self, lattice: Lattice, readings: TrainingData, sign: float, limit: float) -> None:
        super().__init__(lattice, 2)
        if len(readings.values) > MAX_ROWS:
            raise TooLargeError(
                f"model has {len(readings.values):,} readings, and the package's own model takes "
                f"at most {MAX_ROWS:,}. Keep the unsafe ones and those nearest to the search."
            )
        positions = lattice.shares(readings.inputs)
        is_known = ~np.isnan(readings.variances)
        output = Output([(sign, sign * limit)])
        if is_known.any():
            noise = float(np.median(readings.variances[is_known])) ** 0.5
            output = output._replace(noise=noise, variances=readings.variances)
        self._surrogate = Surrogate(
            {_NAME: output},
            Data(positions, {_NAME: readings.values}),
            steps=lattice.step_shares,
            dim=int((lattice.step_shares > 0).sum()),
        )
        self._scale = self._surrogate.outputs[_NAME].warp.scale
        self._origin = sign * limit
        reads_safe = sign * readings.values <= limit
        self._safe = KDTree(np.unique(positions[reads_safe], axis=0))
        self._unsafe = KDTree(positions[~reads_safe])
        model = self._surrogate.outputs[_NAME]
        noise = self._scale * model.mixtures[0].noise
        is_clearly_past = sign * readings.values > limit + UNSAFE_SDS * noise
        self._failed = lattice.keys_among(readings.inputs[is_clearly_past])

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        change = np.empty(len(sources))
        sd = np.empty(len(sources))
        for start in range(0, len(sources), self._block):
            part = slice(start, start + self._block)
            change[part], sd[part] = self._difference(sources[part], targets[part])
        return change, sd

    def reaches(self, keys: Array) -> Array:
        """Say which points lie within one grid step or the step limit of a safe reading."""
        if not self._safe.n:
            return np.zeros(len(keys), dtype=bool)
        positions = self.lattice.shares(self.lattice.points(keys))
        gaps = np.abs(positions - self._safe.data[self._safe.query(positions)[1]])
        longest = min(step_limit(self._safe.data, defaults.STEP_GROWTH), defaults.MAX_STEP)
        is_near = np.linalg.norm(gaps, axis=1) <= max(longest, defaults.FINEST_NOTCH) + 1e-9
        steps = gaps / np.maximum(self.lattice.step_shares, 1e-300)
        return is_near | (np.linalg.norm(steps, axis=1) <= 1 + 1e-6)

    def rules_out(self, keys: Array) -> Array:
        """Say which points have an unsafe nearest reading. A smooth model may take it for noise."""
        if not self._unsafe.n:
            return np.zeros(len(keys), dtype=bool)
        positions = self.lattice.shares(self.lattice.points(keys))
        return self._unsafe.query(positions)[0] <= self._safe.query(positions)[0] + 1e-9

    def has_failed(self, keys: Array) -> Array:
        return np.isin(keys, self._failed)

    def _compute(self, points: Array) -> Array:
        return self._rows_of(*self._forecast(points))

    def _difference(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        keys = np.union1d(sources, targets)
        forecast, kink_sd = self._forecast(self.lattice.points(keys))
        rows = self._rows_of(forecast, kink_sd)
        self._remember(keys, lambda new: rows[keys.searchsorted(new)])
        first = keys.searchsorted(sources)
        second = keys.searchsorted(targets)
        change, sd = forecast.differences(first, second)
        return self._scale * change, self._scale * np.hypot(sd, kink_sd[second] - kink_sd[first])

    def _forecast(self, points: Array) -> tuple[OutputForecast, Array]:
        """Return the forecast at `n x d` points, and the sd of a kink beyond the safe readings.

        The surrogate shrinks its first steps, so that one can be taken. That must not hide how far
        a longer step goes, so the kink is counted in the true positions.
        """
        positions = self.lattice.shares(points)
        forecast = self._surrogate.predict(positions).outputs[_NAME]
        if not self._safe.n:
            return forecast, np.zeros(len(points))
        nearest = self._safe.query(positions)[1]
        return forecast, forecast.model.kink_sd(positions, self._safe.data, nearest)

    def _rows_of(self, forecast: OutputForecast, kink_sd: Array) -> Array:
        mean = self._origin + self._scale * forecast.mean
        variance = self._scale**2 * (forecast.sd**2 + kink_sd**2)
        return np.column_stack([mean, variance])
