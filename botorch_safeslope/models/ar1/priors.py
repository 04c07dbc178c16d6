"""The priors on the hyperparameters of an `AR1GP`, in the units of its data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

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
