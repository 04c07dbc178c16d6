"""The certifier on a guard's box, and what stands in the way when no point passes."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.box_data import BoxData, reads_safe
from botorch_safeslope.risk.certifier import Certifier
from botorch_safeslope.space.domain import Domain

# A margin under this many noise standard deviations is blamed on the noise.
_NOISY = 5.0
_BLOCK = 512


class BoxCertifier:
    """Judges `n x d` points in the user's units.

    Attributes:
        X: The trials' points.
        anchors: The distinct points that have read safe at least once.
        starts: The anchors that have never read unsafe. They are trusted.
    """

    def __init__(self, data: BoxData, accepted: float) -> None:
        self.box = data.box
        self.X = data.X
        self.accepted = accepted
        self._columns = len(data.outputs)
        is_safe = reads_safe(data.outputs, data.Y)
        self.anchors = np.unique(data.X[is_safe], axis=0)
        self.starts = self.anchors[~self.box.among(self.anchors, data.X[~is_safe])]
        bounded = [column for column, output in enumerate(data.outputs) if output.sides]
        self._surrogate = data.subset(bounded).surrogate()

    def within(self, domain: Domain | None = None) -> Certifier:
        """Return the certifier of positions in a domain; by default in the whole box."""
        domain = domain or self.box.domain(self.box.targets)
        return Certifier(self._surrogate, self.accepted, domain, self.box.positions(self.anchors))

    def certify(self, points: Array) -> tuple[Array, Array]:
        """Return the risks of any number of points, and which of them are certified."""
        points = self.box.on_levels(points)
        positions = self.box.positions(points)
        is_trial = self.box.is_trial(points)
        risks = np.zeros(len(points))
        certified = ~is_trial
        certifier = self.within()
        for first in range(0, is_trial.sum(), _BLOCK):
            rows = np.flatnonzero(is_trial)[first : first + _BLOCK]
            certificate = certifier.certify(positions[rows])
            risks[rows] = certificate.risk
            certified[rows] = certificate.certified
        return risks, certified

    def is_safe(self, points: Array) -> Array:
        """Say which points are certified or are starts."""
        _, certified = self.certify(points)
        return certified | self.box.among(points, self.starts)

    def obstacle(self) -> str:
        """Say which bound holds the search at the safest anchor, why, and what would help."""
        certifier = self.within()
        surrogate = self._surrogate
        certificate = certifier.certify(certifier.anchors)
        safest = certificate.risks.sum(axis=0).argmin()
        column, sign = surrogate.sides[certificate.tightest[safest]]
        level = dict(surrogate.specs[column].sides)[sign]
        name = f"{'upper' if sign > 0 else 'lower'}={level:g}"
        if self._columns > 1:
            name += f" of column {column}"
        if not (sign * surrogate.data.readings[column] < sign * level).any():
            return f"Every safe reading sits exactly on {name}. Move that bound, or drop it."
        output = surrogate.predict(self.box.positions(self.anchors[[safest]])).outputs[column]
        warp = output.model.warp
        part = output.parts[-1] if sign < 0 else output.parts[0]
        predicted = float(warp.back(part.mean[0]))
        margin = sign * (level - predicted)
        warp_slope = warp.slope(warp.back(output.mean[0]))
        noise = float(output.noise()[0] / warp_slope)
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
