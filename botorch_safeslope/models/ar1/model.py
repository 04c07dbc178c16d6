"""The autoregressive multi-fidelity GP of Kennedy and O'Hagan, as a BoTorch model.

Notation: `L` levels, `n` rows, and `d` columns before the level's. `models.ar1.modules` has the
covariance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.fit import DEFAULT_WARNING_HANDLER
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_safeslope.checks import ArrayLike, as_array, as_count, as_positive, device_of
from botorch_safeslope.errors import TooLargeError, UnsupportedModelError
from botorch_safeslope.models.ar1.evidence import PriorTerm
from botorch_safeslope.models.ar1.fit import fit_ar1
from botorch_safeslope.models.ar1.modules import (
    AR1Kernel,
    AR1Mean,
    DefaultKernel,
    LevelLikelihood,
    SimulatorMean,
    levels_of,
)
from botorch_safeslope.models.gridded.kernel import ProcessKernel
from botorch_safeslope.models.gridded.priors import simulator_prior
from botorch_safeslope.models.gridded.process import UNSAFE_SDS, checked_data
from botorch_safeslope.models.gridded.simulator_process import WIDTHS, EnsemblePrior
from botorch_safeslope.models.internals import (
    RowNoiseGP,
    constraints_as_bounds,
    exact_solves,
    fit_by_optimizer,
    untie_from_hooks,
    untransformed_inputs,
)
from botorch_safeslope.simulation.batched import BatchEnsemble
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.space.grid import Grid

MAX_LEVELS = 64
MAX_ROWS = 20_000  # one dense covariance matrix then takes 3.2 GB
_SIMULATOR_NOISE = 1e-10  # As a share of the variance across the safe region.


class AR1GP(RowNoiseGP):
    """A GP over `L` levels of fidelity: `f_0 = delta_0` and `f_k = rho_k f_{k-1} + delta_k`.

    The `delta_k` are independent GPs, each with a constant mean that starts at 0. The last input
    column is the level, from 0 (the cheapest) to `L - 1` (the plant). The model computes in
    float64 with exact solves. It takes up to 20,000 rows and 64 levels.

    Args:
        train_X: `batch x n x (d + 1)` inputs. A level may have no rows.
        train_Y: `batch x n x 1` values.
        train_Yvar: `batch x n x 1` noise variances of single rows, in place of `noise`. A new
            reading then gets the mean variance of its level.
        noise: A variance for each level, in squared units of `train_Y`, or one for all levels.
            `None`, as a whole or for one level, means that fitting learns it.
        kernels: The kernel of each `delta_k`, over the `d` other columns. They are copied; the
            model's own are `covar_module.kernels`. `None`, as a whole or for one level, gives
            Matern 5/2 with variance 1 and lengthscales 1, which is meant to be fitted.
        rho: `L - 1` factors, or one for all. They are the centre of its prior in a fit.
        num_levels: `L`, for when neither the data nor `noise` or `kernels` shows it.
        outcome_transform: None by default: standardising a few similar values makes far points
            look safe. With one, `kernels` describe the transformed values.
        input_transform: A transform that leaves the level column as it is.

    Examples:
        >>> model = AR1GP.from_fidelities([X_low, X], [Y_low, Y], noise=[1e-8, 1e-4])
        >>> model.posterior(torch.tensor([[0.3, -0.1, 1.0]]))  # level 1
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
        kernels: Sequence[Kernel | None] | None = None,
        rho: ArrayLike | None = 1.0,
        num_levels: int | None = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
    ) -> None:
        X = _as_inputs(train_X)
        Y = _as_column(train_Y, "train_Y", X.shape[:-1]).to(X)
        count = _count_levels(X, num_levels, noise, kernels)
        X[..., -1].round_()
        batch = X.shape[:-2]
        level_noise = _as_level_noise(noise, count).to(X).repeat(*batch, 1)
        row_noise = torch.full_like(Y[..., 0], math.nan)
        if train_Yvar is not None:
            if noise is not None:
                raise ValueError("Give either noise (by level) or train_Yvar (by row), not both.")
            row_noise = _as_column(train_Yvar, "train_Yvar", X.shape[:-1]).to(X)[..., 0]
            if (row_noise < 0).any():
                raise ValueError("train_Yvar holds variances, so it cannot be negative.")
            level_noise = _mean_by_level(row_noise, levels_of(X, count), count)
        seen = X
        if input_transform is not None:
            seen = _transformed_inputs(input_transform, X, count)
        if outcome_transform is not None:
            level_noise = _transform_noise(level_noise, outcome_transform, seen, Y)
            if train_Yvar is not None:
                transform = deepcopy(outcome_transform).train()
                _, transformed_noise = transform(Y, row_noise.unsqueeze(-1), X=seen)
                row_noise = transformed_noise[..., 0]
        factors = _as_rho(1.0 if rho is None else rho, (*batch, count - 1))
        kernel = AR1Kernel(_as_kernels(kernels, count, seen), factors)
        super().__init__(
            X,
            Y,
            likelihood=LevelLikelihood(level_noise, row_noise, levels_of(X, count)),
            covar_module=kernel,
            mean_module=AR1Mean(kernel),
            outcome_transform=outcome_transform,
            input_transform=input_transform,
        )
        self._num_columns = X.shape[-1]
        self._were_kernels_given = kernels is not None and all(k is not None for k in kernels)
        self._cached_for = X.new_empty(0)

    @classmethod
    def from_fidelities(
        cls, Xs: Sequence[ArrayLike], Ys: Sequence[ArrayLike], **options: Any
    ) -> Self:
        """Build the model from the data of each level, cheapest first.

        Args:
            Xs: For each level, `batch x n_k x d` points without a level column. May be empty.
            Ys: For each level, `batch x n_k x 1` values.
            **options: `noise`, `kernels`, `rho` and the transforms, as for the constructor.
        """
        X, Y = _stack_levels(Xs, Ys)
        return cls(X, Y, num_levels=len(Xs), **options)

    @classmethod
    def from_simulator(
        cls,
        simulator: Any,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        *,
        grid: Grid,
        noise_sd: float,
        threshold: float | None = None,
        error: float = DEFAULT_ERROR,
        ensemble: BatchEnsemble | None = None,
        maximize: bool = False,
    ) -> AR1GP:
        """Build the two-level model of a plant from its simulator, with nothing to set or fit.

        Level 0 is the simulator, and level 1 is `simulator + delta`. The prior of `delta` is how
        much *members*, which are plausible variants of the simulator, differ from it. Members that
        match the readings count for more. The model reads `d` columns as the plant, and `d + 1`
        as any `AR1GP` does. It has no gradient in `X`, so optimise over a list of points.

        Args:
            simulator: Maps an `n x d` float64 tensor to `n` values, with NaN or inf where it is
                unstable. It runs at most once at a point, and also beyond the grid's ends where
                it can. Or a table `(X_low, Y_low)`. Or a `SimulatorPrior`, which keeps the
                results from one model to the next.
            train_X: The `n x d` points that were tried on the plant, on the grid or off it.
            train_Y: Their `n x 1` readings, in the simulator's units and sign. An infinite one
                on the unsafe side says that the plant blew up.
            grid: The search space.
            noise_sd: The standard deviation of a reading.
            threshold: The safety bound. Values far on its unsafe side are clipped, readings too,
                so predictions there say "unsafe" but not by how much.
            error: The share by which the plant may differ, as one standard deviation. Members
                are the simulator with its inputs scaled by about this much.
            ensemble: Your own members: a list of simulators, or one callable that returns
                `m x n` values. Fewer than 128 are filled up with copies at scaled inputs.
            maximize: Whether high values are the good and the safe ones.

        Raises:
            ValueError: If no reading is safe, or the simulator seems to have the wrong sign.
            SimulatorError: If it raises, returns the wrong shape, or is not finite at the seed.

        Examples:
            >>> model = AR1GP.from_simulator(design, X, Y, grid=grid, threshold=h, noise_sd=0.01)
            >>> acqf = SafeSlope(model, state)
        """
        side = checked_data(train_X, train_Y, grid, noise_sd, threshold, maximize)
        device = torch.device(device_of(train_X))
        return SimulatorAR1GP(simulator_prior(simulator, ensemble, error, side, device), device)

    @property
    def num_levels(self) -> int:
        """The number of levels `L`; the top one is `L - 1`."""
        return len(self.covar_module.kernels)

    @property
    def rho(self) -> Tensor:
        """The `batch x (L - 1)` factors: `rho[k - 1]` scales level `k - 1` in level `k`.

        It can be assigned. To keep it out of fitting, call
        `model.covar_module.raw_rho.requires_grad_(False)`.
        """
        return self.covar_module.raw_rho.detach().clone()

    @rho.setter
    def rho(self, value: ArrayLike) -> None:
        parameter = self.covar_module.raw_rho
        with torch.no_grad():
            parameter.copy_(_as_rho(value, parameter.shape))
        self.covar_module.given_rho = self.rho

    def added_loss_terms(self) -> Iterator[Any]:
        """Add the priors of `fit_ar1`, which follow the present data, to a marginal likelihood."""
        yield from super().added_loss_terms()
        yield PriorTerm(self)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`: by `fit_ar1` where it applies, else by BoTorch's optimiser."""
        transform = getattr(self, "input_transform", torch.nn.Module())
        learns_transform = any(parameter.requires_grad for parameter in transform.parameters())
        optimizer_options = ("closure", "optimizer", "optimizer_kwargs")
        has_own_optimizer = any(options.get(name) for name in optimizer_options)
        is_exact = type(mll) is ExactMarginalLogLikelihood
        if is_exact and not has_own_optimizer and not learns_transform:
            with suppress(UnsupportedModelError, TooLargeError):
                fit_ar1(self)
                return mll.eval()
        # With little noise, rounding often ends the line search; the point reached is sound.
        with constraints_as_bounds(self):
            options.setdefault("warning_handler", _is_tolerated)
            fit_by_optimizer(mll, **options)
        return mll

    def posterior(self, X: ArrayLike, *args: Any, **kwargs: Any) -> Posterior:
        """Return the posterior at `batch x q x (d + 1)` inputs, as `SingleTaskGP` does.

        `observation_noise=True` adds the noise of each row's own level.
        """
        return super().posterior(self._as_query(X), *args, **kwargs)

    def condition_on_observations(
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None, **kwargs: Any
    ) -> Self:
        """Return a new model that has also seen `Y` at `X`.

        Args:
            X: `batch x m x (d + 1)` inputs, at any levels.
            Y: `batch' x m x 1` values.
            noise: `batch x m x 1` variances, after any outcome transform. By default each row
                gets the noise of its level.
        """
        X = self._as_query(X)
        Y = _as_rows(Y, "Y", X)
        if noise is not None:
            noise = _as_rows(noise, "noise", X)
            if (noise < 0).any():
                raise ValueError("noise holds variances, so it cannot be negative.")
        self.eval()
        return super().condition_on_observations(X, Y, noise=noise, **kwargs)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """Condition on transformed data. A `ModelListGP` calls this directly."""
        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        if kwargs.get("noise") is None:
            kwargs["noise"] = torch.full_like(X[..., 0], math.nan)
        self._drop_stale_cache()
        if self.prediction_strategy is None:
            self.posterior(untransformed_inputs(self)[..., :1, :])
        with exact_solves():
            model = super().get_fantasy_model(inputs, targets, **kwargs)
        model.likelihood.row_levels = levels_of(model.train_inputs[0], self.num_levels)
        return model

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training data. If the number of rows changes, each gets its level's noise."""
        super().set_train_data(inputs, targets, strict)
        self.likelihood.row_levels = levels_of(self.train_inputs[0], self.num_levels)
        rows = self.train_inputs[0][..., 0]
        if rows.shape[-1] != self.likelihood.row_noise.shape[-1]:
            self.likelihood.row_noise = torch.full_like(rows, math.nan)

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if not self.training:
            self._drop_stale_cache()
        elif torch.is_grad_enabled() and any(p.requires_grad for p in self.parameters()):
            # Any optimiser of the marginal likelihood comes by here, the user's own too.
            self.covar_module.is_fitted.fill_(True)
        with exact_solves():
            return super().__call__(*args, **kwargs)

    def _has_stated_prior(self) -> bool:
        """Say whether the user gave all kernels, and nothing was fitted or scaled to the data."""
        is_fitted = bool(self.covar_module.is_fitted)
        is_scaled = hasattr(self, "outcome_transform")
        return self._were_kernels_given and not is_fitted and not is_scaled

    def _drop_stale_cache(self) -> None:
        """Forget the factorisation if a hyperparameter was edited since it was made."""
        values = torch.cat([parameter.detach().flatten() for parameter in self.parameters()])
        if not torch.equal(values, self._cached_for.to(values)):
            self.prediction_strategy = None
            self._cached_for = values

    def _as_query(self, X: ArrayLike) -> Tensor:
        points = _keeping_gradient(X, "X").to(self.train_targets)
        if points.ndim < 2 or points.shape[-1] != self._num_columns:
            raise ValueError(
                f"X must have shape q x {self._num_columns}, with the level in the last column, "
                f"got {tuple(points.shape)}."
            )
        levels_of(points, self.num_levels)
        return points


