"""What a fit of an `AR1GP` minimises: each level's evidence, and priors in the data's units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import Kernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.models.ar1.modules import DefaultKernel, OptimizerFloor

# Variances here are shares of the level's own variance.
ERROR_SHARE = 0.1  # the centre of the prior on an error term's variance
NOISE_SHARE = 1e-8  # the centre of the prior on a learned noise
NOISE_SD = 6.0  # of the prior on its logarithm
LENGTH_SD = 3.0  # of the prior on a log lengthscale
AXIS_SD = 0.7  # of the prior on how far pooled log lengthscales stray from their common value
VARIANCE_SD = 8.0  # of the prior on a log variance
HELD_SD = 0.05  # of the prior on what the data are too few to fit
REACH = 4.0  # the search ends this many prior sd from the centre
MIN_POINTS = 3  # a constant and rho explain any two points, and leave no error to measure
ROUNDING = 1e-12  # smaller eigenvalues are penalised, so that the model will need no jitter


@dataclass(frozen=True)
class Limits:
    """Where a level's `rho`, constant or log noise starts, and the values that it may take."""

    start: float
    low: float
    high: float

    @classmethod
    def of(cls, module: Any, name: str, index: tuple[int, ...]) -> Limits:
        """Read one entry of a parameter. A frozen one may take only its present value."""
        parameter = module.get_parameter(name)
        value = parameter[index].item()
        if not parameter.requires_grad:
            return cls(value, value, value)
        rule = module.constraint_for_parameter_name(name)
        if rule is None or isinstance(rule, OptimizerFloor):
            return cls(value, -math.inf, math.inf)
        low = rule.lower_bound.expand_as(parameter)[index].item()
        high = rule.upper_bound.expand_as(parameter)[index].item()
        return cls(min(max(value, low), high), low, high)

    @property
    def is_frozen(self) -> bool:
        return self.low == self.high

    def clamp(self, value: Tensor) -> Tensor:
        return value.clamp(self.low, self.high)


@dataclass(frozen=True)
class Slot:
    """One parameter of the kernel. Positive ones are searched as `log(value / centre)`."""

    name: str
    parameter: Tensor
    constraint: Any
    centre: Tensor | None
    sd: float
    precision: Tensor | None  # of the logarithm; None if it has no prior here
    has_floor: bool  # whether the prior is narrow below its centre

    def loss(self) -> Tensor | float:
        if self.centre is None or self.precision is None:
            return 0.0
        theta = self.current()
        theta = theta.squeeze(-2) if self.centre.ndim else theta.unsqueeze(-1)
        squares = theta @ self.precision * theta
        if self.has_floor:
            squares = squares + (theta.clamp_max(0) / HELD_SD) ** 2
        return 0.5 * squares.sum(-1)

    def move_to(self, theta: Tensor) -> None:
        """Set the parameter as near to `theta` as its constraint allows."""
        self.parameter.copy_(self.raw(theta.flatten().clamp(*self.bounds())))

    def raw(self, theta: Tensor) -> Tensor:
        theta = theta.view_as(self.parameter)
        if self.centre is None:
            return theta
        value = self.centre * theta.exp()
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def current(self) -> Tensor:
        raw = self.parameter
        if self.centre is None:
            return raw
        value = raw if self.constraint is None else self.constraint.transform(raw)
        return (value / self.centre).log()

    def bounds(self) -> Tensor:
        reach = torch.full_like(self.parameter, REACH * self.sd)
        rule = self.constraint
        if self.centre is None:
            low = -math.inf * reach
            high = math.inf * reach
            if rule is not None and not rule.enforced:
                low = low.maximum(rule.lower_bound)
                high = high.minimum(rule.upper_bound)
        elif rule is None:
            low = -reach
            high = reach
        else:
            least = (rule.lower_bound.clamp_min(0) / self.centre).log() + 1e-6
            most = (rule.upper_bound / self.centre).log() - 1e-6
            low = (-reach).clamp(least, most)
            high = reach.clamp(least, most)
        return torch.stack([low.flatten(), high.flatten()])


