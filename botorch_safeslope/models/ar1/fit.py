"""Fit an `AR1GP` level by level. `models.ar1.evidence` has the loss and the notation.

A *member* is the index of one model in a batch, and is `()` without a batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from operator import itemgetter
from typing import TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from scipy.optimize import brentq, minimize
from torch import Tensor

from botorch_safeslope.checks import Array, as_count
from botorch_safeslope.errors import TooLargeError, UnsupportedModelError
from botorch_safeslope.models.ar1.evidence import Level, LevelPrior, LevelRows, Limits, spans_of
from botorch_safeslope.models.ar1.modules import AR1Mean, DefaultKernel, levels_of
from botorch_safeslope.models.internals import RowNoiseGP

_AR1GP = TypeVar("_AR1GP", bound=RowNoiseGP)  # the class itself imports this module

_MAX_ROWS = 10_000
_SCREEN_ROWS = 128  # restarts run on this many rows; only the winner is refined on all
_JOINT_ROWS = 300  # with more, the cheap levels are known well enough from their own rows
# A descent ends when `_PATIENCE` steps together gain less than its tolerance, in nats.
_PATIENCE = 3
_RESTART_TOL = 0.02
_REFINE_TOL = 1e-4
_LARGE_REFINE_TOL = 0.3
_JOINT_TOL = 1e-3
_INTERVAL_NATS = 1.92  # half the 95 % point of chi-squared with one degree of freedom
_HELD_REACH = 4.83  # how far that interval reaches above a log variance of one degree of freedom
_SMOOTHNESS = (1.5, 2.5, math.inf)
_RBF_NATS = 1.0  # RBF must win by this much: chosen wrongly, it is the most overconfident form


def fit_ar1(model: _AR1GP, *, restarts: int = 4, seed: int = 0) -> _AR1GP:
    """Fit kernels, means, `rho` and unknown noise in place, from the cheapest level up.

    Each level is fitted given the posterior of those below, so designs need not be nested. The
    priors are weak and scale with the data, so the units of axes and values do not matter.
    Default kernels also get their smoothness chosen: Matern 3/2, Matern 5/2 or RBF. Your own
    kernels keep their form and priors.

    Any parameter without `requires_grad` stays fixed, and any with a GPyTorch constraint stays
    inside it. A default kernel with fixed lengthscales keeps its smoothness.

    The variance of each `ScaleKernel` is left at the top of its 95 % likelihood interval, not at
    its likeliest value, which from few points gives intervals that are too narrow.

    A level with fewer than three distinct points keeps its `rho`, and your own kernel. A default
    kernel then gets at least 125 times the variance of the level below, scaled by `rho^2`.

    A fit knows only the region of its data. One made on a few safe points does not know how
    steep the cost is elsewhere, and is no ground for a safety guarantee. A model from
    `AR1GP.from_simulator` has nothing to fit, and is returned as it is.

    Args:
        model: An `AR1GP` of at most 10,000 rows. The members of a batch are fitted one by one;
            they need default kernels, and keep their smoothness.
        restarts: The number of starting points for each level and smoothness.
        seed: Seeds the starting points. Global random generators are not used.

    Returns:
        `model`, in eval mode. If fitting fails, its parameters are left as they were.
    """
    if not isinstance(model, RowNoiseGP):
        raise TypeError(f"model must be an AR1GP, got {type(model).__name__}.")
    if not model._is_fittable:
        return model.eval()
    batch = model.batch_shape
    covar = model.covar_module
    count = model.train_targets.shape[-1]
    are_default = all(isinstance(k, DefaultKernel) and k.batch_shape for k in covar.kernels)
    if batch and not (are_default and covar.batch_shape == batch):
        raise UnsupportedModelError(
            f"model has the batch shape {tuple(batch)}, and fit_ar1 then needs a default kernel "
            "for each member. Build the models one by one, or use fit_gpytorch_mll."
        )
    if not isinstance(model.mean_module, AR1Mean):
        raise UnsupportedModelError(
            f"model has a {type(model.mean_module).__name__}, and fit_ar1 fits constant means "
            "only. Use the model as it is, or fit_gpytorch_mll."
        )
    if count > _MAX_ROWS:
        raise TooLargeError(
            f"model has {count:,} rows and fit_ar1 takes at most "
            f"{_MAX_ROWS:,}. Fit a model of fewer cheap points, and load its state_dict."
        )
    restarts = as_count(restarts, "restarts", most=1000)
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    model.eval()  # train_inputs now holds what the kernels see
    if model.train_targets.dtype != torch.float64:
        raise UnsupportedModelError("model must be in float64; call model.double() first.")
    model.prediction_strategy = None
    # A copy, since tensors made in inference mode take no gradients.
    with torch.inference_mode(False):
        fitted = deepcopy(model)
        for member in np.ndindex(*batch):
            _fit_levels(fitted, member, restarts, rng)
    with torch.inference_mode():
        for name in ("covar_module", "mean_module", "likelihood"):
            getattr(model, name).load_state_dict(getattr(fitted, name).state_dict())
        covar.is_fitted.fill_(True)
    return model


@torch.no_grad()
def _fit_levels(
    model: RowNoiseGP, member: tuple[int, ...], restarts: int, rng: np.random.Generator
) -> None:
    everything, counts = _read(model, member)
    spans = spans_of(everything.X)
    rows = everything
    sd_below = 0.0
    kernels = [_kernel_of(member, kernel) for kernel in model.covar_module.kernels]
    levels = []
    for index, (kernel, count) in enumerate(zip(kernels, counts, strict=True)):
        own = rows[:count]
        level = _new_level(model, member, index, kernel, own, spans, sd_below)
        levels.append(level)
        if count or sd_below:
            sd_below = level.sd
        if count:
            is_default = isinstance(kernel, DefaultKernel)
            if is_default and own.noise.isnan().any():
                level.forbid_short_lengthscales()
            fits_lengthscales = any(slot.name == "raw_lengthscale" for slot in level.slots)
            chooses_smoothness = is_default and fits_lengthscales and not member
            nus = _SMOOTHNESS if chooses_smoothness else (None,)
            _fit_one(level, own, spans, nus, restarts, rng)
        try:
            _loss([level], own, level.theta)
            if len(rows.y):
                rows = level.rows_above(rows)
        except torch.linalg.LinAlgError:
            raise ValueError(
                f"The covariance of level {index} is singular for every setting tried. If points "
                "repeat, give that level a larger noise, or None to learn it."
            ) from None
    levels_with_data = [count for count in counts if count >= 2]
    if len(everything.y) <= _JOINT_ROWS and len(levels_with_data) > 1:
        _refine(levels, everything, _JOINT_TOL)
        _loss(levels, everything, np.concatenate([level.theta for level in levels]))
    _write(model, member, levels, everything)


def _new_level(
    model: RowNoiseGP,
    member: tuple[int, ...],
    index: int,
    kernel: Kernel,
    rows: LevelRows,
    spans: Tensor,
    sd_below: float,
) -> Level:
    """Return a level with its prior and its limits, given its own rows."""
    covar = model.covar_module
    count = len(rows.y)
    share = 1.0
    if sd_below and count > 1:
        share = float(rows.mean.std()) / sd_below
    rho = Limits(start=0.0, low=0.0, high=0.0)
    guess = None
    if index > 0:
        rho = Limits.of(covar, "raw_rho", (*member, index - 1))
        guess = float(rho.clamp(covar.given_rho[member][index - 1]))
    prior = LevelPrior(kernel, rows.X, rows.y, spans, guess, sd_below, share)
    if prior.is_held and isinstance(kernel, DefaultKernel):
        for slot in prior.slots:
            slot.move_to(torch.zeros_like(slot.parameter))
    constant = Limits.of(model.mean_module, "constants", (*member, index))
    log_noise = Limits.of(model.likelihood, "log_noise", (*member, index))
    return Level(prior, count, rho, constant, log_noise)


def _kernel_of(member: tuple[int, ...], kernel: Kernel) -> Kernel:
    """Return a copy of one member's kernel, or the kernel itself if there is no batch."""
    if not member:
        return kernel
    own = kernel[member]
    # GPyTorch's indexing leaves the bounds of all members in the constraints.
    for name, _, rule in own.named_parameters_and_constraints():
        if rule is not None:
            whole = kernel.constraint_for_parameter_name(name)
            parameter = kernel.get_parameter(name)
            rule.lower_bound = whole.lower_bound.expand_as(parameter)[member]
            rule.upper_bound = whole.upper_bound.expand_as(parameter)[member]
    return own


