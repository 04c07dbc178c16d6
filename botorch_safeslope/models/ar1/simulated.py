"""The parts of an `AR1GP` whose prior comes from a simulator alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import as_positive
from botorch_safeslope.models.ar1.modules import AR1Kernel, AR1Mean
from botorch_safeslope.models.gridded.fitted import FittedPrior, MeanReadings, OutputSide
from botorch_safeslope.models.gridded.priors import Prior, SimulatorPrior
from botorch_safeslope.models.gridded.process_gp import prior_mean
from botorch_safeslope.models.gridded.simulator_process import WIDTHS, warn_if_ensemble_is_idle
from botorch_safeslope.models.gridded.table import Table

_MOST_ERROR = 2.0
# The simulator has the wrong sign if its negative fits the readings this many times better.
_MIRROR_FIT = 3.0


class SimulatorMean(AR1Mean):
    """The simulator at level 0. Level 1 adds the mean of its error.

    Attributes:
        process: The prior of level 1 for `rho = 1`, in the user's sign.
    """

    def __init__(self, kernel: AR1Kernel, fitted: FittedPrior, sign: float) -> None:
        super().__init__(kernel)
        self._sign = sign
        self._highest_limit = fitted.saturation.high - WIDTHS.ceiling / 2 * fitted.scale
        self.process, *self._levels = (
            replace(part, sign=sign) for part in (fitted.process, *fitted.levels)
        )

    def require_guards(self, sign: float, limit: float) -> None:
        """Raise unless `sign * f <= limit` can be certified: unstable points are clipped."""
        if math.isfinite(limit) and (sign != self._sign or limit > self._highest_limit):
            raise ValueError(
                f"The model was not built for the bound {sign * limit:g}, so it could take an "
                "unstable point for a safe one. Give AR1GP.from_simulator the same threshold "
                "and maximize; for a lower bound, maximize=True."
            )

    def forward(self, x: Tensor) -> Tensor:
        """Return the `... x n` prior mean."""
        low, error = (prior_mean(level, x[..., :-1]) for level in self._levels)
        top = self._kernel[0].raw_rho[..., :1] * low + error
        return super().forward(x) + torch.where(x[..., -1] > 0.5, top, low)


def simulator_prior(
    simulator: Any, ensemble: Any, error: float, side: OutputSide, readings: MeanReadings
) -> FittedPrior:
    """Check the arguments of `AR1GP.from_simulator`, and return its prior."""
    if (error := as_positive(error, "error")) > _MOST_ERROR:
        raise ValueError(f"error is a share, and got {error:g}; write 25 % as 0.25.")
    side.grid.lattice.locate(readings.points, "train_X")
    if readings.anchor(side) is None:
        rule = f"{'>=' if side.sign < 0 else '<='} {side.sign * side.limit:g}"
        raise ValueError(
            f"No reading is safe: the seed reads {side.sign * readings.values.min():g}, which is "
            f"{'below' if side.sign < 0 else 'above'} the threshold (safe means f {rule}). Start "
            "from a safe point, or check threshold and maximize."
        )
    is_table = isinstance(simulator, tuple | list) and len(simulator) == 2
    if ensemble is not None and (is_table or isinstance(simulator, Prior)):
        raise ValueError("ensemble needs a callable simulator. Give it to the SimulatorPrior.")
    if is_table:
        simulator = Table(*simulator)
    prior = simulator if isinstance(simulator, Prior) else SimulatorPrior(simulator, ensemble)
    fitted = prior._fit(side, readings, error)
    if prior.simulation is not None:
        warn_if_ensemble_is_idle(prior.simulation, side)
    if not fitted.levels:
        raise TypeError(f"simulator is a {type(simulator).__name__}, which has no simulator.")
    _require_same_sign(fitted, side, readings)
    return fitted


def _require_same_sign(fitted: FittedPrior, side: OutputSide, readings: MeanReadings) -> None:
    """The prior would take a mirrored simulator for an offset, and its cliffs for valleys."""
    assert fitted.simulated is not None
    safe = readings.values <= max(side.limit, readings.values.min())
    values = readings.values[safe]
    members = side.sign * fitted.simulated.simulation.values(readings.points[safe])
    members = np.where(np.isfinite(members), members, np.inf)
    gap, mirrored_gap = (np.median(np.abs(values - sign * members[:, 0])) for sign in (1, -1))
    unexplained = (values < members.min(axis=1)) | (values > members.max(axis=1))
    margin = min(side.limit - np.median(values), fitted.scale)
    if unexplained.mean() > 0.5 and gap > max(_MIRROR_FIT * mirrored_gap, margin):
        raise ValueError(
            f"simulator seems to have the wrong sign: it gives {side.sign * members[0, 0]:.4g} "
            f"where the plant reads {side.sign * values[0]:.4g}. It must return the same quantity "
            "as train_Y. For a reward, pass maximize=True and keep both signs. If it is only off "
            "by a constant, subtract that."
        )
