"""The mixture against one dense GP for each sample, and its sampler against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kernel import Features, Hyperparameters
from botorch_safeslope.models.mixture import Mixture, Observations

RNG = np.random.default_rng(0)
N = 6
ALL = Features(
    RNG.random((N + 4, 2)),
    RNG.normal(size=N + 4),
    RNG.uniform(0.5, 2, N + 4),
    RNG.normal(size=(N + 4, 3)),
    RNG.uniform(0, 0.3, N + 4),
)
SEEN, NEW = ALL.take(slice(N)), ALL.take(slice(N, None))
VALUES, SHAPE = SEEN.mean + RNG.normal(size=N), RNG.uniform(0.5, 2, N)
WIDTHS = Widths()


def hyperprior(scores):
    amplitude, rough, scale, noise, bend = np.exp(0.5 * scores[:, 1:6].T)
    lengthscales, stretch = 0.4 * np.exp(scores[:, 6:]), np.ones(len(scores))
    return Hyperparameters(lengthscales, amplitude, rough / 5, scale, noise / 5, bend / 20, stretch)


def dense(settings, age=None):
    """Return one sample's log likelihood, and the mean and covariance of `z` at the new points."""
    lengthscales, amplitude, rough, scale, noise, bend, _ = settings
    r = 5**0.5 * np.linalg.norm((ALL.points[:, None] - ALL.points) / lengthscales, axis=2)
    local = (1 + r + r**2 / 3) * np.exp(-r) + rough**2 * np.exp(-r)
    K = scale**2 * ALL.basis @ ALL.basis.T + amplitude**2 * np.outer(*[ALL.amplitude] * 2) * local
    ages = np.append(np.zeros(N) if age is None else age, np.zeros(4))
    K = (K + np.diag(ALL.own_sd**2)) * (1 + np.minimum.outer(ages, ages))
    z, slopes = (
        np.log(1 + bend * (VALUES - SEEN.mean)) / bend,
        1 / (1 + bend * (VALUES - SEEN.mean)),
    )
    read = K[:N, :N] + np.diag((noise * SHAPE * slopes) ** 2)
    gain = np.linalg.solve(read, K[:N, N:]).T
    likelihood = stats.multivariate_normal(cov=read).logpdf(z) + np.log(slopes).sum()
    return likelihood, gain @ z, K[N:, N:] - gain @ K[:N, N:]


def fitted(age=None, seed=0):
    mixture = Mixture(hyperprior, Observations(SEEN, VALUES, SHAPE, age), WIDTHS, seed)
    parts = [dense(sample, age)[1:] for sample in zip(*mixture.hyperparameters, strict=True)]
    return mixture, *map(np.array, zip(*parts, strict=True))


@pytest.mark.parametrize("age", [None, np.linspace(1, 0, N)], ids=["still", "wandering"])
def test_marginals_tails_and_quantiles(age):
    mixture, means, covariances = fitted(age)
    found, bend = mixture.predict(NEW), mixture.hyperparameters.bend[:, None]
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    assert_allclose(found.means, means, atol=1e-5)
    assert_allclose(found.sds, sds, rtol=1e-5)
    assert_allclose(found.mean, NEW.mean + (np.expm1(bend * means) / bend).mean(axis=0), atol=1e-5)

    def above(level, kink_sd=0.0):
        z = np.log(1 + bend * (level - NEW.mean)) / bend
        return stats.t.sf(z, WIDTHS.degrees, means, np.hypot(sds, kink_sd)).mean(axis=0)

    assert_allclose(found.tail_probability(4.0, 1, 0.5), above(4.0, 0.5), rtol=1e-4)
    assert_allclose(found.tail_probability(-1.0, -1), 1 - above(-1.0), rtol=1e-4)
    for chance in (1e-3, 0.3):
        assert_allclose(above(found.quantile(chance, 1)), chance, rtol=1e-3)
    assert_allclose(1 - above(found.quantile(0.2, -1)), 0.2, rtol=1e-3)


def test_the_expected_improvement_is_that_of_draws():
    mixture, means, covariances = fitted()
    level = NEW._replace(mean=0 * NEW.mean)
    draws = [RNG.multivariate_normal(*it, 40_000) for it in zip(means, covariances, strict=True)]
    falls = np.array([np.maximum(z[:, :1] - z, 0).mean(axis=0) for z in draws])
    bend = mixture.hyperparameters.bend[:, None]
    expected = (np.exp(bend * means[:, :1]) * -np.expm1(-bend * falls) / bend).mean(axis=0)
    assert_allclose(mixture.improvement(level, level.take([0]), 1), expected, rtol=0.02, atol=1e-6)


def test_the_samples_and_the_evidence_agree_with_quadrature():
    def settings(scores):
        fixed = np.zeros_like(scores)
        fixed[:, 3] = 4 * scores[:, 3]
        return hyperprior(fixed)

    grid = np.linspace(-4, 4, 201)
    samples = zip(*settings(np.tile(grid[:, None], 8)), strict=True)
    fits = np.array([dense(sample)[0] for sample in samples]) + N / 2 * np.log(2 * np.pi)
    weights = stats.norm.pdf(grid) * np.exp(WIDTHS.temper * fits) * (grid[1] - grid[0])
    observations = Observations(SEEN, VALUES, SHAPE)
    mixtures = [Mixture(settings, observations, WIDTHS, seed) for seed in range(20)]
    scores = np.log([mixture.hyperparameters.basis_scale for mixture in mixtures]) / 2
    mean = np.average(grid, weights=weights)
    assert mean < -0.5
    assert scores.mean() == pytest.approx(mean, abs=0.1)
    assert scores.var() == pytest.approx(np.average((grid - mean) ** 2, weights=weights), rel=0.25)
    evidence = np.mean([mixture.log_evidence for mixture in mixtures])
    assert evidence == pytest.approx(np.log(weights.sum()), abs=0.15)


def test_it_is_a_function_of_the_data_and_the_seed():
    first, again, other = (fitted(seed=seed)[0].predict(NEW).mean for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()
