"""One output's posterior in the user's units, against draws from its mixture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.member_prior import MemberPrior, Simulated
from botorch_safeslope.models.output import OutputModel
from botorch_safeslope.models.warp import Output, fit_warp

DRAWS = 400_000
GAINS = np.linspace(0.7, 1.3, 8)
SEEN, NEW = np.array([0.1, 0.2, 0.3, 0.35]), np.array([0.25, 0.5, 0.6])


def truth(x, gain=1.1):
    return 2 + 10 * gain * x**2


def forecast(sides, noise=None):
    readings = truth(SEEN)
    warp = fit_warp(sides, None, readings, truth(np.linspace(0, 1, 20), 1.0))

    def simulated(x):
        return Simulated(x[:, None], warp(truth(x[:, None], GAINS)), np.zeros(len(x)))

    even = np.full(len(GAINS), 1 / len(GAINS))
    prior = MemberPrior(Widths(), even, simulated(SEEN).members[0], 0.0)
    model = OutputModel(
        Output(sides, noise=noise),
        warp,
        prior,
        simulated(SEEN),
        readings,
        None,
        length_factor=1,
        widths=Widths(),
        seed=0,
    )
    return model.predict(simulated(NEW))


def draws(found):
    rng, (part,) = np.random.default_rng(0), found.parts
    rows, errors = (
        rng.integers(len(part.means), size=DRAWS),
        rng.standard_t(part.degrees, (DRAWS, 1)),
    )
    return found.model.warp.back(part.prior_mean + part.means[rows] + errors * part.sds[rows])


def test_the_risks_of_a_band_and_the_intervals_are_those_of_the_draws():
    found = forecast([(1.0, 5.5), (-1.0, 1.9)])
    values = draws(found)
    shares = [(values > 5.5).mean(axis=0), (values < 1.9).mean(axis=0)]
    assert_allclose(found.side_risks, shares, atol=3e-3)
    assert found.side_risks[0, 0] < 1e-3 < found.side_risks[0, 1] < 0.5 < found.side_risks[0, 2]
    _, lower, upper = found.estimates(0.05).T
    assert_allclose([lower, upper], np.quantile(values, [0.05, 0.95], axis=0), rtol=5e-3)
    assert ((lower < truth(NEW)) & (truth(NEW) < upper)).all()


@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_a_known_noise_keeps_its_size_in_the_users_units(noise):
    found = forecast([(1.0, 5.5)], noise)
    warp = found.model.warp
    assert_allclose(found.noise() / warp.slope(warp.back(found.mean)), noise)


def blind(positions, values):
    at = Simulated(positions, np.empty((len(values), 0)), np.zeros(len(values)))
    output = Output([(1.0, 0.0)])
    warp = fit_warp(output.sides, None, values, np.empty(0))
    model = OutputModel(
        output, warp, None, at, values, None, length_factor=1, widths=Widths(), seed=0
    )
    return model.mixtures[0].hyperparameters


def test_without_a_simulator_it_learns_the_idle_axis_the_noise_the_warp_and_the_kinks():
    rng = np.random.default_rng(0)
    positions = rng.random((50, 2))
    wave = np.sin(6 * positions[:, 0])
    smooth = blind(positions, wave - 1.5)
    first, second = np.median(smooth.lengthscales, axis=0)
    assert second > 3 * first
    noisy = blind(np.tile(positions[:25], (2, 1)), np.tile(wave[:25], 2) - rng.normal(1.5, 0.1, 50))
    assert np.median(noisy.noise) * 2.5 == pytest.approx(0.1, rel=0.4)
    assert np.median(blind(positions, np.exp(2.5 * wave) - 5).bend) > 2 * np.median(smooth.bend)
    walk = np.cumsum(rng.normal(size=50))[positions[:, 0].argsort().argsort()]
    ragged = blind(positions[:, :1], walk - walk.max() - 1)
    assert np.median(ragged.rough * ragged.amplitude) > 3 * np.median(
        smooth.rough * smooth.amplitude
    )
