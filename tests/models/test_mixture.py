"""The mixture against one dense GP for each of its components."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from botorch_safeslope.models.mixture import (
    Features,
    Hyperprior,
    Kernel,
    Ladder,
    Mixture,
    Observations,
)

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
VALUES, SHAPE = RNG.normal(size=N), RNG.uniform(0.5, 2, N)
KERNELS = [Kernel(0.3, 1.0, 0.0), Kernel(0.3, 2.0, -1.0), Kernel(np.array([0.2, 1.0]), 0.5, -0.5)]
PRIOR = Hyperprior(
    KERNELS, Ladder.around(1, 1, 0.5, 2, 3), Ladder.around(0.1, 1, 0.05, 0.5, 2), 0.7
)


def dense(prior, age):
    """Return each component's weight, mean, covariance and noise at the new points."""
    parts, ages = [], np.append(np.zeros(N) if age is None else age, np.zeros(4))
    ladders = (zip(*ladder, strict=True) for ladder in (prior.noises, prior.scales))
    for kernel, (noise, noise_weight), (scale, scale_weight) in product(prior.kernels, *ladders):
        r = np.linalg.norm((ALL.position[:, None] - ALL.position) / kernel.lengthscale, axis=2)
        local = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
        K = ALL.basis @ ALL.basis.T + kernel.local**2 * np.outer(*[ALL.amplitude] * 2) * local
        K = scale**2 * (K * (1 + np.minimum.outer(ages, ages)) + np.diag(ALL.doubt**2))
        read = K[:N, :N] + np.diag((noise * SHAPE) ** 2)
        likelihood = stats.multivariate_normal(SEEN.mean, read).pdf(VALUES)
        weight = np.exp(kernel.log_weight + noise_weight + scale_weight) * likelihood**prior.temper
        gain = np.linalg.solve(read, K[:N, N:]).T
        mean = NEW.mean + gain @ (VALUES - SEEN.mean)
        parts.append((weight, mean, K[N:, N:] - gain @ K[:N, N:], noise, scale))
    weights, *rest = map(np.array, zip(*parts, strict=True))
    return weights / weights.sum(), *rest


@pytest.mark.parametrize("age", [None, np.linspace(1, 0, N)], ids=["still", "wandering"])
def test_weights_marginals_tails_and_quantiles(age):
    mixture = Mixture(PRIOR, Observations(SEEN, VALUES, SHAPE, age))
    weights, means, covariances, noises, _ = dense(PRIOR, age)
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    assert_allclose(mixture.weights, weights)
    assert mixture.noise == pytest.approx(stats.gmean(noises, weights=weights))

    found, normals = mixture.predict(NEW), stats.norm(means, np.sqrt(variances))
    assert_allclose(found.means, means)
    assert_allclose(found.sds**2, variances)
    assert_allclose(found.mean, weights @ means)
    assert_allclose(found.sd**2, weights @ (variances + means**2) - (weights @ means) ** 2)
    assert_allclose(found.above(4.0), weights @ normals.sf(4.0), atol=2e-8)
    assert_allclose(found.below(-1.0), weights @ normals.cdf(-1.0), atol=2e-8)
    for chance in (1e-5, 0.5, 0.975):
        assert_allclose(weights @ normals.cdf(found.quantile(chance)), chance, rtol=1e-6)
    reading = mixture.predict(NEW, noise_shape=np.full(4, 3.0))
    assert_allclose(reading.sds**2, variances + 9 * noises[:, None] ** 2)


def test_the_covariance_is_that_of_the_heaviest_kernel_without_doubt():
    weights, _, covariances, _, scales = dense(PRIOR, None)
    covariances = covariances - scales[:, None, None] ** 2 * np.diag(NEW.doubt**2)
    rows = np.arange(len(weights)).reshape(len(KERNELS), -1)
    rows = rows[weights[rows].sum(axis=1).argmax()]
    expected = np.average(covariances[rows], axis=0, weights=weights[rows])
    mixture = Mixture(PRIOR, Observations(SEEN, VALUES, SHAPE))
    assert_allclose(mixture.covariance(NEW, NEW.take([0, 2])), expected[:, [0, 2]])


def test_conditioning_in_two_parts_is_conditioning_once_and_leaves_the_first_alone():
    age = np.array([0.9, 0.5, 0.2, 0.1, 0, 0])
    first = Mixture(PRIOR, Observations(SEEN.take(slice(4)), VALUES[:4], SHAPE[:4], age[:4]))
    before = first.predict(NEW).means
    second = first.condition(SEEN.take(slice(4, None)), VALUES[4:], SHAPE[4:])
    assert_allclose(second.predict(NEW).means, dense(PRIOR, age)[1])
    assert_allclose(first.predict(NEW).means, before)


def test_dropped_components_count_as_unsafe():
    prior = Hyperprior(
        KERNELS[:1], Ladder(np.array([0.1, 50]), np.array([0, -25])), Ladder.known(5)
    )
    mixture = Mixture(prior, Observations(SEEN, VALUES, SHAPE))
    weights, means, covariances, *_ = dense(prior, None)
    exact = weights @ stats.norm(means, np.sqrt(np.diagonal(covariances, 0, 1, 2))).sf(20)
    assert len(mixture.weights) == 1
    assert (exact > 1e-30).all()
    assert (mixture.predict(NEW).above(20) >= exact).all()


def test_the_evidence_gives_the_odds_of_drift():
    prior, age = (
        Hyperprior(KERNELS[:1], Ladder.known(1.0), Ladder.known(0.1)),
        np.linspace(1, 0, N),
    )
    still, wandering = (Mixture(prior, Observations(SEEN, VALUES, SHAPE, it)) for it in (None, age))
    r = np.linalg.norm(SEEN.position[:, None] - SEEN.position, axis=2) / 0.3
    local = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
    K = SEEN.basis @ SEEN.basis.T + np.outer(SEEN.amplitude, SEEN.amplitude) * local
    own = np.diag(SEEN.doubt**2 + (0.1 * SHAPE) ** 2)
    first, second = (
        stats.multivariate_normal(SEEN.mean, K * factor + own).logpdf(VALUES)
        for factor in (1, 1 + np.minimum.outer(age, age))
    )
    assert still.log_evidence - wandering.log_evidence == pytest.approx(first - second)
