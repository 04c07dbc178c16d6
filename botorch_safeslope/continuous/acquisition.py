"""SafeSlope on a box: bounds on the gradient certify a small ball around each safe point."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from botorch.utils.transforms import t_batch_mode_transform
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.acquisition.quantities import has_stated_prior, required_readings
from botorch_safeslope.acquisition.safe_set import step_betas
from botorch_safeslope.checks import Array, as_flag, as_number, as_points
from botorch_safeslope.continuous.gradient import SmoothPosterior
from botorch_safeslope.continuous.region import ROUNDING, SafeRegion
from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.guard.guard import SafeGuard
from botorch_safeslope.models.training_data import require_units_of_seeds

# Any part of a safe region is safe, so past this many balls the least promising are dropped.
MAX_BALLS = 1_000
_LEAST_RADIUS = 1e-4
_MOST_HALVINGS = 6
# The recommendation is refined by clouds of these sizes, as shares of `radius`.
_CLOUD_SIZES = (1 / 2, 1 / 8, 1 / 32)
_CLOUD_POINTS = 32


class _Certified(NamedTuple):
    points: Array
    lower: Array
    upper: Array
    depth: Array


class ContinuousSafeSlope(AcquisitionFunction):
    """Experimental: SafeSlope without a grid. Building one takes one step of the search.

    A safe point `x` gets a ball of radius `r` with `u(x) + r G <= h`, where `G` bounds the
    gradient's norm at `x` and at `2 d` probes around it. A point is certified when it lies in a
    ball and has `u <= h` itself. The score is the width `u - l`. No theorem covers this rule:
    prefer `SafeGuard`.

    Examples:
        >>> acqf = ContinuousSafeSlope(model, state)
        >>> x, state = acqf.next_point, acqf.state

    Args:
        model: A GP that `gradient_posterior` supports, conditioned on the data so far.
        state: The region after the last step. It is not changed.
        trust_model: As for `SafeSlope`. Unless the model's prior was stated, each point must
            also pass a `SafeGuard` that is built from the model's readings.
        radius: The largest radius of a ball, as a share of the box's sides, from 0.0001 to 1.
            Keep it well below the model's lengthscales, since `G` is only probed.
        delta_f: As for `SafeSlope`. The schedules are those of a grid whose step is `radius`.
        delta_m: As for `SafeSlope`.
        beta: A number, or a function of the step, in place of both schedules. Bounds are
            `sqrt(beta)` standard deviations wide on each side.

    Attributes:
        state: The region after this step.

    Raises:
        NoSafePointError: If the data rule out every seed and nothing else is certified.
    """

    def __init__(
        self,
        model: SingleTaskGP,
        state: SafeRegion,
        *,
        trust_model: bool = False,
        radius: float = 0.05,
        delta_f: float = 0.1,
        delta_m: float = 0.1,
        beta: float | Callable[[int], float] | None = None,
    ) -> None:
        super().__init__(model)
        if not isinstance(state, SafeRegion):
            raise TypeError(
                f"state must be a SafeRegion, got {type(state).__name__}. "
                "Start with SafeRegion.initial."
            )
        self._radius = as_number(radius, "radius")
        if not _LEAST_RADIUS <= self._radius <= 1:
            raise ValueError(
                f"radius is a share of the box and must lie from {_LEAST_RADIUS} to 1, "
                f"got {self._radius:g}."
            )
        self._posterior = SmoothPosterior(model)
        if self._posterior.dim != (axes := len(state.balls.sides)):
            raise ValueError(f"model has {self._posterior.dim} inputs, but bounds has {axes} axes.")
        balls = state.balls
        require_units_of_seeds(self._posterior.measured, balls.seeds, balls.bounds, state.step)
        self.X_pending = None
        self.state = state
        self._sign = -1.0 if state.maximize else 1.0
        self._limit = self._sign * state.threshold
        dim = self._posterior.dim
        cells = (math.ceil(1 / self._radius) + 1) ** dim
        betas = step_betas(state.step + 1, cells, dim, beta, delta_f, delta_m)
        self._value_multiplier, self._slope_multiplier = map(math.sqrt, betas)
        self._seeds = self._plausible_seeds()
        self._guard = None
        if not as_flag(trust_model, "trust_model") and not has_stated_prior(model):
            self._guard = _guard_of(self._posterior.exact, state)

        centers = self._next_centers()
        radii = self._radii(centers, state.step + 1)
        balls = replace(state.balls, centers=centers, radii=radii)
        self.state = replace(state, step=state.step + 1, balls=balls)
        found = self._candidates()
        self._best = found.points[[found.upper.argmin()]]
        self._least_upper = found.upper.min()
        scores = self._score(found)
        self._choices = found.points[scores > -np.inf]
        self._widths = scores[scores > -np.inf]

    @property
    def choices(self) -> Tensor:
        """`n x d` certified points that may be the best or may enlarge the region. Never empty."""
        return self._tensor(self._choices)

    @property
    def next_point(self) -> Tensor:
        """The `1 x d` choice with the highest score: the point to evaluate."""
        return self._tensor(self._choices[[self._widths.argmax()]])

    @property
    def recommendation(self) -> Tensor:
        """The `1 x d` certified point with the best pessimistic bound that was found."""
        return self._tensor(self._best)

    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x 1 x d` points: the width at minimisers and expanders, `-inf` elsewhere.

        It has no gradient, so `optimize_acqf` is not supported: use `next_point`.
        """
        if X.requires_grad or _called_by_optimize_acqf():
            raise RuntimeError(
                "ContinuousSafeSlope has no gradient, so optimize_acqf cannot maximise it. Take "
                "acqf.next_point, or use optimize_safe(acqf, guard=SafeGuard(...))."
            )
        points = as_points(X.reshape(-1, X.shape[-1]), "X", self._posterior.dim)
        passes, found = self._certify(points)
        scores = np.full(len(points), -np.inf)
        scores[passes] = self._score(found)
        return torch.as_tensor(scores, device=X.device).reshape(X.shape[:-2])

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points: the rule picks one point for each measurement."""
        if X_pending is not None and X_pending.numel():
            raise ValueError(
                "ContinuousSafeSlope does not support X_pending or q > 1. "
                "Ask for one point at a time."
            )

    def _tensor(self, points: Array) -> Tensor:
        """They stay in float64 for any model, since rounding could move one out of its ball."""
        return torch.tensor(points, device=self._posterior.exact.device)

    # Below, bounds are on `sign * f`, so that low values are the good and the safe ones.

    def _interval(self, points: Array) -> tuple[Array, Array]:
        mean, sd = self._posterior.values(points)
        centre = self._sign * mean
        margin = self._value_multiplier * sd
        return centre - margin, centre + margin

    def _steepest(self, points: Array) -> Array:
        """Bound the slope in any direction, for each side of the box."""
        mean, covariance = self._posterior.gradients(points)
        sides = self.state.balls.sides
        variance = np.linalg.eigvalsh(covariance * np.outer(sides, sides))[:, -1]
        margin = self._slope_multiplier * np.sqrt(np.maximum(variance, 0))
        return np.maximum(np.linalg.norm(mean * sides, axis=1) + margin, 1e-300)

    def _plausible_seeds(self) -> Array:
        seeds = self.state.balls.seeds
        plausible = self._interval(seeds)[0] <= self._limit
        if not plausible.all():
            warn(f"The data show the seeds {_name(seeds[~plausible])} unsafe; they are left out.")
        return seeds[plausible]

    def _next_centers(self) -> Array:
        """The seeds, and the last region's measured points, centres and rims that have `u <= h`."""
        last = self.state
        measured = self._posterior.measured[::-1]
        measured = measured[last.balls.depth(measured) >= -ROUNDING].clip(*last.balls.bounds)
        others = np.concatenate([last.balls.centers, _rim(last)])
        measured = measured[self._passes(measured)]
        others = others[self._passes(others)]
        # Measured points have the largest balls, so they come first and may lie closer together.
        first = np.concatenate([self._seeds, measured])
        first = first[
            _one_for_each_cell(last.balls.unit(first), self._radius / 16, len(self._seeds))
        ]
        centers = np.concatenate([first, others])
        centers = centers[
            _one_for_each_cell(last.balls.unit(centers), self._radius / 2, len(first))
        ]
        if not len(centers):
            raise NoSafePointError(
                f"No point is safe: the data rule out the seeds {_name(last.balls.seeds)}, and no "
                "other point is certified. Check the threshold and its sign, or give other seeds."
            )
        if len(centers) > MAX_BALLS:
            rest = centers[len(self._seeds) :]
            kept = np.argsort(self._interval(rest)[0], kind="stable")[:MAX_BALLS]
            centers = np.concatenate([self._seeds, rest[np.sort(kept)]])
        return centers

    def _radii(self, centers: Array, step: int) -> Array:
        room = np.maximum(self._limit - self._interval(centers)[1], 0)

        def radii(slopes: Array) -> Array:
            return np.minimum(room, self._radius * slopes) / slopes

        hoped = radii(self._steepest(centers))
        dim = centers.shape[1]
        probes = self.state.balls.moved(centers, hoped[:, None, None] * _directions(step, dim))
        slopes = self._steepest(probes.reshape(-1, dim)).reshape(len(centers), -1)
        return self._within_guard(centers, np.minimum(hoped, radii(slopes.max(axis=1))), step)

    def _within_guard(self, centers: Array, radii: Array, step: int) -> Array:
        """Halve each ball until the guard passes half its rim. Its first steps are short."""
        if self._guard is None:
            return radii
        dim = centers.shape[1]
        rows = np.arange(len(centers))
        for _ in range(_MOST_HALVINGS):
            shifts = radii[rows, None, None] * _directions(step, dim)
            rims = self.state.balls.moved(centers[rows], shifts)
            rows = rows[self._guard.is_safe(rims).numpy().mean(axis=1) < 0.5]
            radii[rows] /= 2
            if not len(rows):
                break
        return radii

    def _passes(self, points: Array) -> Array:
        """Say which points have `u <= h`, and pass the guard if there is one."""
        passes = self._interval(points)[1] <= self._limit
        if self._guard is not None and passes.any():
            passes[passes] = self._guard.is_safe(points[passes]).numpy()
        return passes

    def _candidates(self) -> _Certified:
        """Return the certified centres and rims, and clouds around the best of them."""
        region = self.state
        random = np.random.default_rng(self.state.step)
        _, found = self._certify(np.concatenate([region.balls.centers, _rim(region)]))
        for size in _CLOUD_SIZES:
            best = found.points[[found.upper.argmin()]]
            shifts = size * self._radius * random.normal(size=(_CLOUD_POINTS, best.size))
            _, cloud = self._certify(region.balls.moved(best, shifts)[0])
            found = _Certified(*map(np.concatenate, zip(found, cloud, strict=True)))
        return found

    def _certify(self, points: Array) -> tuple[Array, _Certified]:
        """Say which of the points are certified, and describe those."""
        (lower, upper) = self._interval(points)
        depth = self.state.balls.depth(points)
        # The probes can miss a steep spot, so being in a ball is not enough.
        passes = (depth >= -ROUNDING) & self._passes(points)
        passes |= (cdist(points, self._seeds, "chebyshev") == 0).any(axis=1)
        return passes, _Certified(points[passes], lower[passes], upper[passes], depth[passes])

    def _score(self, found: _Certified) -> Array:
        points, lower, upper, depth = found
        wanted = lower <= self._least_upper
        # An expander lies on the region's edge, and may turn out to carry a ball of fair size.
        edge = ~wanted & (depth <= ROUNDING)
        wanted[edge] = lower[edge] + self._radius / 2 * self._steepest(points[edge]) <= self._limit
        return np.where(wanted, upper - lower, -np.inf)


