"""The certifier on a guard's box, and what stands in the way when no point passes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.scaling import Output
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.safety.certifier import Certifier
from botorch_safeslope.space.box import Box

# A margin under this many noise standard deviations is blamed on the noise.
_NOISY = 5.0
_BLOCK = 512


class BoxCertifier:
    """Judges `n x d` points in the user's units, from `n x m` readings `Y` at the points `X`.

    Attributes:
        anchors: The distinct points that have read safe at least once.
        starts: The anchors that have never read unsafe. They are trusted.
    """

    def __init__(
        self, box: Box, X: Array, Y: Array, outputs: Mapping[str, Output], accepted: float
    ) -> None:
        self.box, self.X, self.accepted, self._columns = box, X, accepted, len(outputs)
        readings = dict(zip(outputs, Y.T, strict=True))
        limited = {name: output for name, output in outputs.items() if output.sides}
        is_safe = np.all([it.margin(readings[name]) >= 0 for name, it in limited.items()], axis=0)
        self.anchors = np.unique(X[is_safe], axis=0)
        self.starts = self.anchors[~box.among(self.anchors, X[~is_safe])]
        dim = int(box.domain({}).free.sum())
        self._surrogate = Surrogate(limited, Data(box.positions(X), readings), dim=dim)

    def with_fixed(self, fixed: Mapping[int, float]) -> Certifier:
        """Return the certifier of positions, for a search that keeps some columns at values."""
        anchors = self.box.positions(self.anchors)
        return Certifier(self._surrogate, self.accepted, self.box.domain(fixed), anchors)

    def certify(self, points: Array) -> tuple[Array, Array]:
        """Return the risks of any number of points, and which of them are certified."""
        certifier, positions = self.with_fixed({}), self.box.positions(points)
        blocks = map(certifier.certify, np.array_split(positions, len(points) // _BLOCK + 1))
        risks, certified = zip(*((it.risk, it.certified) for it in blocks), strict=True)
        return np.concatenate(risks), np.concatenate(certified)

    def is_safe(self, points: Array) -> Array:
        """Say which points are certified or are starts."""
        return self.certify(points)[1] | self.box.among(points, self.starts)

    def obstacle(self) -> str:
        """Say which bound holds the search at the safest anchor, why, and what would help."""
        certifier, surrogate = self.with_fixed({}), self._surrogate
        certificate = certifier.certify(certifier.anchors)
        safest = certificate.risks.sum(axis=0).argmin()
        column, sign = surrogate.sides[certificate.tightest[safest]]
        level = dict(surrogate.specs[column].sides)[sign]
        name = f"{'upper' if sign > 0 else 'lower'}={level:g}"
        name += f" of column {column}" * (self._columns > 1)
        if not (sign * surrogate.data.readings[column] < sign * level).any():
            return f"Every safe reading sits exactly on {name}. Move that bound, or drop it."
        output = surrogate.predict(self.box.positions(self.anchors[[safest]])).outputs[column]
        warp = output.model.warp
        margin = sign * (level - float(warp.back(output.parts[-(sign < 0)].mean[0])))
        noise = warp.scale * float(output.noise()[0])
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
