"""The README's loop: a safe acquisition on `AR1GP.from_simulator`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeSlopeLCB, SafeUCB, SimulatorPrior
from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.experiments.paper import NOISE_SD, Acquire
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR

RULES: dict[str, Callable[..., SafeAcquisition]] = {
    "lcb": SafeSlopeLCB,
    "safeslope": SafeSlope,
    "safeucb": SafeUCB,
}


def simulator_acquirer(
    rule: str, prior: SimulatorPrior, grid: Grid, threshold: float, error: float = DEFAULT_ERROR
) -> Acquire:
    """Return `acquire(X, Y, state)` for one of `RULES`."""
    build = partial(
        AR1GP.from_simulator, grid=grid, threshold=threshold, noise_sd=NOISE_SD, error=error
    )
    return lambda X, Y, state: RULES[rule](build(prior, X, Y), state)
