"""An allowance for a cliff, which no smooth model foresees from the readings before it."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_prior import stretch
from botorch_safeslope.models.surrogate import Forecast, Surrogate

# In two dimensions, a step of 0.025 past the safe readings then has a risk of 1e-4.
_REACH = 0.093
# A predicted gain of one whole margin pays for a step of this length.
_CREDIT = 0.3
_PROJECTIONS = 8
_LONGEST_STEP = 0.02  # One step of a parameter counts as at most this.


class StepRisk:
    """The risks of a cliff on each side of one output, from where it has read safe."""

    def __init__(self, surrogate: Surrogate, name: str) -> None:
        self._embed, self._name = surrogate.embed, name
        # A parameter with coarse steps could never move if one step counted in full.
        self._factors = np.minimum(_LONGEST_STEP / np.maximum(surrogate.steps, 1e-12), 1)
        model, values = surrogate.outputs[name], surrogate.data.readings[name]
        positions, values = surrogate.data.positions[~np.isnan(values)], values[~np.isnan(values)]
        seen, repeats = np.unique(positions, axis=0, return_inverse=True)
        self._seen = self._embed(seen) * self._factors
        self._seen_margins = self._margins(surrogate.predict(seen))
        # Repeats of a point count by their mean. Without any margin, nothing is safe.
        self._is_safe = []
        for (sign, level), mixture in zip(model.levels, model.mixtures, strict=True):
            excess = sign * (mixture.observations.values - level)
            self._is_safe.append((np.bincount(repeats.ravel(), excess) <= 0) & (excess < 0).any())

    def __call__(self, forecast: Forecast) -> Array:
        """Return `sides x n` risks."""
        points = self._embed(forecast.positions) * self._factors
        sides = zip(self._margins(forecast), self._seen_margins, self._is_safe, strict=True)
        return np.array(
            [
                _cliff_risk(points, margins, self._seen, seen_margins, is_safe)
                if is_safe.any()
                else np.ones(len(points))
                for margins, seen_margins, is_safe in sides
            ]
        )

    def _margins(self, forecast: Forecast) -> list[Array]:
        output = forecast.outputs[self._name]
        sides = zip(output.model.levels, output.parts, output.model.units, strict=True)
        return [sign * (level - part.mean) / unit for (sign, level), part, unit in sides]


def _cliff_risk(
    positions: Array, margins: Array, seen: Array, seen_margins: Array, is_safe: Array
) -> Array:
    """Return `n` risks that grow with the distance from the convex hull of the safe readings.

    The risk is 1 where the nearest reading is unsafe: a smooth model may take a pit for noise.

    Args:
        positions: `n x d`, from 0 to 1 inside the box.
        margins: The `n` predicted margins, as shares of the largest seen.
        seen: The `k x d` distinct measured positions.
        seen_margins: Their `k` margins.
        is_safe: Which of them read safe; at least one.
    """
    nearest = cdist(positions, seen, "sqeuclidean").argmin(axis=1)
    foot, foot_margins = seen[nearest], seen_margins[nearest]
    safe, safe_margins = seen[is_safe], seen_margins[is_safe]
    # Frank-Wolfe steps. The foot stays in the hull, so stopping early only overstates the risk.
    for _ in range(_PROJECTIONS):
        offset = positions - foot
        corner = (offset @ safe.T).argmax(axis=1)
        edge = safe[corner] - foot
        share = ((offset * edge).sum(axis=1) / ((edge**2).sum(axis=1) + 1e-20)).clip(0, 1)
        foot = foot + share[:, None] * edge
        foot_margins = foot_margins + share * (safe_margins[corner] - foot_margins)
    distance = np.linalg.norm(positions - foot, axis=1) / stretch(positions.shape[1])
    unpaid = distance - _CREDIT * np.maximum(margins - foot_margins, 0)
    return np.where(is_safe[nearest], ndtr(-_REACH / np.maximum(unpaid, 1e-12)), 1.0)