def _write(
    model: RowNoiseGP, member: tuple[int, ...], levels: list[Level], rows: LevelRows
) -> None:
    """Put the fitted settings into the model, with the kernels widened."""
    for index, level in enumerate(levels):
        model.mean_module.constants[member][index] = level.constant
        # The clamps undo rounding, so that limits hold to the last digit.
        model.likelihood.log_noise[member][index] = level.log_noise_limits.clamp(level.noise.log())
        if index:
            model.covar_module.raw_rho[member][index - 1] = level.rho_limits.clamp(level.rho)
        own = rows[: level.count]
        if len(rows.y) > level.count:
            rows = level.rows_above(rows)
        # A level without rows cannot be told from the next one that has some, which is widened.
        if level.count or not any(above.count for above in levels[index:]):
            _widen(level, own)
        for name, value in level.kernel.named_parameters():
            model.covar_module.kernels[index].get_parameter(name)[member] = value


def _widen(level: Level, rows: LevelRows) -> None:
    """Raise the kernel's variance to the top of its 95 % likelihood interval.

    From few points the likeliest variance is often near zero, and its intervals far too narrow.
    """
    kernel = level.kernel
    is_free = isinstance(kernel, ScaleKernel) and kernel.raw_outputscale.requires_grad
    if not is_free:
        return
    if level.prior.is_held:
        # A constant and rho could explain these points, so their likelihood bounds nothing. The
        # variance is a guess, and counts as one degree of freedom.
        for slot in level.slots:
            slot.move_to(slot.current() + _HELD_REACH)
        return
    limit = _loss_of(level, rows, level.theta) + _INTERVAL_NATS

    def with_variance(log_variance: float) -> Array:
        return np.append(log_variance, level.theta[1:])

    def excess(log_variance: float) -> float:
        try:
            return _loss_of(level, rows, with_variance(log_variance)) - limit
        except torch.linalg.LinAlgError:
            return _INTERVAL_NATS

    _, top = level.bounds[:, 0]
    if excess(top) > 0:
        top = brentq(excess, level.theta[0], top, xtol=0.02)
    level.assign(rows.y.new_tensor(with_variance(top)))


