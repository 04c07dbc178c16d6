"""The posterior of a `GaussianProcess`, worked out as the safe set reaches each point."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsm
from torch import Tensor

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.models.ar1.simulated import SimulatorMean
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.models.internals import training_noise
from botorch_safeslope.safety.moments import Moments
from botorch_safeslope.space.lattice import Lattice


class IncrementalGP(Model, Moments):
    """A BoTorch model that the safe acquisitions read without GPyTorch's overhead.

    A point's row holds its mean, its variance, its row of `K(x, X) L^-T` and its features. The
    covariance of two neighbours is then their prior's minus one dot product.

    Args:
        process: The prior.
        lattice: The grid.
        points: `n x d` observed points; `n` may be 0.
        values: The `n` observations.
        noise: Their `n` noise variances.
    """

    num_outputs = 1
    batch_shape = torch.Size()
    _block = 2048

    def __init__(
        self, process: GaussianProcess, lattice: Lattice, points: Array, values: Array, noise: Array
    ) -> None:
        Model.__init__(self)
        self._process, self._observed = process, process.features(points)
        gram = process.covariance(self._observed, self._observed) + np.diag(noise)
        self._root = np.asfortranarray(cholesky(gram, lower=True))
        self._weights = self._whiten((values - self._observed[:, 0])[None])[0]
        Moments.__init__(self, lattice, 2 + len(points) + self._observed.shape[1])

    def posterior(self, X: Tensor, observation_noise: bool = False, **_: Any) -> GPyTorchPosterior:
        """Return the noise-free posterior at `... x q x d` points."""
        if observation_noise is not False:
            raise ValueError("observation_noise is not supported by the tuner's model.")
        rows = self._condition(X.detach().double().numpy().reshape(-1, X.shape[-1]))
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

    def _compute(self, keys: Array) -> Array:
        return self._condition(self.lattice.points(keys))

    def _condition(self, points: Array) -> Array:
        features = self._process.features(points)
        factors = self._whiten(self._process.covariance(self._observed, features).T)
        mean = features[:, 0] + factors @ self._weights
        variance = self._process.variance(features) - np.einsum("ij,ij->i", factors, factors)
        if not np.isfinite(mean + variance).all():
            raise ValueError("The posterior holds NaN or inf. Check the scale of the prior.")
        return np.column_stack([mean, variance, factors, features])

    def _split(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        end = 2 + len(self._weights)
        return rows[..., 0], rows[..., 1], rows[..., 2:end], rows[..., end:]

    def _whiten(self, rows: Array) -> Array:
        if not rows.size:
            return rows
        return dtrsm(1.0, self._root, rows, side=1, lower=1, trans_a=1, overwrite_b=1)


def as_incremental(model: Model, lattice: Lattice) -> IncrementalGP | None:
    """Return the top level of a model from `AR1GP.from_simulator`.

    It is `None` for any other model, and for one that has been changed beyond more readings.
    """
    mean: Any = getattr(model, "mean_module", None)
    if not isinstance(mean, SimulatorMean) or model.batch_shape:
        return None
    X = model.train_inputs[0].detach()
    is_plain = (X[:, -1] == 1).all() and model.rho == 1 and not mean.constants.any()
    if not is_plain or X.shape[1] != lattice.dim + 1:
        return None
    columns = X[:, :-1], model.train_targets, training_noise(model.likelihood, X.shape[:-1], [X])
    return IncrementalGP(mean.process, lattice, *(as_array(it, "model") for it in columns))