class LevelPrior:
    """Normal priors on one level's log lengthscales, log variances, log noise and `rho`.

    Args:
        kernel: The kernel of the level's own term. Its own priors take precedence.
        X: The level's `n x d` points.
        y: Their `n` values.
        spans: The extent of all levels' points along each axis.
        rho: The first guess at `rho`, or `None` at the cheapest level.
        sd_below: The `sd` of the level below, or 0 if there is none.
        share: The share of `sd_below` that the level below shows at `X`.

    Attributes:
        sd: The sd that the level's values would have over the whole domain.
        is_held: Whether the points are too few to fit the kernel and `rho`. The prior is then
            narrow, around an error as large as the level itself. Only a default kernel's variance
            is free to rise: so few points can show that an error is large, but not that it is
            small.
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Tensor,
        y: Tensor,
        spans: Tensor,
        rho: float | None,
        sd_below: float,
        share: float,
    ) -> None:
        self.kernel = kernel
        self.is_held = len(X.unique(dim=0)) < MIN_POINTS
        self.rho = rho or 0.0
        self.rho_sd = 0.0
        inherited = abs(self.rho) * sd_below
        sd, largest = (float(y.std(correction=0)), float(y.abs().max())) if len(y) else (0.0, 0.0)
        if self.is_held:
            self.sd = max(inherited or max(largest, 1.0), sd)
        elif sd <= 1e-12 * largest:  # equal values have no scale of their own
            self.sd = inherited or largest or 1.0
        else:
            # A few costly points may lie close together; the level below shows how much they miss.
            self.sd = float(y.std()) / (min(max(share, 1e-3), 1.0) if sd_below else 1.0)
        if sd_below and not self.is_held:
            self.rho_sd = 2 * self.sd / sd_below  # the levels may be in different units
            self.rho = min(max(self.rho, -self.rho_sd), self.rho_sd)
        is_error = rho is not None and not self.is_held
        self._is_default = isinstance(kernel, DefaultKernel)
        # A few costly points cannot tell which axes an error term ignores, so its axes are pooled.
        self._pools = is_error and self._is_default
        slots = self._walk(kernel, spans, self.sd**2 * (ERROR_SHARE if is_error else 1.0))
        self.slots = list({id(slot.parameter): slot for slot in slots}.values())

    def loss(self, noise: Tensor, rho: Tensor) -> Tensor:
        """Return the `batch` negative log densities, with the kernel as it stands."""
        by_noise = (noise / (NOISE_SHARE * self.sd**2)).log() / NOISE_SD
        by_rho = (rho - self.rho) / (self.rho_sd or HELD_SD * (abs(self.rho) or 1.0))
        return 0.5 * (by_noise**2 + by_rho**2) + sum(slot.loss() for slot in self.slots)

    def _walk(self, module: Any, spans: Tensor, variance: float) -> Iterator[Slot]:
        dims = getattr(module, "active_dims", None)
        # A ScaleKernel repeats the active_dims of its base, which must not be applied twice.
        if dims is not None and not isinstance(module, ScaleKernel):
            spans = spans[dims]
        for name, parameter in module.named_parameters(recurse=False):
            if not parameter.requires_grad:
                continue
            centre = None
            sd = 1.0
            precision = None
            if name == "raw_lengthscale":
                extent = spans if parameter.shape[-1] == len(spans) else spans.mean()[None]
                centre = 0.5 * len(spans) ** 0.5 * extent
                sd = LENGTH_SD
            elif name == "raw_outputscale":
                centre = spans.new_tensor(variance)
                sd = VARIANCE_SD
            has_floor = False
            if centre is not None and not hasattr(module, f"{name[4:]}_prior"):
                has_floor = self.is_held and self._is_default and name == "raw_outputscale"
                is_narrow = self.is_held and not has_floor
                eye = torch.eye(centre.numel()).to(centre)
                precision = eye / (HELD_SD if is_narrow else sd) ** 2
                if self._pools and name == "raw_lengthscale":
                    precision = (sd**2 + AXIS_SD**2 * eye).inverse()
            constraint = module.constraint_for_parameter_name(name)
            yield Slot(name, parameter, constraint, centre, sd, precision, has_floor)
        for child in module.children():
            yield from self._walk(child, spans, variance)


def spans_of(X: Tensor) -> Tensor:
    """Return the extent of `n x d` points along each axis, or 1 where they have none."""
    spans = X.amax(0) - X.amin(0)
    return torch.where(spans > 0, spans, 1.0)


@dataclass
class PriorTerm:
    """The priors of all levels, as a term of GPyTorch's marginal likelihoods."""

    model: Any

    def loss(self, *_: Any) -> Tensor:
        """Return the `batch` log densities. The members of a batch share their priors."""
        model = self.model
        covar = self.model.covar_module
        X = model.train_inputs[0]
        y = model.train_targets.detach()
        X = (model.transform_inputs(X) if model.training else X).detach().expand(*y.shape, -1)
        spans = spans_of(X[..., :-1].flatten(end_dim=-2))
        total = y.new_zeros(())
        sd = 0.0
        for level, kernel in enumerate(covar.kernels):
            rows = X[..., -1].round() == level
            points = X[rows][:, :-1]
            share = float((points.std(0) / spans).max()) * 12**0.5 if len(points) > 1 else 1.0
            guess = float(covar.given_rho[..., level - 1].mean()) if level else None
            prior = LevelPrior(kernel, points, y[rows], spans, guess, sd, share)
            rho = covar.raw_rho[..., level - 1] if level else y.new_zeros(())
            total = total - prior.loss(model.likelihood.log_noise[..., level].exp(), rho)
            sd = prior.sd if len(points) or sd else 0.0
        return total