def _guard_of(posterior: ExactPosterior, region: SafeRegion) -> SafeGuard:
    """Return a guard of the region's threshold, on a model's own readings."""
    X, Y, variances = required_readings(posterior)
    bound: dict[str, Any] = {"lower" if region.maximize else "upper": region.threshold}
    known = None if np.isnan(variances).any() else variances
    try:
        return SafeGuard(X, Y, region.balls.bounds, train_Yvar=known, **bound)
    except NoSafePointError as error:
        raise NoSafePointError(
            f"No reading is safe, not even at the seeds {_name(region.balls.seeds)}. Check the "
            "threshold and its sign, or give other seeds."
        ) from error


def _called_by_optimize_acqf() -> bool:
    """Its random starts fail on our `-inf`, inside torch, before it asks for a gradient."""
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_name == "gen_batch_initial_conditions" for frame, _ in frames)


def _directions(step: int, dim: int) -> Array:
    """Return `2d x d` unit vectors: both ways along axes that are turned anew for each step."""
    axes = np.linalg.qr(np.random.default_rng(step).normal(size=(dim, dim)))[0]
    return np.concatenate([axes, -axes])


def _rim(region: SafeRegion) -> Array:
    """Return `2 d` points on the surface of each ball that has one."""
    dim = len(region.balls.sides)
    solid = region.balls.radii > 0
    shifts = region.balls.radii[solid, None, None] * _directions(region.step, dim)
    return region.balls.moved(region.balls.centers[solid], shifts).reshape(-1, dim)


def _one_for_each_cell(unit: Array, side: float, protected: int) -> Array:
    """Return the rows of the first `protected` points, and of the first point in each cell."""
    # The odd shift keeps round numbers off the cells' walls, where rounding would decide.
    _, firsts = np.unique(np.floor(unit / side + 1 / math.pi), axis=0, return_index=True)
    return np.union1d(np.arange(protected), firsts)


def _name(points: Array) -> str:
    return f"{points[:5].tolist()}" + (f" and {len(points) - 5} more" if len(points) > 5 else "")
