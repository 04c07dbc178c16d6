"""A BoTorch model whose prior comes from simulators."""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope.checks import (
    ArrayLike,
    as_flag,
    as_number,
    as_positive,
    as_values,
)
from botorch_safeslope.models.gridded.fitted import MeanReadings, OutputSide
from botorch_safeslope.models.gridded.process_gp import FixedPriorGP
from botorch_safeslope.models.gridded.simulator_process import (
    fit_simulators,
    warn_if_ensemble_is_idle,
)
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.space.grid import Grid, checked_grid


class SimulatorGP(FixedPriorGP):
    """A `SingleTaskGP` with simulators as its mean and their disagreement as its covariance.

    Members that match the data count for more, and a constant offset between simulators and
    plant is learned. There is nothing to fit. The model has no gradient in `X`, so optimise
    acquisitions over a list of points. In a loop use `SimulatorPrior.build_model`, which keeps
    the simulators' results from one model to the next.

    Args:
        train_X: `n x d` measured points, `n >= 1`. Put a safe one first.
        train_Y: `n x 1` readings.
        simulator: Maps an `n x d` float64 tensor to `n` or `n x 1` values.
        ensemble: Plausible variants of the simulator: a list, or one callable that returns
            `m x n`. NaN or inf means "unstable there". Without an ensemble, members are
            made as for `AR1GP.from_simulator`.
        grid: The search space, which sets the lengthscales. Points may lie off it.
        noise_sd: The standard deviation of a reading.
        threshold: The safety bound. The model clips values far on its unsafe side, readings
            included, so its predictions there say "unsafe" but not by how much.
        maximize: Whether high values are the good and the safe ones.
        floor: As for `SimulatorPrior`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        simulator: BatchSimulator | CachedSimulators,
        ensemble: BatchEnsemble | None = None,
        *,
        grid: Grid,
        noise_sd: float,
        threshold: float | None = None,
        maximize: bool = False,
        floor: float | None = None,
    ) -> None:
        side, readings = checked_data(grid, train_X, train_Y, noise_sd, threshold, maximize)
        if not isinstance(simulator, CachedSimulators):
            simulator = CachedSimulators(simulator, ensemble)
        floor = None if floor is None else as_positive(floor, "floor")
        simulator.check_for_noise(grid.names, side.seeds[0])
        warn_if_ensemble_is_idle(simulator, side)
        fitted = fit_simulators(simulator, side, readings, floor=floor)
        values = fitted.saturation(readings.values)
        super().__init__(
            fitted.process, side.sign, readings.points, values, fitted.noise_variance(side)
        )


def checked_data(
    grid: Grid,
    train_X: ArrayLike,
    train_Y: ArrayLike,
    noise_sd: float,
    threshold: float | None,
    maximize: bool,
) -> tuple[OutputSide, MeanReadings]:
    """Orient a user's training data. The first safe point takes the place of the seeds."""
    checked_grid(grid)
    points = grid.lattice.read(train_X, "train_X")
    if not len(points):
        raise ValueError("train_X is empty; measure at least one safe point first.")
    sign = -1.0 if as_flag(maximize, "maximize") else 1.0
    values = sign * as_values(train_Y, "train_Y", len(points))
    limit = math.inf if threshold is None else sign * as_number(threshold, "threshold")
    seed = points[[np.argmax(values <= limit)]]
    side = OutputSide(grid, seed, sign, limit, as_positive(noise_sd, "noise_sd", or_zero=True))
    return side, MeanReadings(points, values, np.ones(len(points)))
