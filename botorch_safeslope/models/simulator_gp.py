"""A BoTorch model whose prior comes from simulators."""

from __future__ import annotations

from botorch_safeslope.checks import (
    ArrayLike,
    as_positive,
)
from botorch_safeslope.models.gridded.fitted import checked_data
from botorch_safeslope.models.gridded.process_gp import FixedPriorGP
from botorch_safeslope.models.gridded.simulator_process import (
    fit_simulators,
    warn_if_ensemble_is_idle,
)
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.space.grid import Grid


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
        super().__init__(fit_simulators(simulator, side, readings, floor=floor), side, readings)
