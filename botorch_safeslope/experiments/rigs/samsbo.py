"""The two problems of SaMSBO: noise-free functions, whose simulator is a shifted copy."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.rigs.task import Task, at_point
from botorch_safeslope.space.parameters import Range

SHIFT = 0.3  # As a share of each axis.


def branin(run: int) -> Task:
    """Branin's function, at most 150, from a random safe start."""
    return _task(_branin, [Range(-5, 10), Range(0, 15)], 150, run)


def powell(run: int) -> Task:
    """Powell's function of four variables, at most 35,000, from a random safe start."""
    return _task(_powell, [Range(-4, 5)] * 4, 35_000, run)


def _task(function: Callable[..., Array], ranges: list[Range], limit: float, run: int) -> Task:
    parameters = {f"x{i + 1}": axis for i, axis in enumerate(ranges)}

    def plant(**x: Array) -> dict[str, Array]:
        return {"value": function(**x)}

    def model(**x: Array) -> dict[str, Array]:
        return plant(**{n: x[n] - SHIFT * (axis.high - axis.low) for n, axis in parameters.items()})

    rng = np.random.default_rng([zlib.crc32(b"samsbo"), len(ranges), run])
    while True:
        start = {name: rng.uniform(axis.low, axis.high) for name, axis in parameters.items()}
        if at_point(plant, start)["value"] <= limit:
            break
    return Task(
        parameters=parameters,
        minimize="value",
        upper={"value": limit},
        start=start,
        model=model,
        trials=41,
        plant=plant,
    )


def _branin(x1: Array, x2: Array) -> Array:
    valley = x2 - 5.1 * (x1 / (2 * np.pi)) ** 2 + 5 * x1 / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x1) + 10


def _powell(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return (x1 + 10 * x2) ** 2 + 5 * (x3 - x4) ** 2 + (x2 - 2 * x3) ** 4 + 10 * (x1 - x4) ** 4