def _read(model: RowNoiseGP, member: tuple[int, ...]) -> tuple[LevelRows, list[int]]:
    """Return a member's training data, cheapest first, and the number of rows of each level."""
    X = model.train_inputs[0][member]
    y = model.train_targets[member]
    likelihood = model.likelihood
    row_levels = levels_of(X, model.num_levels)
    row_noise = likelihood.row_noise[member]
    given = likelihood.noise[member]
    if likelihood.log_noise.requires_grad:
        given = given.masked_fill(likelihood.is_learned[member], math.nan)
    noise = torch.where(row_noise.isnan(), given[row_levels], row_noise)
    rows = LevelRows(X[:, :-1], y, noise, mean=torch.zeros_like(y), covar=None, variance_below=0.0)
    cheapest_first = row_levels.argsort(stable=True)
    counts = row_levels.bincount(minlength=model.num_levels)
    return rows[cheapest_first], counts.tolist()


def _fit_one(
    level: Level,
    rows: LevelRows,
    spans: Tensor,
    nus: tuple[float | None, ...],
    restarts: int,
    rng: np.random.Generator,
) -> None:
    """Try each smoothness from each start, and refine the best."""
    starts = level.starts(rows, restarts, rng)
    is_large = len(rows.y) > _SCREEN_ROWS
    screen = rows[_screen_rows(rows.X / spans, rng)] if is_large else rows
    objective = partial(_loss_and_gradient, [level], screen)
    found = []
    for nu in nus:
        _set_smoothness(level.kernel, nu)
        tries = [_descend(objective, start, level.bounds, _RESTART_TOL) for start in starts]
        loss, theta = min(tries, key=itemgetter(0))
        if is_large:
            loss, theta = _judge(level, rows, [theta, *starts])
        if nu == math.inf:
            loss += _RBF_NATS
        found.append((loss, theta, nu))
    _, level.theta, nu = min(found, key=itemgetter(0))
    _set_smoothness(level.kernel, nu)
    _refine([level], rows, _LARGE_REFINE_TOL if is_large else _REFINE_TOL)


