"""Constrained design problems that others wrote, as BoTorch has them. They have no simulator."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions.synthetic import (
    ConstrainedGramacy,
    PressureVessel,
    TensionCompressionString,
)
from scipy.optimize import minimize

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.rigs.task import Point, Task
from botorch_safeslope.space.parameters import Range

_DRAWS = 20_000
_NOISE = 0.01
_DESCENT_STEP, _DESCENT_STEPS = 0.01, 200


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignTask(Task):
    """The gain counts to `target`."""

    target: float

    def best(self, context: Point | None = None, trial: int = 0) -> float:
        """Return the target."""
        return self.target


def _task(name: str, make: Callable[[], Any], run: int) -> Task:
    """Start where every slack is above half its median over the feasible points."""
    problem, rng = make(), np.random.default_rng([zlib.crc32(name.encode()), run])
    low, high = problem.bounds.numpy()

    def outputs(points: Array) -> Array:
        X = torch.from_numpy(points.clip(low, high))
        return torch.column_stack(
            [problem.evaluate_true(X), -problem.evaluate_slack_true(X)]
        ).numpy()

    points = rng.uniform(low, high, (_DRAWS, len(low)))
    slacks = -outputs(points)[:, 1:]
    typical = np.median(slacks[(slacks >= 0).all(axis=1)], axis=0)
    row = (slacks > typical / 2).all(axis=1).argmax()
    inputs = [f"x{i + 1}" for i in range(len(low))]
    limits = [f"g{i + 1}" for i in range(len(typical))]

    def plant(**given: Array) -> dict[str, Array]:
        values = outputs(np.column_stack([given[name] for name in inputs]))
        return dict(zip(["cost", *limits], values.T, strict=True))

    return DesignTask(
        parameters={n: Range(*ends) for n, *ends in zip(inputs, low, high, strict=True)},
        minimize="cost",
        upper=dict.fromkeys(limits, 0.0),
        start=dict(zip(inputs, points[row].tolist(), strict=True)),
        trials=50,
        plant=plant,
        noise=dict(zip(limits, (_NOISE * slacks[row]).tolist(), strict=True)),
        relative_noise={"cost": _NOISE},
        target=_bottom(outputs, points[row]) if name == "gramacy" else problem.optimal_value,
    )


def _bottom(outputs: Callable[[Array], Array], point: Array) -> float:
    """Descend within the limits on the unit square, in steps too short to leave the basin."""
    for _ in range(_DESCENT_STEPS):
        found = minimize(
            lambda x: outputs(x[None])[0, 0],
            point,
            bounds=(point[:, None] + [-_DESCENT_STEP, _DESCENT_STEP]).clip(0, 1),
            constraints={"type": "ineq", "fun": lambda x: -outputs(x[None])[0, 1:]},
        )
        if np.allclose(found.x, point, atol=1e-5):
            break
        point = found.x
    return float(found.fun)


DESIGN_TASKS: dict[str, Callable[[int], Task]] = {
    name: partial(_task, name, make)
    for name, make in {
        "spring": TensionCompressionString,
        "vessel": PressureVessel,
        "gramacy": ConstrainedGramacy,
    }.items()
}
