"""One bound of an output that no simulator describes, learned from its readings alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_prior import blind_prior
from botorch_safeslope.models.cliff import cliff_risk
from botorch_safeslope.models.mixture import Features, Marginals, Mixture, Observations

# A reading counts as at most this many units from the prior's mean: 1e50 would swamp all others.
_FARTHEST = 30.0
# A margin this many times the typical one is an error code or a glitch, and sets no scale.
_GLITCH = 1e6
_BLOCK = 256


class ScaledMixture(NamedTuple):
    """An output is `centre + factor * g`, and `mixture` is the posterior of `g`."""

    centre: float
    factor: float
    mixture: Mixture

    @classmethod
    def fit(
        cls, positions: Array, values: Array, centre: float, factor: float, noise: float | None
    ) -> ScaledMixture:
        """Condition the blind prior on `n` readings. `noise` is in their units, if it is known."""
        unit = abs(factor)
        scaled = (values - centre).clip(-_FARTHEST * unit, _FARTHEST * unit) / factor
        prior = blind_prior(positions.shape[1], None if noise is None else noise / unit)
        readings = Observations(Features.constant(positions), scaled, np.ones(len(values)))
        return cls(centre, factor, Mixture(prior, readings))

    @classmethod
    def unbounded(cls, positions: Array, values: Array, noise: float | None) -> ScaledMixture:
        """Fit an output that has no bound to take a scale from."""
        centre = float(np.median(values))
        return cls.fit(positions, values, centre, _largest_ordinary(abs(values - centre)), noise)


class BlindSide:
    """The belief about one bound. Its `g` is 0 on the bound, and -1 at the largest margin seen.

    Args:
        positions: `n x d`, from 0 to 1 inside the box.
        values: The `n` finite readings.
        sign: 1 for an upper bound, -1 for a lower one.
        level: The bound.
        noise: The readings' standard deviation, if it is known.

    Attributes:
        has_margin: Whether any reading lies strictly inside. If not, nothing is certified.
        unit: The largest margin, in the output's units.
    """

    def __init__(
        self, positions: Array, values: Array, sign: float, level: float, noise: float | None = None
    ) -> None:
        self.sign, self.level = sign, level
        margins = sign * (level - values)
        self.has_margin = bool((margins > 0).any())
        self.unit = _largest_ordinary(margins if self.has_margin else -margins)
        self.belief = ScaledMixture.fit(positions, values, level, sign * self.unit, noise)
        # Repeats of a point count by their mean.
        self._seen, repeats = np.unique(positions, axis=0, return_inverse=True)
        self._is_safe = np.bincount(repeats, self.belief.mixture.observations.values) <= 0
        self._margins = -self._predict(self._seen).mean

    def risk(self, positions: Array) -> Array:
        """Bound the chances that the noise-free output is unsafe at `n x d` positions."""
        if not (self.has_margin and self._is_safe.any()):
            return np.ones(len(positions))
        risks = []
        for block in np.array_split(positions, len(positions) // _BLOCK + 1):
            belief = self._predict(block)
            cliff = cliff_risk(block, -belief.mean, self._seen, self._margins, self._is_safe)
            risks.append(belief.above(0) + cliff)
        return np.minimum(np.concatenate(risks), 1.0)

    def margin_and_noise(self, position: Array) -> tuple[float, float]:
        """Estimate the margin at a `d` position and the noise's sd, in the output's units."""
        excess = self._predict(position[None]).mean.item()
        return -self.unit * excess, self.unit * self.belief.mixture.noise

    def _predict(self, positions: Array) -> Marginals:
        return self.belief.mixture.predict(Features.constant(positions))


def _largest_ordinary(sizes: Array) -> float:
    """Return the largest of some sizes that is no glitch, or 1 if all are zero."""
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    return float(sizes[sizes / _GLITCH <= sizes[(len(sizes) - 1) // 2]][-1])
