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
from botorch_safeslope.models.ar1.modules import DefaultKernel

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
class Slot:
    """One parameter of the kernel. Positive ones are searched as `log(value / centre)`."""

    parameter: Tensor
    constraint: Any
    centre: Tensor | None
    sd: float
    precision: Tensor | None  # of the logarithm; None if it has no prior here

    def loss(self) -> Tensor | float:
        if self.centre is None or self.precision is None:
            return 0.0
        theta = self.current()
        theta = theta.squeeze(-2) if self.centre.ndim else theta.unsqueeze(-1)
        return 0.5 * (theta @ self.precision * theta).sum(-1)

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
            low, high = -math.inf * reach, math.inf * reach
            if rule is not None and not rule.enforced:
                low, high = low.maximum(rule.lower_bound), high.minimum(rule.upper_bound)
        elif rule is None:
            low, high = -reach, reach
        else:
            least = (rule.lower_bound.clamp_min(0) / self.centre).log() + 1e-6
            most = (rule.upper_bound / self.centre).log() - 1e-6
            low, high = (-reach).clamp(least, most), reach.clamp(least, most)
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
            narrow, around an error as large as the level itself.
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
        self.kernel, self.is_held = kernel, len(X.unique(dim=0)) < MIN_POINTS
        self.rho, self.rho_sd = rho or 0.0, 0.0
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
        # A few costly points cannot tell which axes an error term ignores, so its axes are pooled.
        self._pools = is_error and isinstance(kernel, DefaultKernel)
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
            centre, sd, precision = None, 1.0, None
            if name == "raw_lengthscale":
                extent = spans if parameter.shape[-1] == len(spans) else spans.mean()[None]
                centre, sd = 0.5 * len(spans) ** 0.5 * extent, LENGTH_SD
            elif name == "raw_outputscale":
                centre, sd = spans.new_tensor(variance), VARIANCE_SD
            if centre is not None and not hasattr(module, f"{name[4:]}_prior"):
                eye = torch.eye(centre.numel()).to(centre)
                precision = eye / (HELD_SD if self.is_held else sd) ** 2
                if self._pools and name == "raw_lengthscale":
                    precision = (sd**2 + AXIS_SD**2 * eye).inverse()
            yield Slot(parameter, module.constraint_for_parameter_name(name), centre, sd, precision)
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
        model, covar = self.model, self.model.covar_module
        X, y = model.train_inputs[0], model.train_targets.detach()
        X = (model.transform_inputs(X) if model.training else X).detach().expand(*y.shape, -1)
        spans, total, sd = spans_of(X[..., :-1].flatten(end_dim=-2)), y.new_zeros(()), 0.0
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
        count: Its number of rows. Without any, nothing is searched and the values below stay.
        fits_rho: Whether `rho` is searched too, or held.
    """

    def __init__(
        self,
        prior: LevelPrior,
        count: int,
        rho: Tensor,
        constant: Tensor,
        noise: Tensor,
        fits_rho: bool,
    ) -> None:
        self.prior, self.kernel, self.sd, self.count = prior, prior.kernel, prior.sd, count
        self.rho, self.constant, self.noise, self.theta = rho, constant, noise, np.empty(0)
        self._rho, self._rho_sd = (prior.rho, prior.rho_sd) if fits_rho else (float(rho), 0.0)
        self._slots = [] if prior.is_held else prior.slots
        self.parameters = [slot.parameter for slot in self._slots]
        self.bounds = np.hstack(
            [*(slot.bounds().cpu() for slot in self._slots), [[-20.0, -np.inf], [25.0, np.inf]]]
        )

    def assign(self, theta: Tensor) -> list[Tensor]:
        """Write the kernel's part of `theta` into it; return its raw values as functions of it."""
        parts = theta[:-2].split([parameter.numel() for parameter in self.parameters])
        raws = [slot.raw(part) for slot, part in zip(self._slots, parts, strict=True)]
        with torch.no_grad():
            for parameter, raw in zip(self.parameters, raws, strict=True):
                parameter.copy_(raw)
        return raws

    def starts(self, rows: LevelRows, count: int, rng: np.random.Generator) -> list[Array]:
        """Return a plain, a noisy and a very smooth reading of the data, then random ones."""
        given = [(s.centre is not None, v) for s in self._slots for v in s.current().flatten()]
        scaled = np.array([*(is_scaled for is_scaled, _ in given), True, False])
        plain = np.where(scaled, 0.0, [*(float(value) for _, value in given), 0.0, 0.0])
        residual = (rows.y - self._rho * rows.mean) / self.sd
        slope = self._slope(rows)
        plain[-1] = float(slope @ residual / (slope @ slope + 1e-2))
        plain[-2] = math.log(1e-6 / NOISE_SHARE)
        noisy, smooth = plain - scaled, plain + 2.0 * scaled
        noisy[-2], smooth[-2] = math.log(1e-2 / NOISE_SHARE), plain[-2]
        spread = np.r_[np.ones(len(plain) - 2), 3.0, 0.1]
        draws = plain + spread * rng.standard_normal((count, len(plain)))
        return [plain, noisy, smooth, *draws][:count]

    def loss(self, rows: LevelRows, theta: Tensor) -> Tensor:
        """Take `theta`, whose kernel part must have been assigned, and return its loss.

        Raises:
            torch.linalg.LinAlgError: If the covariance is singular.
        """
        unit = self.sd**2
        noise, rho = NOISE_SHARE * unit * theta[-2].exp(), self._rho + self._rho_sd * theta[-1]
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
        constant = gram[0, 2] / gram[0, 0]
        spent = gram[0, 0] * (gram[1, 1] + 1) - gram[0, 1] ** 2
        loss = 0.5 * (gram[2, 2] - constant * gram[0, 2] + logdet + spent.log())
        loss = loss + self.prior.loss(noise, self.prior.rho + self.prior.rho_sd * theta[-1])
        for _, module, own_prior, value, _ in self.kernel.named_priors():
            loss = loss - own_prior.log_prob(value(module)).sum()
        if ROUNDING * size * trace > 1e-6:  # its gradient is costly, and mostly nothing
            loss = loss + ROUNDING * size * trace
        self.rho, self.constant, self.noise = rho, shift + self.sd * constant, noise
        return loss

    def rows_above(self, rows: LevelRows) -> LevelRows:
        """Condition the level on its own rows; return the rest, with its moments there."""
        count, covar = self.count, _dense(self.kernel, rows.X)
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
        return (rows.mean - rows.mean.mean()) * self._rho_sd / self.sd


class _Quadratics(torch.autograd.Function):
    """`B' K^-1 B`, `log det (K / unit)` and `trace K^-1`.

    Their gradients have closed forms, several times cheaper than going back through Cholesky.
    """

    @staticmethod
    def forward(ctx: Any, K: Tensor, B: Tensor, unit: float) -> tuple[Tensor, Tensor, Tensor]:
        factor = torch.linalg.cholesky(K)
        solved, inverse = torch.cholesky_solve(B, factor), torch.cholesky_inverse(factor)
        ctx.save_for_backward(solved, inverse)
        return B.T @ solved, (factor.diagonal() ** 2 / unit).log().sum(), inverse.trace()

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor, Tensor, None]:
        (solved, inverse), (by_gram, by_logdet, by_trace) = ctx.saved_tensors, by
        by_B = solved @ (by_gram + by_gram.T)
        by_K = torch.addmm(inverse, by_B, solved.T, beta=float(by_logdet), alpha=-0.5)
        if by_trace != 0:
            by_K.addmm_(inverse, inverse, alpha=-float(by_trace))
        return by_K, by_B, None
