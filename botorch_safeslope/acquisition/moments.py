"""The posterior moments that the safety rules need, computed only where they ask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.blas import dtrsm
from torch import Tensor

from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.acquisition.prior_of_model import PriorOfModel
from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1.model import SimulatorAR1GP
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.models.internals import training_noise
from botorch_safeslope.space.grid import Lattice, find_keys, sorted_distinct

MAX_TABLE_ENTRIES = 12_000_000  # Points times axes.
MAX_CACHED_NUMBERS = 2**28  # 2 GiB
_AFFORDABLE_WITH_MEMBERS = 24_000  # Each point runs them all.
_AGREEMENT = 1e-5


class Moments(ABC):
    """Moments of a noise-free posterior at a grid's points, which are given by their keys.

    Each point's row of `width` numbers is computed once. It begins with the mean and the variance.
    """

    affordable = 2_000_000  # The points, times the axes, that one step can work through.
    _block: int  # The most points that are computed together.

    def __init__(self, lattice: Lattice, width: int) -> None:
        self.lattice = lattice
        # The keys are kept sorted, but the wide rows stay where they were first written.
        self._keys = lattice.keys(np.empty((0, lattice.dim), dtype=np.int64))
        self._positions = np.empty(0, dtype=np.int64)
        self._table = np.empty((0, width))

    def at(self, keys: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations."""
        mean, variance = self._rows(keys, slice(2)).T
        return mean, np.sqrt(np.maximum(variance, 0))

    @abstractmethod
    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations of `f(target) - f(source)`."""

    def reaches(self, keys: Array) -> Array:
        """Say which points are near enough to the readings to be certified."""
        return np.ones(len(keys), dtype=bool)

    def rules_out(self, keys: Array) -> Array:
        """Say which points are unsafe, whatever their moments say."""
        return np.zeros(len(keys), dtype=bool)

    def has_failed(self, keys: Array) -> Array:
        """Say which points have read unsafe by more than noise explains."""
        return np.zeros(len(keys), dtype=bool)

    @abstractmethod
    def _compute(self, points: Array) -> Array:
        """Return the rows of `n x d` points."""

    def _rows(self, keys: Array, columns: slice = slice(None)) -> Array:
        places, known = find_keys(self._keys, keys)
        if not known.all():
            self._remember(keys[~known], lambda new: self._compute(self.lattice.points(new)))
            places = self._keys.searchsorted(keys)
        return self._table[self._positions[places], columns]

    def _remember(self, keys: Array, compute: Callable[[Array], Array]) -> None:
        """Add the rows of those points that have none."""
        known = find_keys(self._keys, keys)[1]
        if known.all():
            return
        new = sorted_distinct(keys[~known])
        count = len(self._keys)
        width = self._table.shape[1]
        most = min(MAX_TABLE_ENTRIES // self.lattice.dim, MAX_CACHED_NUMBERS // width)
        if count + len(new) > most:
            raise TooLargeError(
                f"The safe set and its rim are too large: they pass {most:,} points. Use "
                "SafeSlopeLCB, which grows the set within a budget, or fewer hops, or a coarser "
                "grid."
            )
        if count + len(new) > len(self._table):
            # Room to spare costs no memory until it is written to.
            table = np.empty((2 * (count + len(new)), width))
            table[:count] = self._table[:count]
            self._table = table
        positions = count + np.arange(len(new))
        for start in range(0, len(new), self._block):
            part = slice(start, start + self._block)
            rows = compute(new[part])
            self._table[count + start : count + start + len(rows)] = rows
        at = self._keys.searchsorted(new)
        self._keys = np.insert(self._keys, at, new)
        self._positions = np.insert(self._positions, at, positions)


class ModelMoments(Moments):
    """Moments from any model's `posterior`."""

    affordable = 400_000
    _block = 256  # A posterior on n points builds an n x n matrix.

    def __init__(self, posterior: ExactPosterior, lattice: Lattice) -> None:
        super().__init__(lattice, 2)
        self.posterior = posterior

    def _compute(self, points: Array) -> Array:
        mean, covariance = self.posterior(points)
        return np.column_stack([mean, covariance.diagonal()])

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        change, variance = np.empty((2, len(sources)))
        for start in range(0, len(sources), self._block):
            part = slice(start, start + self._block)
            change[part], variance[part] = self._difference(sources[part], targets[part])
        return change, np.sqrt(np.maximum(variance, 0))

    def _difference(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        keys = np.union1d(sources, targets)
        mean, covariance = self.posterior(self.lattice.points(keys))
        rows = np.column_stack([mean, covariance.diagonal()])
        self._remember(keys, lambda new: rows[keys.searchsorted(new)])
        a = keys.searchsorted(sources)
        b = keys.searchsorted(targets)
        # All terms come from one matrix, so that their rounding errors cancel.
        return mean[b] - mean[a], covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]


