"""Search a kernel's hyperparameters in coordinates that do not depend on the data's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from scipy.optimize import minimize
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.models.ar1.modules import DefaultKernel

LENGTH_SD = 3.0  # of the prior on a log lengthscale
AXIS_SD = 0.7  # of the prior on how far pooled log lengthscales stray from their common value
VARIANCE_SD = 8.0  # of the prior on a log variance
REACH = 4.0  # the search ends this many prior sd from the centre


@dataclass(frozen=True)
class _Slot:
    """One parameter of the kernel. Positive ones are searched as `log(value / centre)`."""

    parameter: Tensor
    constraint: Any
    centre: Tensor | None
    sd: float
    has_own_prior: bool
    is_pooled: bool

    def precision(self) -> Tensor:
        eye = torch.eye(self.parameter.numel()).to(self.parameter)
        if self.centre is None or self.has_own_prior:
            return 0 * eye
        return (self.sd**2 + AXIS_SD**2 * eye).inverse() if self.is_pooled else eye / self.sd**2

    def raw(self, theta: Tensor) -> Tensor:
        theta = theta.view_as(self.parameter)
        if self.centre is None:
            return theta
        value = self.centre * theta.exp()
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def current(self) -> Tensor:
        raw = self.parameter.detach()
        if self.centre is None:
            return raw.flatten()
        value = raw if self.constraint is None else self.constraint.transform(raw)
        return (value / self.centre).log().flatten()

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


class KernelSpace:
    """The trainable parameters of `kernel` as one vector.

    Args:
        kernel: It is changed in place.
        spans: The extent of the data along each of the `d` axes.
        variance: A first guess at the kernel's variance.
        pool: Whether a default kernel's lengthscales, as shares of `spans`, are drawn together.
    """

    def __init__(self, kernel: Kernel, spans: Tensor, variance: float, *, pool: bool) -> None:
        self._is_default = isinstance(kernel, DefaultKernel)
        self._pools = pool and self._is_default
        self._kernel = kernel
        slots = self._walk(kernel, spans, variance)
        self._slots = list({id(slot.parameter): slot for slot in slots}.values())
        self._none = spans.new_empty(0)
        self.parameters = [slot.parameter for slot in self._slots]
        self.bounds = torch.cat([self._none.expand(2, 0), *(s.bounds() for s in self._slots)], 1)
        self.is_scaled = self._each([slot.centre is not None for slot in self._slots]).bool()
        blocks = (slot.precision() for slot in self._slots)
        self.precision = torch.block_diag(spans.new_empty(0, 0), *blocks)

    def current(self) -> Tensor:
        """Return the vector of the kernel's present values."""
        return torch.cat([self._none, *(slot.current() for slot in self._slots)])

    def assign(self, theta: Tensor) -> list[Tensor]:
        """Write `theta` into the kernel; return the raw values as functions of `theta`."""
        parts = theta.split([parameter.numel() for parameter in self.parameters])
        raws = [slot.raw(part) for slot, part in zip(self._slots, parts, strict=True)]
        with torch.no_grad():
            for parameter, raw in zip(self.parameters, raws, strict=True):
                parameter.copy_(raw)
        return raws

    def own_log_prior(self) -> Tensor | float:
        """Return the log density of the priors that the user put on the kernel."""
        if self._is_default:
            return 0.0
        priors = self._kernel.named_priors()
        return sum(prior.log_prob(value(module)).sum() for _, module, prior, value, _ in priors)

    def _each(self, values: list[Any]) -> Tensor:
        sizes = (parameter.numel() for parameter in self.parameters)
        return self._none.new_tensor(
            [v for v, n in zip(values, sizes, strict=True) for _ in range(n)]
        )

    def _walk(self, module: Any, spans: Tensor, variance: float) -> Iterator[_Slot]:
        dims = getattr(module, "active_dims", None)
        # A ScaleKernel repeats the active_dims of its base, which must not be applied twice.
        if dims is not None and not isinstance(module, ScaleKernel):
            spans = spans[dims]
        for name, parameter in module.named_parameters(recurse=False):
            if not parameter.requires_grad:
                continue
            centre, sd = None, 1.0
            if name == "raw_lengthscale":
                extent = spans if parameter.shape[-1] == len(spans) else spans.mean()
                centre, sd = 0.5 * len(spans) ** 0.5 * extent, LENGTH_SD
            elif name == "raw_outputscale":
                centre, sd = spans.new_tensor(variance), VARIANCE_SD
            constraint = module.constraint_for_parameter_name(name)
            has_prior = not self._is_default and hasattr(module, f"{name[4:]}_prior")
            is_pooled = self._pools and name == "raw_lengthscale"
            yield _Slot(parameter, constraint, centre, sd, has_prior, is_pooled)
        for child in module.children():
            yield from self._walk(child, spans, variance)


def descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array, tolerance: float
) -> tuple[float, Array]:
    """Return the least loss found from `start`, and its place.

    `objective` gives the loss, inf where there is none, and its gradient. The descent ends when
    three steps together gain less than `tolerance`.
    """
    best = math.inf, start
    history = [math.inf] * 3

    def guarded(theta: Array) -> tuple[float, Array]:
        nonlocal best
        loss, gradient = objective(theta)
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            # A finite wall makes the line search step back; inf would end it.
            return min(best[0], 1e30) + 100.0, np.zeros_like(theta)
        if loss < best[0]:
            best = loss, theta.copy()
        return loss, gradient

    def stop_when_flat(_: Array) -> None:
        history.append(best[0])
        if history[-4] - history[-1] < tolerance:
            raise StopIteration

    minimize(
        guarded,
        start.clip(*bounds),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds.T,
        callback=stop_when_flat,
        options={"maxfun": 200, "maxcor": 30, "maxls": 12},
    )
    return best
