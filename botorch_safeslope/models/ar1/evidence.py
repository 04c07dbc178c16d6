"""What a fit of an `AR1GP` minimises: each level's evidence, and priors in the data's units.

Notation, for one level:
    X, y        Its `n` points and readings.
    m, C        The posterior mean and covariance of the level below, at those points.
    rho, c      Its factor on the level below, and its constant.
    K           `n x n`: the covariance of `y`, which is `rho^2 C + kernel(X, X) + noise`.
    chol        The lower Cholesky factor of `K`. *Whitened* is multiplied by its inverse.
    theta       The search vector: the kernel's parameters, then the log noise, then `rho`. Each
                is counted from the centre of its prior.
"""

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
EVEN_SPREAD = 12**0.5  # the span of evenly spread points, over their sd

_NOISE = -2  # the places in `theta`
_RHO = -1
_NOISE_REACH = (-20.0, 25.0)  # the ends of the search for the log noise
_INSIDE = 1e-6  # how far a logarithm stays inside its constraint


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
    centre: Tensor | None = None
    sd: float = 1.0
    precision: Tensor | None = None  # of the logarithm; None if it has no prior here
    has_floor: bool = False  # whether the prior is narrow below its centre

    def loss(self) -> Tensor | float:
        if self.centre is None or self.precision is None:
            return 0.0
        theta = self.current()
        is_vector = self.centre.ndim > 0
        theta = theta.squeeze(-2) if is_vector else theta.unsqueeze(-1)
        squares = (theta @ self.precision) * theta
        if self.has_floor:
            squares = squares + (theta.clamp_max(0) / HELD_SD) ** 2
        return 0.5 * squares.sum(-1)

    def move_to(self, theta: Tensor) -> None:
        """Set the parameter as near to `theta` as its constraint allows."""
        low, high = self.bounds()
        allowed = theta.flatten().clamp(low, high)
        self.parameter.copy_(self.raw(allowed))

    def raw(self, theta: Tensor) -> Tensor:
        """Return the value that GPyTorch stores for `theta`."""
        theta = theta.view_as(self.parameter)
        if self.centre is None:
            return theta
        value = self.centre * theta.exp()
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def current(self) -> Tensor:
        """Return the `theta` of the parameter as it stands."""
        raw = self.parameter
        if self.centre is None:
            return raw
        value = raw if self.constraint is None else self.constraint.transform(raw)
        return (value / self.centre).log()

    def bounds(self) -> Tensor:
        """Return `2 x size`: the least and the greatest `theta`."""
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
            least = (rule.lower_bound.clamp_min(0) / self.centre).log() + _INSIDE
            most = (rule.upper_bound / self.centre).log() - _INSIDE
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
        if self.is_held:
            self.sd = _held_sd(y, inherited)
        else:
            # A few costly points may lie close together; the level below shows how much they miss.
            seen_share = min(max(share, 1e-3), 1.0) if sd_below else 1.0
            self.sd = _sd_over_domain(y, inherited, seen_share)
        if sd_below and not self.is_held:
            self.rho_sd = 2 * self.sd / sd_below  # the levels may be in different units
            self.rho = min(max(self.rho, -self.rho_sd), self.rho_sd)
        is_error = rho is not None and not self.is_held
        self._is_default = isinstance(kernel, DefaultKernel)
        # A few costly points cannot tell which axes an error term ignores, so its axes are pooled.
        self._pools = is_error and self._is_default
        variance_share = ERROR_SHARE if is_error else 1.0
        slots = self._walk(kernel, spans, self.sd**2 * variance_share)
        # Two parts of a kernel may share a parameter.
        by_parameter = {id(slot.parameter): slot for slot in slots}
        self.slots = list(by_parameter.values())

    def loss(self, noise: Tensor, rho: Tensor) -> Tensor:
        """Return the `batch` negative log densities, with the kernel as it stands."""
        noise_score = (noise / (NOISE_SHARE * self.sd**2)).log() / NOISE_SD
        rho_sd = self.rho_sd
        if not rho_sd:
            rho_size = abs(self.rho) or 1.0
            rho_sd = HELD_SD * rho_size
        rho_score = (rho - self.rho) / rho_sd
        kernel_loss = sum(slot.loss() for slot in self.slots)
        return 0.5 * (noise_score**2 + rho_score**2) + kernel_loss

    def _walk(self, module: Any, spans: Tensor, variance: float) -> Iterator[Slot]:
        dims = getattr(module, "active_dims", None)
        # A ScaleKernel repeats the active_dims of its base, which must not be applied twice.
        if dims is not None and not isinstance(module, ScaleKernel):
            spans = spans[dims]
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.requires_grad:
                yield self._slot(module, name, parameter, spans, variance)
        for child in module.children():
            yield from self._walk(child, spans, variance)

    def _slot(
        self, module: Any, name: str, parameter: Tensor, spans: Tensor, variance: float
    ) -> Slot:
        constraint = module.constraint_for_parameter_name(name)
        if name == "raw_lengthscale":
            has_one_for_each_axis = parameter.shape[-1] == len(spans)
            extent = spans if has_one_for_each_axis else spans.mean()[None]
            centre = 0.5 * len(spans) ** 0.5 * extent
            sd = LENGTH_SD
        elif name == "raw_outputscale":
            centre = spans.new_tensor(variance)
            sd = VARIANCE_SD
        else:
            return Slot(name, parameter, constraint)
        if hasattr(module, name.removeprefix("raw_") + "_prior"):
            return Slot(name, parameter, constraint, centre, sd)

        has_floor = self.is_held and self._is_default and name == "raw_outputscale"
        identity = torch.eye(centre.numel()).to(centre)
        if self._pools and name == "raw_lengthscale":
            precision = (sd**2 + AXIS_SD**2 * identity).inverse()
        elif self.is_held and not has_floor:
            precision = identity / HELD_SD**2
        else:
            precision = identity / sd**2
        return Slot(name, parameter, constraint, centre, sd, precision, has_floor)


