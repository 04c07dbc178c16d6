"""The members' prior, against the formula of docs/method.md written out as one dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kernel import Hyperparameters
from botorch_safeslope.models.kernel import covariance as prior_covariance
from botorch_safeslope.models.member_prior import Calibration, Readings, Simulated

RNG = np.random.default_rng(0)
N, M, OUTPUTS = 5, 8, 3
WIDTHS, MISSES, NOISE = Widths(), [0.0, 0.5, 3.0], 0.3
POINTS = RNG.random((N + 3, 3))  # The first N have been read, and the very first is the start.
MEMBERS = 0.3 * RNG.normal(size=(OUTPUTS, N + 3, M)) + RNG.normal(size=(OUTPUTS, N + 3, 1))
EMULATOR_SD = RNG.uniform(0, 0.1, N + 3)
# The rig is like member 2, but for the last output, which no member fits.
VALUES = MEMBERS[:, :N, 2] + np.array([[0.05], [0.05], [2]]) * RNG.normal(size=(OUTPUTS, N))
EVEN = np.full(M, 1 / M)


def calibrated(age=None, count=N, widths=WIDTHS):
    outputs = [
        Readings(
            Simulated(POINTS[:count], members[:count], EMULATOR_SD[:count]),
            values[:count],
            np.full(count, NOISE),
            age,
        )
        for members, values in zip(MEMBERS, VALUES, strict=True)
    ]
    return Calibration(widths, outputs, MEMBERS[:, 0].T, MISSES)


def terms(k, weights):
    """Return the mean, the factors on the mix, and the covariance of all other terms."""
    mean = np.average(MEMBERS[k], axis=1, weights=weights)
    deviations, change = MEMBERS[k] - mean[:, None], mean - mean[0]
    spread = np.sqrt(np.pi / 2) * np.average(np.abs(deviations), axis=1, weights=weights)
    amplitude = np.sqrt(
        (WIDTHS.spread * spread) ** 2
        + (WIDTHS.change * change) ** 2
        + WIDTHS.floor**2
        + (WIDTHS.miss * min(MISSES[k], 1)) ** 2
    )
    r = np.sqrt(5) * cdist(POINTS, POINTS) / (WIDTHS.lengthscale.median * np.sqrt(3 / 2))
    local = np.outer(amplitude, amplitude) * (1 + r + r**2 / 3) * np.exp(-r)
    rest = WIDTHS.gain**2 * np.outer(change, change) + WIDTHS.offset**2 + local
    return mean, deviations * np.sqrt(weights), rest


def reading_errors(k, age=None):
    """Return the covariance of the readings about any one member, and each member's misfit."""
    _, factors, rest = terms(k, EVEN)
    covariance = rest[:N, :N] + np.diag(EMULATOR_SD[:N] ** 2 + NOISE**2)
    if age is not None:
        covariance += (rest + factors @ factors.T)[:N, :N] * np.minimum.outer(age, age)
    residuals = VALUES[k] - MEMBERS[k, :N].T
    squares = np.einsum("mi,ij,mj->m", residuals, np.linalg.inv(covariance), residuals)
    excess = max(1, squares.min() / N)
    return excess * covariance, squares / excess / 2


def mix_given_all():
    """Condition the standard normal mix on all outputs' readings at once."""
    factors = np.concatenate([terms(k, EVEN)[1][:N] for k in range(OUTPUTS)])
    residuals = np.concatenate([VALUES[k] - terms(k, EVEN)[0][:N] for k in range(OUTPUTS)])
    errors = block_diag(*(reading_errors(k)[0] for k in range(OUTPUTS)))
    gain = factors.T @ np.linalg.inv(factors @ factors.T + errors)
    return gain @ residuals, np.eye(M) - gain @ factors


@pytest.mark.parametrize("count", [0, N])
def test_each_output_has_the_weighted_members_mean_and_covariance(count):
    calibration = calibrated(count=count)
    length, one = WIDTHS.lengthscale.median * np.sqrt(3 / 2), np.ones(1)
    settings = Hyperparameters(np.full((1, 3), length), one, 0 * one, one, one, one, one)
    for k, prior in enumerate(calibration.priors):
        features = prior.features(Simulated(POINTS, MEMBERS[k], EMULATOR_SD))
        mean, factors, rest = terms(k, calibration.weights if count else EVEN)
        assert_allclose(features.mean, mean, atol=1e-12)
        found = prior_covariance(settings, features, features)[0]
        assert_allclose(found, factors @ factors.T + rest + np.diag(EMULATOR_SD**2), atol=1e-12)
        assert_allclose(features.own_sd, EMULATOR_SD)


@pytest.mark.parametrize("age", [None, np.linspace(1, 0.1, N)], ids=["still", "wandering"])
def test_untempered_weights_are_the_likelihood_of_all_outputs_readings(age):
    misfit = sum(reading_errors(k, age)[1] for k in range(OUTPUTS))
    untempered = calibrated(age, widths=Widths(effective_share=1 / M)).weights
    assert_allclose(untempered, np.exp(-misfit) / np.exp(-misfit).sum())


def test_weights_are_a_power_of_the_likelihood_that_keeps_enough_members():
    misfit = sum(reading_errors(k)[1] for k in range(OUTPUTS))
    weights = calibrated().weights
    power = -np.polyfit(misfit, np.log(weights), 1)[0]
    assert 0 < power < 1
    assert_allclose(weights, np.exp(-power * misfit) / np.exp(-power * misfit).sum())
    assert 1 / (weights**2).sum() == pytest.approx(WIDTHS.effective_share * M)
    assert weights.argmax() == 2


def test_scores_and_errors_follow_from_the_mix_given_all_readings():
    calibration, (mix, covariance) = calibrated(), mix_given_all()
    quantities = np.random.default_rng(1).normal(size=(M, 2))
    factors = (quantities - quantities.mean(axis=0)).T / np.sqrt(M)
    means, sds = calibration.infer_quantities(quantities)
    assert_allclose(means, quantities.mean(axis=0) + factors @ mix)
    assert_allclose(sds**2, np.diag(factors @ covariance @ factors.T))
    for k, error in enumerate(calibration.errors()):
        mean, factors, _ = terms(k, EVEN)
        squares = (VALUES[k] - (mean + factors @ mix)[:N]) ** 2 - EMULATOR_SD[:N] ** 2
        assert error**2 == pytest.approx(max(squares.mean(), 0))


def test_each_member_is_corrected_by_its_own_misses():
    calibration, (errors, _), rest = calibrated(), reading_errors(0), terms(0, EVEN)[2]
    misses = VALUES[0][:, None] - MEMBERS[0, :N]
    expected = MEMBERS[0] + rest[:, :N] @ np.linalg.solve(errors, misses)
    assert_allclose(
        calibration.corrected_members(0, Simulated(POINTS, MEMBERS[0], EMULATOR_SD)), expected
    )
