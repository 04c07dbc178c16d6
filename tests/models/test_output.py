"""One output's posterior in the user's units, against draws from its mixture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope.models.member_prior import MemberPrior, Simulated
from botorch_safeslope.models.output import Output, OutputModel, fit_warp
from botorch_safeslope.models.widths import Widths

DRAWS = 400_000
GAINS = np.linspace(0.7, 1.3, 8)
SEEN, NEW = np.array([0.1, 0.2, 0.3, 0.35]), np.array([0.25, 0.5, 0.6])


def truth(x, gain=1.1):
    return 2 + 10 * gain * x**2


def forecast(sides, noise=None, detail=0.0):
    readings = truth(SEEN)
    warp = fit_warp(sides, None, readings, truth(np.linspace(0, 1, 20), 1.0))

    def simulated(x):
        return Simulated(x[:, None], warp(truth(x[:, None], GAINS)), np.zeros(len(x)))

    even = np.full(len(GAINS), 1 / len(GAINS))
    prior = MemberPrior.weighted(Widths(detail=detail), even, simulated(SEEN).members[0], 0.0)
    model = OutputModel(Output(sides, noise=noise), warp, prior, simulated(SEEN), readings, None)
    return model.predict(simulated(NEW))


def draws(found):
    rng, (part,) = np.random.default_rng(0), found.parts
    rows = rng.choice(len(part.weights), DRAWS, p=part.weights)
    return found.model.warp.back(rng.normal(part.means[rows], part.sds[rows]))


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


def test_fine_detail_adds_its_share_of_the_noise_to_the_doubt():
    plain, detailed = (forecast([(1.0, 5.5)], detail=share) for share in (0.0, 0.7))
    (mixture,) = plain.model.mixtures
    assert_allclose(detailed.sd**2 - plain.sd**2, 0.49 * mixture.weights @ mixture.noises**2)
