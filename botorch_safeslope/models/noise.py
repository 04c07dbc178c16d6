"""Gaussian likelihoods that use the noise they are given, however small."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

__all__ = ["ExactNoiseLikelihood"]


def _no_noise_floor() -> AbstractContextManager[Any]:
    return settings.min_fixed_noise(float_value=0.0, double_value=0.0, half_value=0.0)


class ExactNoiseLikelihood(FixedNoiseGaussianLikelihood):
    """Fixed noise that is not lifted to GPyTorch's floor of 1e-6, nor lifted on conditioning.

    Args:
        noise: `batch x n` variances, one for each observation.
    """

    def __init__(self, noise: Tensor) -> None:
        if not (noise.isfinite() & (noise >= 0)).all():
            raise ValueError("noise must hold finite variances, none below zero.")
        with _no_noise_floor():
            super().__init__(noise=noise)

    def get_fantasy_likelihood(self, **kwargs: Any) -> ExactNoiseLikelihood:
        """Return a copy with the `batch x m` variances `noise` appended."""
        with _no_noise_floor():
            return super().get_fantasy_likelihood(**kwargs)