class SimulatorAR1GP(AR1GP):
    """What `AR1GP.from_simulator` returns: a prior with nothing to fit, and its readings."""

    _is_fittable = False

    def __init__(self, prior: EnsemblePrior, device: torch.device) -> None:
        points = prior.side.points
        at_plant = np.column_stack([points, np.ones(len(points))])
        X = torch.from_numpy(at_plant).to(device)
        noise = [_SIMULATOR_NOISE * prior.scale**2, prior.noise_variance]
        with device:  # GPyTorch makes its parameters on the default device.
            kernels = [ProcessKernel(level) for level in prior.levels()]
            super().__init__(X, prior.train_Y, noise=noise, kernels=kernels)
            replaced_mean = self.get_submodule("mean_module")
            self.mean_module = SimulatorMean(self.covar_module, prior)
        self._prior = prior
        self.requires_grad_(False)
        # A loop builds a model at each step, and all of these hold on to its simulations.
        for module in (self, replaced_mean, *kernels):
            untie_from_hooks(module)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`, and change nothing."""
        self.eval()
        return mll.eval()

    def _require_bound(self, sign: float, limit: float, transform: Any) -> None:
        """Raise unless `sign * f <= limit` can be certified: unstable points are clipped."""
        if transform is not None:
            raise ValueError(
                "A model from AR1GP.from_simulator takes no posterior_transform, since it was "
                "built for one threshold. Transform the simulator and the readings instead."
            )
        highest = self._prior.saturation.high - WIDTHS.ceiling / 2 * self._prior.scale
        if sign != self._prior.side.sign or limit > highest:
            raise ValueError(
                f"The model was not built for the bound {sign * limit:g}, so it could take an "
                "unstable point for a safe one. Give AR1GP.from_simulator the same threshold "
                "and maximize; for a lower bound, maximize=True."
            )

    def _is_refuted(self, limit: float) -> bool:
        """Say whether the plant has read past the oriented limit. At the seed, noise may do so."""
        side = self._prior.side
        X = as_array(self.train_inputs[0], "model")
        values = side.sign * as_array(self.train_targets, "model")
        is_seed = (X[..., :-1] == side.seed).all(axis=-1)
        slack = np.where(is_seed, UNSAFE_SDS * side.noise_sd, 0)
        is_plant = X[..., -1] == 1
        return bool((is_plant & (values > limit + slack)).any())

    def _as_query(self, X: ArrayLike) -> Tensor:
        points = _keeping_gradient(X, "X").to(self.train_targets)
        if points.shape[-1:] == (self._num_columns - 1,):
            points = torch.nn.functional.pad(points, (0, 1), value=1.0)
        return super()._as_query(points)


def _is_tolerated(warning: Any) -> bool:
    return issubclass(warning.category, OptimizationWarning) or DEFAULT_WARNING_HANDLER(warning)


def _as_rows(value: ArrayLike, name: str, X: Tensor) -> Tensor:
    """Return `... x m x 1` finite values for the rows of `X`, keeping any gradient."""
    rows = _keeping_gradient(value, name).to(X)
    rows = rows.unsqueeze(-1) if rows.ndim == 1 else rows
    if rows.shape[-2:] != (X.shape[-2], 1):
        raise ValueError(f"{name} must have shape {X.shape[-2]} x 1, got {tuple(rows.shape)}.")
    return rows


def _mean_by_level(row_noise: Tensor, levels: Tensor, count: int) -> Tensor:
    """Return each level's mean variance, or the largest of all for a level without rows."""
    largest = row_noise.amax(-1, keepdim=True).repeat_interleave(count, dim=-1)
    return largest.scatter_reduce(-1, levels, row_noise, "mean", include_self=False)


def _transform_noise(noise: Tensor, transform: OutcomeTransform, X: Tensor, Y: Tensor) -> Tensor:
    """Return the `batch x L` variances in the units that `transform` gives `Y`."""
    if noise.isnan().all():
        return noise
    transform = deepcopy(transform).train()
    transform(Y, X=X)
    column = noise.unsqueeze(-1)
    rows = _at_each_level(X, noise.shape[-1])
    first_value = Y[..., :1, :].expand_as(column)
    transform.eval()
    _, variances = transform(first_value, column, X=rows)
    return variances.squeeze(-1)


def _as_tensor(value: Any, name: str) -> Tensor:
    """Copy finite numbers into a float64 tensor, on the device they came from."""
    return torch.as_tensor(as_array(value, name), device=device_of(value))


def _keeping_gradient(value: Any, name: str) -> Tensor:
    checked = _as_tensor(value, name)
    return value if isinstance(value, Tensor) else checked


def _as_column(value: Any, name: str, rows: torch.Size) -> Tensor:
    """Return `rows x 1` values; the last axis may be left out."""
    column = _as_tensor(value, name)
    if column.shape not in (rows, (*rows, 1)):
        raise ValueError(
            f"{name} must have shape {(*rows, 1)}, one value for each point, "
            f"got {tuple(column.shape)}."
        )
    return column.reshape(*rows, 1)


def _as_inputs(value: Any) -> Tensor:
    X = _as_tensor(value, "train_X")
    if X.ndim < 2 or X.shape[-1] < 2 or X.numel() == 0:
        raise ValueError(
            "train_X must have shape n x (d + 1), with at least one row and the level in the "
            f"last column, got {tuple(X.shape)}."
        )
    if X.shape[-2] > MAX_ROWS:
        raise TooLargeError(
            f"train_X has {X.shape[-2]:,} rows and AR1GP takes at most {MAX_ROWS:,}. Thin out the "
            "cheap level, or use AR1GP.from_simulator if the simulator can be called."
        )
    return X


def _stack_levels(Xs: Any, Ys: Any) -> tuple[Tensor, Tensor]:
    """Join the data of each level, adding the level column."""
    for name, value in (("Xs", Xs), ("Ys", Ys)):
        if not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a list with one entry for each level, cheapest first.")
    if len(Xs) != len(Ys):
        raise ValueError(f"Xs has {len(Xs)} levels but Ys has {len(Ys)}.")
    inputs: list[Tensor] = []
    targets = []
    for level, (points, values) in enumerate(zip(Xs, Ys, strict=True)):
        X = _as_tensor(points, f"Xs[{level}]")
        if X.numel() == 0 and _as_tensor(values, f"Ys[{level}]").numel() == 0:
            continue
        if X.ndim < 2:
            raise ValueError(f"Xs[{level}] must have shape n x d, got {tuple(X.shape)}.")
        targets.append(_as_column(values, f"Ys[{level}]", X.shape[:-1]))
        inputs.append(torch.cat([X, torch.full_like(X[..., :1], level)], dim=-1))
        batch = inputs[0].shape[:-2]
        dim = inputs[0].shape[-1] - 1
        if X.shape[:-2] != batch or X.shape[-1] != dim:
            raise ValueError(
                f"Xs[{level}] has shape {tuple(X.shape)}, but the levels before it have "
                f"{dim} columns and the batch shape {tuple(batch)}."
            )
    if not inputs:
        raise ValueError("Xs holds no points; at least one level needs data.")
    return torch.cat(inputs, dim=-2), torch.cat(targets, dim=-2)


def _count_levels(X: Tensor, num_levels: int | None, *per_level: Any) -> int:
    """Return `num_levels`, else the length of a per-level list, else what the data shows."""
    if num_levels is None:
        seen = int(levels_of(X, MAX_LEVELS, "train_X").max()) + 1
        lengths = [len(given) for given in per_level if isinstance(given, list | tuple)]
        num_levels = max([seen, *lengths])
    count = as_count(num_levels, "num_levels", most=MAX_LEVELS)
    levels_of(X, count, "train_X")
    return count


def _as_level_noise(noise: Any, count: int) -> Tensor:
    """Return one variance for each level, NaN where it is to be learned."""
    if noise is None:
        noise = [None] * count
    elif not isinstance(noise, list | tuple):
        given = as_array(noise, "noise")
        noise = given.tolist() if given.ndim else [given.item()] * count
    if len(noise) != count:
        raise ValueError(f"noise must have one entry for each of {count} levels, got {len(noise)}.")
    variances = [
        math.nan if value is None else as_positive(value, f"noise[{level}]", or_zero=True)
        for level, value in enumerate(noise)
    ]
    return torch.tensor(variances, dtype=torch.float64)


def _as_rho(rho: Any, shape: Sequence[int]) -> Tensor:
    factors = _as_tensor(rho, "rho")
    try:
        return factors.expand(shape).clone()
    except RuntimeError:
        raise ValueError(
            "rho must be one number, or one for each level above the cheapest: shape "
            f"{tuple(shape)}, got {tuple(factors.shape)}."
        ) from None


def _as_kernels(kernels: Any, count: int, X: Tensor) -> list[Kernel]:
    """Return a float64 kernel for each level. The user's own are copied, never changed."""
    dim = X.shape[-1] - 1
    batch = X.shape[:-2]
    kernels = [None] * count if kernels is None else kernels
    if not isinstance(kernels, list | tuple | torch.nn.ModuleList):
        raise TypeError("kernels must be a list with one GPyTorch kernel for each level.")
    if len(kernels) != count:
        raise ValueError(
            f"kernels must have one entry for each of {count} levels, got {len(kernels)}."
        )
    own: list[Kernel] = []
    for level, kernel in enumerate(kernels):
        if kernel is None:
            own.append(DefaultKernel(dim, batch))
        else:
            _check_kernel(kernel, f"kernels[{level}]", dim, batch)
            own.append(deepcopy(kernel).double())
    return own


def _check_kernel(kernel: Any, name: str, dim: int, batch: torch.Size) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{name} must be a GPyTorch kernel or None, got {kernel!r:.80}.")
    if kernel.batch_shape not in ((), batch):
        raise ValueError(
            f"{name} has the batch shape {tuple(kernel.batch_shape)}, the data {tuple(batch)}."
        )
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    active = [int(part.active_dims.max()) for part in parts if part.active_dims is not None]
    if active:
        fits = max(active) < dim
    else:
        fits = all(part.ard_num_dims in (None, 1, dim) for part in parts)
    if not fits:
        raise ValueError(
            f"{name} does not fit {dim} input columns: check its ard_num_dims and active_dims. "
            "Kernels do not see the level column."
        )


def _at_each_level(X: Tensor, count: int) -> Tensor:
    """Return `batch x L x (d + 1)`: the first row of `X`, once at each level."""
    rows = X[..., :1, :].repeat_interleave(count, dim=-2)
    rows[..., -1] = torch.arange(count)
    return rows


def _transformed_inputs(transform: InputTransform, X: Tensor, count: int) -> Tensor:
    """Return what `transform` makes of `X`; refuse it if a level does not survive."""
    probe = deepcopy(transform).to(X)
    rows = _at_each_level(X, count)
    with torch.no_grad():
        transformed = probe(X)
        transformed_rows = probe.eval().preprocess_transform(rows)
    if not (_has_same_levels(X, transformed) and _has_same_levels(rows, transformed_rows)):
        dim = X.shape[-1] - 1
        raise ValueError(
            "input_transform changes the last column, which is the level. Leave that column "
            f"out, as in Normalize(d={dim + 1}, indices={list(range(dim))})."
        )
    return transformed


def _has_same_levels(before: Tensor, after: Tensor) -> bool:
    if before.shape[:-1] != after.shape[:-1]:
        return False
    return torch.allclose(before[..., -1], after[..., -1], rtol=0, atol=1e-6)