@dataclass(frozen=True)
class LevelRows:
    """Readings of a level and, after them, those of all higher levels.

    `mean` and `covar` are the posterior moments of the level below at all these points.
    """

    X: Tensor
    y: Tensor
    noise: Tensor  # NaN where it is learned
    mean: Tensor
    covar: Tensor | None  # None at the cheapest level
    variance_below: Tensor | float  # of the prior

    def __getitem__(self, rows: Tensor | slice) -> LevelRows:
        covar = None if self.covar is None else self.covar[rows][:, rows]
        columns = self.X[rows], self.y[rows], self.noise[rows], self.mean[rows]
        return LevelRows(*columns, covar, self.variance_below)


def _dense(kernel: Kernel, X: Tensor) -> Tensor:
    with settings.lazily_evaluate_kernels(False):
        return to_dense(kernel(X))


class Level:
    """One level's hyperparameters during a fit, and their negative log posterior.

    With `m` and `C` the posterior moments of the level below, the level's readings are
    `y ~ N(rho m + c, rho^2 C + K + noise)`, whether or not the designs are nested. The search
    vector `theta` holds the kernel's parameters, the log noise and `rho`; `c` has a closed form.
    The freedom spent on `c` and `rho` is charged for, as in restricted maximum likelihood.

    Args:
        prior: The level's prior. Its kernel is changed in place.
        count: Its number of rows. Without any, nothing is searched and the next three stay at
            their start.
        rho: The limits of `rho`.
        constant: Those of `c`.
        log_noise: Those of the log of a learned noise variance.
    """

    def __init__(
        self, prior: LevelPrior, count: int, rho: Limits, constant: Limits, log_noise: Limits
    ) -> None:
        self.prior = prior
        self.kernel = prior.kernel
        self.sd = prior.sd
        self.count = count
        self.rho_limits = rho
        self.constant_limits = constant
        self.log_noise_limits = log_noise
        self.rho = torch.tensor(rho.start, dtype=torch.float64)
        self.constant = torch.tensor(constant.start, dtype=torch.float64)
        self.noise = torch.tensor(log_noise.start, dtype=torch.float64).exp()
        self.theta = np.empty(0)
        self._rho = rho.start
        self._rho_sd = 0.0
        rho_bounds = np.array([-np.inf, np.inf])
        if prior.rho_sd and not rho.is_frozen:
            self._rho = prior.rho
            self._rho_sd = prior.rho_sd
            rho_bounds = (np.array([rho.low, rho.high]) - prior.rho) / prior.rho_sd
        centre = math.log(NOISE_SHARE * self.sd**2)
        noise_bounds = np.clip([-20.0, 25.0], log_noise.low - centre, log_noise.high - centre)
        self.slots = [slot for slot in prior.slots if slot.has_floor or not prior.is_held]
        self.parameters = [slot.parameter for slot in self.slots]
        kernel_bounds = [slot.bounds().cpu() for slot in self.slots]
        self.bounds = np.column_stack([*kernel_bounds, noise_bounds, rho_bounds])

    def forbid_short_lengthscales(self) -> None:
        """Keep them near the points' spacing or above: shorter ones pass noise off as signal."""
        names = [slot.name for slot in self.slots for _ in range(slot.parameter.numel())]
        for column, name in enumerate(names):
            if name == "raw_lengthscale":
                shortest = -math.log(2 * self.count)
                self.bounds[0, column] = np.clip(shortest, *self.bounds[:, column])

    def assign(self, theta: Tensor) -> list[Tensor]:
        """Write the kernel's part of `theta` into it; return its raw values as functions of it."""
        parts = theta[:-2].split([parameter.numel() for parameter in self.parameters])
        raws = [slot.raw(part) for slot, part in zip(self.slots, parts, strict=True)]
        with torch.no_grad():
            for parameter, raw in zip(self.parameters, raws, strict=True):
                parameter.copy_(raw)
        return raws

    def starts(self, rows: LevelRows, count: int, rng: np.random.Generator) -> list[Array]:
        """Return a plain, a noisy and a very smooth reading of the data, then random ones."""
        given = [(s.centre is not None, v) for s in self.slots for v in s.current().flatten()]
        scaled = np.array([*(is_scaled for is_scaled, _ in given), True, False])
        plain = np.where(scaled, 0.0, [*(float(value) for _, value in given), 0.0, 0.0])
        residual = (rows.y - self._rho * rows.mean) / self.sd
        if self.constant_limits.is_frozen:
            residual = residual - self.constant_limits.start / self.sd
        slope = self._slope(rows)
        plain[-1] = float(slope @ residual / (slope @ slope + 1e-2))
        plain[-2] = math.log(1e-6 / NOISE_SHARE)
        noisy = plain - scaled
        smooth = plain + 2.0 * scaled
        noisy[-2] = math.log(1e-2 / NOISE_SHARE)
        smooth[-2] = plain[-2]
        spread = np.r_[np.ones(len(plain) - 2), 3.0, 0.1]
        draws = plain + spread * rng.standard_normal((count, len(plain)))
        return [plain, noisy, smooth, *draws][:count]

    def loss(self, rows: LevelRows, theta: Tensor) -> Tensor:
        """Take `theta`, whose kernel part must have been assigned, and return its loss.

        Raises:
            torch.linalg.LinAlgError: If the covariance is singular.
        """
        unit = self.sd**2
        noise = NOISE_SHARE * unit * theta[-2].exp()
        rho = self._rho + self._rho_sd * theta[-1]
        covar = _dense(self.kernel, rows.X)
        size = covar.diagonal().mean() + rho**2 * rows.variance_below
        covar = covar + torch.where(rows.noise.isnan(), noise, rows.noise).diag()
        if rows.covar is not None:
            covar = covar + rho**2 * rows.covar
        residual = rows.y - rho * rows.mean
        shift = residual.mean()
        columns = [
            torch.full_like(residual, self.sd),
            self.sd * self._slope(rows),
            residual - shift,
        ]
        gram, logdet, trace = _Quadratics.apply(covar, torch.stack(columns, dim=1), unit)
        offset = gram[0, 2] / gram[0, 0]
        likeliest = shift + self.sd * offset
        # The loss is a parabola in the constant, so the nearest allowed value is the best.
        constant = self.constant_limits.clamp(likeliest)
        squares = gram[2, 2] - offset * gram[0, 2]
        squares = squares + gram[0, 0] * ((constant - likeliest) / self.sd) ** 2
        spent = gram[1, 1] + 1
        if not self.constant_limits.is_frozen:
            spent = gram[0, 0] * spent - gram[0, 1] ** 2
        loss = 0.5 * (squares + logdet + spent.log())
        loss = loss + self.prior.loss(noise, self.prior.rho + self.prior.rho_sd * theta[-1])
        for _, module, own_prior, value, _ in self.kernel.named_priors():
            loss = loss - own_prior.log_prob(value(module)).sum()
        if ROUNDING * size * trace > 1e-6:  # its gradient is costly, and mostly nothing
            loss = loss + ROUNDING * size * trace
        self.rho = rho
        self.constant = constant
        self.noise = noise
        return loss

    def rows_above(self, rows: LevelRows) -> LevelRows:
        """Condition the level on its own rows; return the rest, with its moments there."""
        count = self.count
        covar = _dense(self.kernel, rows.X)
        variance = covar.diagonal().mean() + self.rho**2 * rows.variance_below
        if rows.covar is not None:
            covar = covar + self.rho**2 * rows.covar
        mean = self.rho * rows.mean + self.constant
        noise = torch.where(rows.noise.isnan(), self.noise, rows.noise)[:count]
        factor = torch.linalg.cholesky(covar[:count, :count] + noise.diag())
        right = torch.column_stack([covar[:count, count:], (rows.y - mean)[:count]])
        white = torch.linalg.solve_triangular(factor, right, upper=False)
        update = white[:, :-1].T @ white
        moments = mean[count:] + update[:, -1], covar[count:, count:] - update[:, :-1]
        return LevelRows(rows.X[count:], rows.y[count:], rows.noise[count:], *moments, variance)

    def _slope(self, rows: LevelRows) -> Tensor:
        # A free constant takes up the part of the level below that all rows share.
        shared = 0.0 if self.constant_limits.is_frozen else rows.mean.mean()
        return (rows.mean - shared) * self._rho_sd / self.sd


class _Quadratics(torch.autograd.Function):
    """`B' K^-1 B`, `log det (K / unit)` and `trace K^-1`.

    Their gradients have closed forms, several times cheaper than going back through Cholesky.
    """

    @staticmethod
    def forward(ctx: Any, K: Tensor, B: Tensor, unit: float) -> tuple[Tensor, Tensor, Tensor]:
        factor = torch.linalg.cholesky(K)
        solved = torch.cholesky_solve(B, factor)
        inverse = torch.cholesky_inverse(factor)
        ctx.save_for_backward(solved, inverse)
        return B.T @ solved, (factor.diagonal() ** 2 / unit).log().sum(), inverse.trace()

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor, Tensor, None]:
        (solved, inverse) = ctx.saved_tensors
        (by_gram, by_logdet, by_trace) = by
        by_B = solved @ (by_gram + by_gram.T)
        by_K = torch.addmm(inverse, by_B, solved.T, beta=float(by_logdet), alpha=-0.5)
        if by_trace != 0:
            by_K.addmm_(inverse, inverse, alpha=-float(by_trace))
        return by_K, by_B, None
