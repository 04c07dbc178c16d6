"""The evidence for one level of an AR-1 model, given all levels below it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.models.ar1.priors import NOISE_SHARE, LevelPrior

ROUNDING = 1e-12  # smaller eigenvalues are penalised, so that the model will need no jitter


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
