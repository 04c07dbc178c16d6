"""An ordinary BoTorch loop: with the guard, without it, or on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.random import Generator
from torch import Tensor

from benchmarks.methods.base import Method
from benchmarks.rigs.task import Point, Task
from botorch_safeslope import (
    Grid,
    SafeGuard,
    SafeMask,
    SafeSlope,
    SafeState,
    optimize_safe,
)

_LOOP_GRID_STEPS = 40
_LIST_ROWS = 1000
_LIST_STEPS = 100
_MC_SAMPLES = 64


class BoTorchLoop(Method):
    """Fit a GP, and maximise LogEI; qLogNEI for batches, and qLogNEHVI for several objectives.

    Args:
        task: Its outputs are negated, since BoTorch maximises.
        rng: Draws the simulator. The loop draws from torch's generator.
        search: "guard" is `optimize_safe` in the box, and "list" on a list of candidates.
            "unguarded" is `optimize_acqf`, and "grid" is `SafeSlope` on the fitted GP.
        q: The guard's batch size.
        guard_model: Use the guard's model, in place of BoTorch's default.
        simulator: Give the guard the plant, shifted by 4 % of each axis and scaled by 0.8: as a
            "function", or as 300 "rows" at a lower fidelity.
    """

    scored_each_trial = False

    def __init__(
        self,
        task: Task,
        rng: Generator,
        *,
        search: Literal["guard", "list", "unguarded", "grid"] = "guard",
        q: int = 1,
        guard_model: bool = False,
        simulator: Literal["function", "rows", None] = None,
    ) -> None:
        self._simulator = simulator
        self._task = task
        self._search = search
        self._q = q
        self._guard_model = guard_model
        self._start = task.row(task.start)
        self._reference = getattr(task, "reference", None)
        self._bounds = self._start.new_tensor([[r.low, r.high] for r in task.parameters.values()]).T
        self._lower = [-task.upper.get(name, math.inf) for name in task.truth(task.start)]
        self._X, self._Y = self._start[:0], self._start.new_empty(0, len(self._lower))
        sides = self._bounds.diff(dim=0)
        dim = len(task.parameters)
        self._shift = 0.04 * sides * torch.from_numpy(rng.choice([-1.0, 1.0], dim))
        self._rows = self._bounds[0] + torch.from_numpy(rng.random((300, dim))) * sides
        grid = self._grid_through_start(_LOOP_GRID_STEPS)
        self._state = SafeState.initial(grid, self._start, self._lower[-1], maximize=True)

    def ask(self, context: Point) -> Sequence[Point]:
        if not len(self._X):
            X = self._start
        elif self._search == "grid":
            X = self._step_on_grid()
        elif self._search == "unguarded":
            acqf = self._acquisition(self._model())
            X, _ = optimize_acqf(acqf, self._bounds, 1, num_restarts=10, raw_samples=512)
        else:
            guard = self._guard()
            model = self._model()
            choices = self._candidates() if self._search == "list" else None
            fixed = {-1: 1.0} if self._simulator == "rows" else None
            acqf = self._acquisition(model)
            X, _ = optimize_safe(acqf, self._q, guard=guard, choices=choices, fixed_features=fixed)
            X = X[:, : len(self._task.parameters)]
        return [self._task.point(row) for row in X]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._X = torch.cat([self._X, self._task.row(x)])
        self._Y = torch.cat([self._Y, -self._Y.new_tensor([list(readings.values())])])

    def recommend(self, context: Point) -> Point:
        X = self._at_fidelity(self._X, 1.0)
        means = self._model().posterior(X[:, None]).mean.flatten()
        return self._task.point(self._X[means.where(self._guard().is_safe(X), -math.inf).argmax()])

    def _guard(self) -> SafeGuard:
        if self._simulator != "rows":
            simulator = self._simulate if self._simulator else None
            return SafeGuard(self._X, self._Y, self._bounds, lower=self._lower, simulator=simulator)
        X = torch.cat([self._at_fidelity(self._X, 1.0), self._at_fidelity(self._rows, 0.0)])
        bounds = self._at_fidelity(self._bounds, 1.0)
        bounds[0, -1], Y = 0.0, torch.cat([self._Y, self._simulate(self._rows)])
        return SafeGuard(X, Y, bounds, lower=self._lower, target_fidelities={-1: 1.0})

    def _at_fidelity(self, X: Tensor, level: float) -> Tensor:
        return torch.nn.functional.pad(X, (0, int(self._simulator == "rows")), value=level)

    def _simulate(self, X: Tensor) -> Tensor:
        columns = (X + self._shift).clamp(*self._bounds).T.numpy()
        outputs = self._task.plant(**dict(zip(self._task.parameters, columns, strict=True)))
        return -0.8 * torch.from_numpy(np.column_stack(list(outputs.values())))

    def _model(self) -> Any:
        columns = [0] if self._reference is None else list(range(self._Y.shape[1]))
        if self._guard_model:
            return self._guard().model.subset_output(columns)
        return fitted_gp(self._X, self._Y[:, columns], self._bounds)

    def _acquisition(self, model: Any) -> Any:
        reference = self._reference
        if reference is None and self._q == 1:
            return LogExpectedImprovement(model, best_f=self._Y[:, 0].max())
        sampler = SobolQMCNormalSampler(torch.Size([_MC_SAMPLES]))
        if reference is None:
            return qLogNoisyExpectedImprovement(model, self._X, sampler)
        return qLogNoisyExpectedHypervolumeImprovement(
            model,
            reference,
            self._X,
            sampler,
            IdentityMCMultiOutputObjective(list(range(len(reference)))),
            constraints=[lambda samples: self._lower[-1] - samples[..., -1]],
            prune_baseline=True,
        )

    def _step_on_grid(self) -> Tensor:
        acqf: Any = SafeSlope(fitted_gp(self._X, self._Y[:, -1:], self._bounds), self._state)
        self._state = acqf.state
        if self._reference is not None:
            acqf = SafeMask(self._acquisition(self._model()), self._state)
        return optimize_safe(acqf)[0]

    def _grid_through_start(self, steps: int) -> Grid:
        bounds = self._bounds
        offsets = torch.arange(-steps, steps + 1, dtype=torch.float64) / steps
        axes = self._start.T + (bounds[1] - bounds[0])[:, None] * offsets
        return Grid([a[a == a.clamp(*ends)] for a, ends in zip(axes, bounds.T, strict=True)])

    def _candidates(self) -> Tensor:
        """Draw grid points near the trials, since a grid in six dimensions cannot be listed."""
        bounds = self._bounds
        centres = self._X[torch.randint(len(self._X), (_LIST_ROWS,))]
        spreads = torch.logspace(-2.3, -1, _LIST_ROWS, dtype=torch.float64)[:, None]
        near = centres + spreads * (bounds[1] - bounds[0]) * torch.randn_like(centres)
        return self._grid_through_start(_LIST_STEPS).nearest(near.clamp(*bounds))


def fitted_gp(X: Tensor, Y: Tensor, bounds: Tensor) -> SingleTaskGP:
    """Return BoTorch's default model, fitted."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
