"""Certify points from readings alone, and say what stands in the way when none passes."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.readings import Readings
from botorch_safeslope.safety.certificate import Certificate, certify

# A margin under this many noise standard deviations is blamed on the noise.
_NOISY = 5.0


class Certifier:
    """Judges `n x d` points in the user's units.

    Attributes:
        anchors: The distinct points that have read safe at least once.
        starts: The anchors that have never read unsafe. They are trusted.
    """

    def __init__(self, readings: Readings, accepted: float) -> None:
        self.readings, self.accepted, self.box = readings, accepted, readings.box
        self._sides = readings.sides
        self.anchors = np.unique(readings.X[readings.read_safe], axis=0)
        self.starts = self.anchors[~self.box.among(self.anchors, readings.X[~readings.read_safe])]

    def certify(self, points: Array) -> Certificate:
        """Return the certificate, with one row of risks for each bound."""
        positions = self.box.positions(points)
        return certify([side.risk(positions) for _, side in self._sides], self.accepted)

    def is_safe(self, points: Array) -> Array:
        """Say which points are certified or are starts."""
        return self.certify(points).certified | self.box.among(points, self.starts)

    def obstacle(self) -> str:
        """Say which bound holds the search at the safest anchor, why, and what would help."""
        certificate = self.certify(self.anchors)
        safest = certificate.risks.sum(axis=0).argmin()
        column, side = self._sides[certificate.tightest[safest]]
        name = f"{'upper' if side.sign > 0 else 'lower'}={side.level:g}"
        name += f" of column {column}" * (len(self.readings.limits) > 1)
        if not side.has_margin:
            return f"Every safe reading sits exactly on {name}. Move that bound, or drop it."
        margin, noise = side.margin_and_noise(self.box.positions(self.anchors[safest]))
        if margin < 0:
            return (
                f"The points that read safe are outweighed by readings past {name} at or near "
                "them. Add a start with more margin."
            )
        if margin < _NOISY * noise:
            return (
                f"The margin to {name} is about {margin:.3g}, too little beside a noise of about "
                f"{noise:.3g}. Repeated readings help, as does a start with more margin."
            )
        if not certificate.certified[safest]:
            return (
                f"Even the safest measured point has a risk of {certificate.risk[safest]:.2g} for "
                f"{name}, above risk={self.accepted:g}. Repeated readings help, as do a known "
                "noise and a higher risk."
            )
        return (
            f"The output may change too fast for its margin of about {margin:.3g} to {name}. "
            "Check train_Y for wild readings, narrow the bounds, or add a start with more margin."
        )
