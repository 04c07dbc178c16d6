"""What is known about a quantity before it is measured."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from typing import Any

import numpy as np
from botorch.models.model import Model

from botorch_safeslope.checks import ArrayLike, as_array, as_positive
from botorch_safeslope.models.gridded.fitted import (
    FittedPrior,
    MeanReadings,
    OutputSide,
    checked_data,
)
from botorch_safeslope.models.gridded.process import stationary
from botorch_safeslope.models.gridded.process_gp import FixedPriorGP
from botorch_safeslope.models.gridded.simulator_process import fit_simulators
from botorch_safeslope.models.simulator_gp import SimulatorGP
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.simulation.simulator import checked_executor
from botorch_safeslope.space.grid import Grid


class Prior(ABC):
    """The base of `SimulatorPrior`, `MaternPrior` and `TablePrior`. Not for subclassing."""

    simulation: CachedSimulators | None = None

    def build_model(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        *,
        grid: Grid,
        noise_sd: float,
        threshold: float | None = None,
        maximize: bool = False,
    ) -> Model:
        """Return this prior, conditioned on data, as a BoTorch model in the units of `train_Y`.

        Args:
            train_X: `n x d` measured points, `n >= 1`.
            train_Y: `n x 1` readings.
            grid: The search space.
            noise_sd: The standard deviation of a reading.
            threshold: The safety bound that the model is to guard, if any.
            maximize: Whether high values are the good and the safe ones.
        """
        return self._model(*checked_data(grid, train_X, train_Y, noise_sd, threshold, maximize))

    def _model(self, side: OutputSide, readings: MeanReadings) -> Model:
        return FixedPriorGP(self._fit(side, readings), side, readings)

    @abstractmethod
    def _fit(
        self, side: OutputSide, readings: MeanReadings, error: float = DEFAULT_ERROR
    ) -> FittedPrior:
        """Return the prior of one side."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Describe the prior for the journal."""


class SimulatorPrior(Prior):
    """A simulator, and plausible variants of it whose disagreement shows where it may be wrong.

    Simulators are black boxes and must be deterministic. They are called lazily, in batches,
    and once for each point while it is cached.

    Args:
        simulator: Maps an `n x d` float64 tensor to `n` or `n x 1` values, tensor or array.
            NaN or inf means "unstable there".
        ensemble: A list of such simulators, or one callable that returns `m x n` values.
            A few hundred members are best. Without an ensemble, members are made from
            the simulator, as for `AR1GP.from_simulator`. With one member, or members that
            agree around the seeds, they are too, with a warning.
        executor: Spreads the members over a `concurrent.futures.Executor`. An ensemble that
            is one callable has its points spread instead.
        floor: The standard deviation of the error that remains where all members agree, in the
            quantity's units. The default is 3 % of the gap between the bound and the best
            simulated value. Raise it if the plant has effects that no member has.
    """

    simulation: CachedSimulators

    def __init__(
        self,
        simulator: BatchSimulator,
        ensemble: BatchEnsemble | None = None,
        *,
        executor: Executor | None = None,
        floor: float | None = None,
    ) -> None:
        self.simulation = CachedSimulators(simulator, ensemble, executor)
        self._floor = None if floor is None else as_positive(floor, "floor")

    @property
    def calls(self) -> int:
        """The evaluations so far: points times simulators, the ensemble's members included."""
        return self.simulation.calls

    @property
    def executor(self) -> Executor | None:
        """Runs the simulators. Assign a new one after a pool has broken."""
        return self.simulation.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self.simulation.executor = checked_executor(executor)

    def _model(self, side: OutputSide, readings: MeanReadings) -> Model:
        return SimulatorGP(
            readings.points,
            side.sign * readings.values,
            self.simulation,
            grid=side.grid,
            noise_sd=side.noise_sd,
            threshold=None if math.isinf(side.limit) else side.sign * side.limit,
            maximize=side.sign < 0,
            floor=self._floor,
        )

    def _fit(
        self, side: OutputSide, readings: MeanReadings, error: float = DEFAULT_ERROR
    ) -> FittedPrior:
        return fit_simulators(self.simulation, side, readings, error=error, floor=self._floor)

    def settings(self) -> dict[str, Any]:
        return {"kind": "SimulatorPrior", "floor": self._floor}


class MaternPrior(Prior):
    """A stationary Matern 5/2 prior, for when there is no simulator.

    Its mean is the bound that it guards (each side of a limit by itself), so that no point is
    safe without data. Where there is no bound, it is the first reading. This prior cannot see
    a cliff, such as the edge of stability, that is steeper than `sd / lengthscale`.

    Args:
        sd: How far the quantity may lie from that mean, in its own units.
        lengthscale: The distance over which it may change by about `sd`, in the axes' units:
            one number, or one for each axis.
    """

    def __init__(self, sd: float, lengthscale: ArrayLike) -> None:
        self._sd = as_positive(sd, "sd")
        self._lengthscale = np.atleast_1d(as_array(lengthscale, "lengthscale"))
        if self._lengthscale.ndim != 1 or not (self._lengthscale > 0).all():
            raise ValueError(
                f"lengthscale must be one positive number or one for each axis, got {lengthscale}."
            )

    def _fit(
        self, side: OutputSide, readings: MeanReadings, error: float = DEFAULT_ERROR
    ) -> FittedPrior:
        if len(self._lengthscale) not in (1, side.grid.dim):
            raise ValueError(
                f"lengthscale must be one number or {side.grid.dim}, one for each axis, "
                f"got {len(self._lengthscale)}."
            )
        levels = [side.limit] if math.isfinite(side.limit) else readings.values[:1].tolist()
        lengthscale = np.broadcast_to(self._lengthscale, side.grid.dim)
        return FittedPrior(stationary(sum(levels), self._sd, lengthscale), self._sd, bool(levels))

    def settings(self) -> dict[str, Any]:
        return {"kind": "MaternPrior", "sd": self._sd, "lengthscale": self._lengthscale.tolist()}
