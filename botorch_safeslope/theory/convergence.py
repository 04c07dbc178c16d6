"""The confidence schedules, and the step by which the theorems promise a good answer."""

from __future__ import annotations

import math

from gpytorch.kernels import Kernel

from botorch_safeslope.acquisition.safe_set import beta_schedule
from botorch_safeslope.checks import as_count, as_positive, as_probability
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.space.grid import Grid, checked_grid
from botorch_safeslope.theory.information import (
    MAX_STEPS,
    gain_bound,
    grid_points,
    largest_variance,
    signal_to_noise,
)


def beta_f(step: int, grid: Grid, *, delta_f: float = 0.1) -> float:
    """Return `2 log(N pi_t / delta_f)`, where `pi_t = step^2 pi^2 / 6` and `step >= 1`.

    Bounds on values are `sqrt(beta_f)` standard deviations wide on each side.
    """
    step = as_count(step, "step", most=MAX_STEPS)
    return beta_schedule(step, checked_grid(grid).size, as_probability(delta_f, "delta_f"))


def beta_m(step: int, grid: Grid, *, delta_m: float = 0.1) -> float:
    """Return `2 log(N d pi_t / delta_m)`, which is to slopes what `beta_f` is to values."""
    step = as_count(step, "step", most=MAX_STEPS)
    slopes = checked_grid(grid).size * grid.dim
    return beta_schedule(step, slopes, as_probability(delta_m, "delta_m"))


def convergence_time(
    prior: Kernel | AR1GP,
    grid: Grid,
    *,
    noise: float,
    epsilon: float,
    reachable: int | None = None,
    delta_f: float = 0.1,
) -> int:
    """Return `t*` for a kernel (Theorem 3.1), or `t*_MF` for an `AR1GP` (Theorem 3.3).

    It is the least `t` with `t / (gamma_t beta_f(t)) >= C (reachable + 1) / epsilon^2`. Here
    `gamma_t` is `information_gain_bound`, `C = 8 v / log(1 + v / noise)`, and `v` is the plant's
    prior variance: for two levels, `rho^2 v_L + v_delta`. It exceeds what runs need by many
    orders of magnitude, so do not use it as a budget.

    Args:
        prior: A kernel, or an `AR1GP` without transforms. Its data are ignored.
        grid: At most 5,000 points.
        noise: The variance of a reading of the plant.
        epsilon: The wanted gap to the best reachable value, in the values' units.
        reachable: The number of points in `closure` with `epsilon=0`; by default the whole grid.
        delta_f: The accepted chance that the promise fails.
    """
    points = grid_points(grid)
    noise = as_positive(noise, "noise")
    epsilon = as_positive(epsilon, "epsilon")
    delta_f = as_probability(delta_f, "delta_f")
    count = grid.size if reachable is None else as_count(reachable, "reachable", most=grid.size)
    ratios = signal_to_noise(prior, points, noise)
    if not len(ratios):
        return 1  # The plant is known already.
    variance = largest_variance(prior, points)
    scale = 8 * variance / math.log1p(variance / noise) * (count + 1) / epsilon / epsilon

    # The right side grows with t, so climbing from 1 cannot step over the least solution.
    step = 1
    while (needed := scale * gain_bound(ratios, step) * beta_f(step, grid, delta_f=delta_f)) > step:
        if needed > MAX_STEPS:
            raise TooLargeError(f"t* is above {MAX_STEPS:.0e}. Choose a larger epsilon.")
        step = math.ceil(needed)
    return step
