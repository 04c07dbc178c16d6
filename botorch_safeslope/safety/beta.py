"""The paper's confidence schedule."""

import math
from collections.abc import Callable

from botorch_safeslope.checks import as_positive, as_probability


def beta_schedule(step: int, events: int, delta: float) -> float:
    """Return `2 log(events * pi_t / delta)` with `pi_t = step^2 pi^2 / 6`.

    Bounds of `sqrt(beta)` standard deviations then hold for all `events` Gaussian
    quantities at all steps together, with probability at least `1 - delta`.
    """
    return 2 * (math.log(events) + math.log(step**2 * math.pi**2 / 6 / delta))


def step_betas(
    step: int,
    values: int,
    dim: int,
    beta: float | Callable[[int], float] | None,
    delta_f: float,
    delta_m: float,
) -> tuple[float, float]:
    """Return `beta_f` for `values` bounds and `beta_m` for their slopes, or the user's `beta`."""
    delta_f, delta_m = as_probability(delta_f, "delta_f"), as_probability(delta_m, "delta_m")
    if beta is None:
        return beta_schedule(step, values, delta_f), beta_schedule(step, values * dim, delta_m)
    given = as_positive(beta(step) if callable(beta) else beta, "beta")
    return given, given