def _held_sd(y: Tensor, inherited: float) -> float:
    """Guess the sd of a level with too few points, from the level below or else their size."""
    if not len(y):
        return inherited or 1.0
    largest = float(y.abs().max())
    guess = inherited or max(largest, 1.0)
    return max(guess, float(y.std(correction=0)))


def _sd_over_domain(y: Tensor, inherited: float, seen_share: float) -> float:
    largest = float(y.abs().max())
    are_equal = float(y.std(correction=0)) <= 1e-12 * largest
    if are_equal:  # they have no scale of their own
        return inherited or largest or 1.0
    return float(y.std()) / seen_share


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
        covar = model.covar_module
        X = model.train_inputs[0]
        if model.training:
            X = model.transform_inputs(X)
        y = model.train_targets.detach()
        X = X.detach().expand(*y.shape, -1)
        spans = spans_of(X[..., :-1].flatten(end_dim=-2))

        total = y.new_zeros(())
        sd_below = 0.0
        for level, kernel in enumerate(covar.kernels):
            rows = X[..., -1].round() == level
            points = X[rows][:, :-1]
            share = 1.0
            if len(points) > 1:
                share = float((points.std(0) / spans).max()) * EVEN_SPREAD
            guess = None
            rho = y.new_zeros(())
            if level > 0:
                guess = float(covar.given_rho[..., level - 1].mean())
                rho = covar.raw_rho[..., level - 1]
            prior = LevelPrior(kernel, points, y[rows], spans, guess, sd_below, share)
            noise = model.likelihood.log_noise[..., level].exp()
            total = total - prior.loss(noise, rho)
            if len(points) or sd_below:
                sd_below = prior.sd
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
        return LevelRows(
            X=self.X[rows],
            y=self.y[rows],
            noise=self.noise[rows],
            mean=self.mean[rows],
            covar=covar,
            variance_below=self.variance_below,
        )


