"""The best point within the limits, for a function that is cheap on many points at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import differential_evolution

from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Range

_POINTS_PER_AXIS = 20
_GENERATIONS_PER_AXIS = 20


def constrained_optimum(
    function: Callable[[dict[str, Array]], dict[str, Array]],
    parameters: Mapping[str, Range],
    minimize: str,
    upper: Mapping[str, float],
    start: Mapping[str, float],
) -> dict[str, float]:
    """Search the whole box by differential evolution, which needs no smoothness."""

    def values(positions: Array) -> dict[str, Array]:
        rows = zip(parameters.items(), positions, strict=True)
        return {name: axis.values(row, rounded=False) for (name, axis), row in rows}

    def rank(positions: Array) -> Array:
        outputs = function(values(positions))
        excess = np.max([(outputs[n] - h) / (abs(h) or 1) for n, h in upper.items()], axis=0)
        # The arcsinh of a finite float is below 711, so every safe point beats every unsafe one.
        unsafe = 1000 + np.arcsinh(np.minimum(excess, 1e300))
        return np.where(excess > 0, unsafe, np.arcsinh(outputs[minimize]))

    result = differential_evolution(
        rank,
        [(0, 1)] * len(parameters),
        x0=np.clip([axis.position(start[name]) for name, axis in parameters.items()], 0, 1),
        popsize=_POINTS_PER_AXIS,
        maxiter=_GENERATIONS_PER_AXIS * len(parameters),
        recombination=0.9,
        tol=0,
        atol=2e-4,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return {name: float(row[0]) for name, row in values(result.x[:, None]).items()}
