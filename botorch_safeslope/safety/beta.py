"""The paper's confidence schedule."""

import math


def beta_schedule(step: int, events: int, delta: float) -> float:
    """Return `2 log(events * pi_t / delta)` with `pi_t = step^2 pi^2 / 6`.

    Bounds of `sqrt(beta)` standard deviations then hold for all `events` Gaussian
    quantities at all steps together, with probability at least `1 - delta`.
    """
    return 2 * (math.log(events) + math.log(step**2 * math.pi**2 / 6 / delta))