def _dense(kernel: Kernel, X: Tensor) -> Tensor:
    with settings.lazily_evaluate_kernels(False):
        return to_dense(kernel(X))


class Level:
    """One level's hyperparameters during a fit, and their negative log posterior.

    Its readings are `y ~ N(rho m + c, K)`, whether or not the designs are nested. The search is
    over `theta`, and `c` has a closed form.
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
        noise_bounds = np.clip(_NOISE_REACH, log_noise.low - centre, log_noise.high - centre)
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
        sizes = [parameter.numel() for parameter in self.parameters]
        parts = theta[:_NOISE].split(sizes)
        raws = [slot.raw(part) for slot, part in zip(self.slots, parts, strict=True)]
        with torch.no_grad():
            for parameter, raw in zip(self.parameters, raws, strict=True):
                parameter.copy_(raw)
        return raws

    def starts(self, rows: LevelRows, count: int, rng: np.random.Generator) -> list[Array]:
        """Return a plain, a noisy and a very smooth reading of the data, then random ones."""
        is_logarithm = []
        centres = []
        for slot in self.slots:
            for value in slot.current().flatten().tolist():
                is_logarithm.append(slot.centre is not None)
                centres.append(value if slot.centre is None else 0.0)
        log_noise = math.log(1e-6 / NOISE_SHARE)
        plain = np.array([*centres, log_noise, self._least_squares_rho(rows)])
        logarithms = np.flatnonzero(is_logarithm)

        noisy = plain.copy()
        noisy[logarithms] -= 1.0
        noisy[_NOISE] = math.log(1e-2 / NOISE_SHARE)
        smooth = plain.copy()
        smooth[logarithms] += 2.0

        sds = np.ones(len(plain))
        sds[_NOISE] = 3.0
        sds[_RHO] = 0.1
        draws = plain + sds * rng.standard_normal((count, len(plain)))
        return [plain, noisy, smooth, *draws][:count]

    def loss(self, rows: LevelRows, theta: Tensor) -> Tensor:
        """Take `theta`, whose kernel part must have been assigned, and return its loss.

        With `r = y - rho m - c` at the best `c`, and `H` the information on `c` and `rho`:

            loss = (r' K^-1 r + log det K + log det H) / 2 - log prior(theta)

        Raises:
            torch.linalg.LinAlgError: If the covariance is singular.
        """
        unit = self.sd**2
        noise = NOISE_SHARE * unit * theta[_NOISE].exp()
        rho = self._rho + self._rho_sd * theta[_RHO]
        K = _dense(self.kernel, rows.X)
        prior_variance = K.diagonal().mean() + rho**2 * rows.variance_below
        K = K + torch.where(rows.noise.isnan(), noise, rows.noise).diag()
        if rows.covar is not None:
            K = K + rho**2 * rows.covar

        residual = rows.y - rho * rows.mean
        shift = residual.mean()
        by_constant = torch.full_like(residual, self.sd)
        by_rho = self.sd * self._slope(rows)
        B = torch.stack([by_constant, by_rho, residual - shift], dim=1)
        gram, log_det, K_inv_trace = _Quadratics.apply(K, B, unit)

        offset = gram[0, 2] / gram[0, 0]
        likeliest = shift + self.sd * offset
        # The loss is a parabola in the constant, so the nearest allowed value is the best.
        constant = self.constant_limits.clamp(likeliest)
        squares = gram[2, 2] - offset * gram[0, 2]
        squares = squares + gram[0, 0] * ((constant - likeliest) / self.sd) ** 2
        information_det = gram[1, 1] + 1
        if not self.constant_limits.is_frozen:
            information_det = gram[0, 0] * information_det - gram[0, 1] ** 2
        loss = 0.5 * (squares + log_det + information_det.log())

        searched_rho = self.prior.rho + self.prior.rho_sd * theta[_RHO]
        loss = loss + self.prior.loss(noise, searched_rho)
        for _, module, own_prior, value, _ in self.kernel.named_priors():
            loss = loss - own_prior.log_prob(value(module)).sum()
        rounding_penalty = ROUNDING * prior_variance * K_inv_trace
        if rounding_penalty > 1e-6:  # its gradient is costly, and mostly nothing
            loss = loss + rounding_penalty
        self.rho = rho
        self.constant = constant
        self.noise = noise
        return loss

    def rows_above(self, rows: LevelRows) -> LevelRows:
        """Condition the level on its own rows; return the rest, with its moments there."""
        own = slice(None, self.count)
        above = slice(self.count, None)
        covar = _dense(self.kernel, rows.X)
        prior_variance = covar.diagonal().mean() + self.rho**2 * rows.variance_below
        if rows.covar is not None:
            covar = covar + self.rho**2 * rows.covar
        mean = self.rho * rows.mean + self.constant
        noise = torch.where(rows.noise.isnan(), self.noise, rows.noise)[own]

        chol = torch.linalg.cholesky(covar[own, own] + noise.diag())
        # The residual is the last column, so that one solve and one product give both moments.
        cross_and_residual = torch.column_stack([covar[own, above], (rows.y - mean)[own]])
        whitened = torch.linalg.solve_triangular(chol, cross_and_residual, upper=False)
        update = whitened[:, :-1].T @ whitened
        return LevelRows(
            mean=mean[above] + update[:, -1],
            covar=covar[above, above] - update[:, :-1],
            X=rows.X[above],
            y=rows.y[above],
            noise=rows.noise[above],
            variance_below=prior_variance,
        )

    def _least_squares_rho(self, rows: LevelRows) -> float:
        """Return the entry of `theta` for the `rho` of a slightly damped linear regression."""
        residual = (rows.y - self._rho * rows.mean) / self.sd
        if self.constant_limits.is_frozen:
            residual = residual - self.constant_limits.start / self.sd
        slope = self._slope(rows)
        return float(slope @ residual / (slope @ slope + 1e-2))

    def _slope(self, rows: LevelRows) -> Tensor:
        """Return the `n` changes of the mean with the entry for `rho`, in the level's sd."""
        # A free constant takes up the part of the level below that all rows share.
        shared = 0.0 if self.constant_limits.is_frozen else rows.mean.mean()
        return (rows.mean - shared) * self._rho_sd / self.sd


class _Quadratics(torch.autograd.Function):
    """`B' K^-1 B`, `log det (K / unit)` and `trace K^-1`.

    Their gradients have closed forms, several times cheaper than going back through Cholesky.
    With `G`, `g` and `t` the gradients in the three results, and `S = K^-1 B`:

        by_B = S (G + G'),    by_K = g K^-1 - by_B S' / 2 - t K^-2
    """

    @staticmethod
    def forward(ctx: Any, K: Tensor, B: Tensor, unit: float) -> tuple[Tensor, Tensor, Tensor]:
        chol = torch.linalg.cholesky(K)
        solved = torch.cholesky_solve(B, chol)
        K_inv = torch.cholesky_inverse(chol)
        ctx.save_for_backward(solved, K_inv)
        log_det = (chol.diagonal() ** 2 / unit).log().sum()
        return B.T @ solved, log_det, K_inv.trace()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        solved, K_inv = ctx.saved_tensors
        by_gram, by_log_det, by_trace = gradients
        by_B = solved @ (by_gram + by_gram.T)
        by_K = torch.addmm(K_inv, by_B, solved.T, beta=float(by_log_det), alpha=-0.5)
        if by_trace != 0:
            by_K.addmm_(K_inv, K_inv, alpha=-float(by_trace))
        return by_K, by_B, None