class IncrementalGP(Model, Moments):
    """A BoTorch model that the safe acquisitions read without GPyTorch's overhead.

    A point's row holds its mean, its variance, its row of `K(x, X) L^-T` and its features. The
    covariance of two neighbours is then their prior's minus one dot product.

    Args:
        process: The prior.
        lattice: The grid.
        observed: The features of the `n` observed points; `n` may be 0.
        values: The `n` observations.
        noise: Their `n` noise variances.
    """

    num_outputs = 1
    batch_shape = torch.Size()
    _block = 4096

    def __init__(
        self,
        process: GaussianProcess | PriorOfModel,
        lattice: Lattice,
        observed: Array,
        values: Array,
        noise: Array,
    ) -> None:
        Model.__init__(self)
        self._process = process
        self._observed = observed
        gram = process.covariance(self._observed, self._observed) + np.diag(noise)
        self._chol = np.asfortranarray(cholesky(gram, lower=True))
        self._weights = self._whiten((values - self._observed[:, 0])[None])[0]
        Moments.__init__(self, lattice, 2 + len(observed) + self._observed.shape[1])

    def posterior(self, X: Tensor, observation_noise: bool = False, **_: Any) -> GPyTorchPosterior:
        """Return the noise-free posterior at `... x q x d` points."""
        if observation_noise is not False:
            raise ValueError("observation_noise is not supported by IncrementalGP.")
        points = X.detach().double().numpy()
        rows = self._compute(points.reshape(-1, X.shape[-1]))
        mean, _variance, factors, features = self._split(rows.reshape(*X.shape[:-1], -1))
        covariance = self._process.covariance(features, features)
        covariance -= factors @ factors.swapaxes(-1, -2)
        return GPyTorchPosterior(
            MultivariateNormal(torch.tensor(mean), DenseLinearOperator(torch.tensor(covariance)))
        )

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        mean_a, variance_a, factors_a, features_a = self._split(self._rows(sources))
        mean_b, variance_b, factors_b, features_b = self._split(self._rows(targets))
        covariance = self._process.paired_covariance(features_a, features_b)
        covariance -= np.einsum("ij,ij->i", factors_a, factors_b)
        return mean_b - mean_a, np.sqrt(np.maximum(variance_a + variance_b - 2 * covariance, 0))

    def _compute(self, points: Array) -> Array:
        features = self._process.features(points)
        factors = self._whiten(self._process.covariance(self._observed, features).T)
        mean = features[:, 0] + factors @ self._weights
        variance = self._process.variance(features) - np.einsum("ij,ij->i", factors, factors)
        if not np.isfinite(mean + variance).all():
            raise ValueError("The posterior holds NaN or inf. Check the scale of the prior.")
        return np.column_stack([mean, variance, factors, features])

    def agrees(self, points: Array, mean: Array, variance: Array) -> bool:
        """Say whether it gives these moments at `n x d` points, but for rounding."""
        own_mean, own_variance, _, features = self._split(self._compute(points))
        prior_variance = self._process.variance(features)
        is_mean_close = np.abs(own_mean - mean) <= _AGREEMENT * np.sqrt(prior_variance)
        is_variance_close = np.abs(own_variance - variance) <= _AGREEMENT * prior_variance
        return bool(is_mean_close.all() and is_variance_close.all())

    def _split(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        end = 2 + len(self._weights)
        return rows[..., 0], rows[..., 1], rows[..., 2:end], rows[..., end:]

    def _whiten(self, rows: Array) -> Array:
        if not rows.size:
            return rows
        return dtrsm(1.0, self._chol, rows, side=1, lower=1, trans_a=1, overwrite_b=1)


def moments_of(posterior: ExactPosterior, lattice: Lattice) -> Moments:
    """Return any model's moments. An exact GP's come from one Cholesky factor, in NumPy."""
    model = posterior.model
    if isinstance(model, IncrementalGP) and model.lattice is lattice:
        return model
    if isinstance(model, SimulatorAR1GP) and _is_as_built(model, posterior):
        X = model.train_inputs[0]
        noise = as_array(training_noise(model.likelihood, X.shape[:-1], [X]), "model")
        process = replace(model._prior.process, sign=model._prior.side.sign)
        observed = process.features(as_array(X[:, :-1], "model"))
        values = as_array(model.train_targets, "model")
        quick = IncrementalGP(process, lattice, observed, values, noise)
        quick.affordable = _AFFORDABLE_WITH_MEMBERS
        return quick
    # The grid's two far corners and its middle. This call also refuses what is not supported.
    last = np.array(lattice.shape) - 1
    probes = lattice.coordinates(np.stack([np.zeros_like(last), last // 2, last]))
    mean, covariance = posterior(probes)
    if PriorOfModel.serves(posterior):
        prior = PriorOfModel(posterior)
        with suppress(LinAlgError):  # GPyTorch adds jitter to a matrix that is singular.
            quick = IncrementalGP(prior, lattice, *prior.readings())
            # A subclass may do more in `posterior` than its prior and its readings imply.
            if quick.agrees(probes, mean, covariance.diagonal()):
                return quick
    return ModelMoments(posterior, lattice)


def _is_as_built(model: SimulatorAR1GP, posterior: ExactPosterior) -> bool:
    """Say whether it is read at the plant's level, and has readings of the plant alone."""
    if model.batch_shape or posterior.transform is not None:
        return False
    X = as_array(model.train_inputs[0], "model")
    if X.shape[1] != posterior.columns.width:
        return False
    is_plant = (X[:, -1] == 1) & posterior.columns.at_fixed(X)[0]
    return bool(is_plant.all() and model.rho == 1 and not model.mean_module.constants.any())