def _judge(level: Level, rows: LevelRows, thetas: list[Array]) -> tuple[float, Array]:
    """Return the first of `thetas` that has a loss on `rows`, with that loss."""
    for theta in thetas:
        with suppress(torch.linalg.LinAlgError):
            return _loss_of(level, rows, theta), theta
    return math.inf, thetas[0]


def _loss_of(level: Level, rows: LevelRows, theta: Array) -> float:
    loss, _ = _loss([level], rows, theta)
    return float(loss)


def _refine(levels: list[Level], rows: LevelRows, tolerance: float) -> None:
    """Descend on the joint evidence of consecutive levels, and leave the best setting in them."""
    bounds = np.hstack([level.bounds for level in levels if level.count])
    start = np.concatenate([level.theta for level in levels])
    objective = partial(_loss_and_gradient, levels, rows)
    _, theta = _descend(objective, start, bounds, tolerance)
    for level in levels:
        level.theta, theta = np.split(theta, [len(level.theta)])


def _loss(
    levels: list[Level], rows: LevelRows, theta: Array | Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Put `theta` into the levels; return their loss, and the kernels' raw values."""
    rest = torch.as_tensor(theta, device=rows.y.device)
    total = rest.new_zeros(())
    raws = []
    for level in levels:
        if level.count:
            part, rest = rest.tensor_split([level.bounds.shape[1]])
            raws += level.assign(part)
            total = total + level.loss(rows[: level.count], part)
        if len(rows.y) > level.count:
            rows = level.rows_above(rows)
    return total, raws


@torch.enable_grad()
def _loss_and_gradient(levels: list[Level], rows: LevelRows, theta: Array) -> tuple[float, Array]:
    leaf = rows.y.new_tensor(theta).requires_grad_()
    try:
        loss, raws = _loss(levels, rows, leaf)
    except torch.linalg.LinAlgError:
        return math.inf, theta
    # The kernels hold copies of the raw values, so the chain rule is joined up by hand.
    parameters = [p for level in levels if level.count for p in level.parameters]
    gradient, *by_raw = torch.autograd.grad(loss, [leaf, *parameters], materialize_grads=True)
    if raws:
        gradient = gradient + torch.autograd.grad(raws, leaf, by_raw)[0]
    return loss.item(), gradient.cpu().numpy()


def _descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array, tolerance: float
) -> tuple[float, Array]:
    """Return the least loss found from `start`, and its place.

    `objective` gives the loss, inf where there is none, and its gradient.
    """
    best_loss = math.inf
    best_theta = start
    history = [math.inf] * _PATIENCE

    def guarded(theta: Array) -> tuple[float, Array]:
        nonlocal best_loss, best_theta
        loss, gradient = objective(theta)
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            # A finite wall makes the line search step back; inf would end it.
            wall = min(best_loss, 1e30) + 100.0
            return wall, np.zeros_like(theta)
        if loss < best_loss:
            best_loss = loss
            best_theta = theta.copy()
        return loss, gradient

    def stop_when_flat(_: Array) -> None:
        gain = history[-_PATIENCE] - best_loss
        if gain < tolerance:
            raise StopIteration
        history.append(best_loss)

    minimize(
        guarded,
        start.clip(*bounds),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds.T,
        callback=stop_when_flat,
        options={"maxfun": 200, "maxcor": 30, "maxls": 12},
    )
    return best_loss, best_theta


def _screen_rows(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Pick random rows and the nearest neighbours of some, which tell noise from signal."""
    quarter = _SCREEN_ROWS // 4
    shuffled = rng.permutation(len(points))
    rows = torch.as_tensor(shuffled[: 3 * quarter])
    distances = torch.cdist(points[rows[:quarter]], points).cpu()
    distances += 1e-6 * torch.as_tensor(rng.random(distances.shape))  # ties must not go by rounding
    self_and_neighbour = distances.topk(2, largest=False).indices
    return torch.cat([rows, self_and_neighbour.flatten()]).unique()


def _set_smoothness(kernel: Kernel, nu: float | None) -> None:
    if nu is not None:
        kernel.base_kernel.nu = nu
