"""Uncertain parameters and their members, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from botorch_safeslope.simulation.uncertain import Uncertain, balanced_scores

SCORES = np.array([-2.0, -0.5, 0.0, 1.0, 3.0])


@pytest.mark.parametrize(
    ("stated", "distribution"),
    [
        ("145 +- 20", stats.norm(145, 20)),
        (" -1.45e2+/-20 ", stats.norm(-145, 20)),
        ("0 ± 0,5", stats.norm(0, 0.5)),
        ("0.6 +- 10%", stats.lognorm(0.1, scale=0.6)),
        (stats.uniform(2, 3), stats.uniform(2, 3)),
    ],
)
def test_values_are_the_quantiles_of_what_was_stated(stated, distribution):
    doubt = Uncertain.read(stated, "gain")
    assert_allclose(doubt.at(SCORES), distribution.ppf(stats.norm.cdf(SCORES)), atol=1e-12)
    assert doubt.guess == pytest.approx(distribution.median())


def test_a_value_that_is_clearly_positive_stays_so():
    assert Uncertain.read("10 +- 4", "lag").at(np.array([-5.0]))[0] > 0
    assert Uncertain.read("1 +- 4", "offset").at(np.array([-1.0]))[0] == -3


@pytest.mark.parametrize("stated", [3, np.int64(3)])
def test_a_certain_whole_number_stays_whole(stated):
    doubt = Uncertain.read(stated, "order")
    assert (doubt.varies, repr(doubt.at(SCORES[:1]).tolist())) == (False, "[3]")


@pytest.mark.parametrize(
    "stated",
    [
        *("", "about 3", "1 +-", "1 +- -2", "0 +- 5%", "1,500 +- 20", "1e999 +- 1"),
        *(np.nan, (1, 2), None, stats.lognorm, stats.norm, stats.norm(0, -1)),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(stated):
    with pytest.raises(ValueError, match="gain"):
        Uncertain.read(stated, "gain")


def test_members_hold_every_quantile_in_opposite_pairs_and_are_nearly_uncorrelated():
    scores = balanced_scores(32, 5, np.random.default_rng(0))
    quantiles = stats.norm.ppf((np.arange(32) + 0.5) / 32)
    assert_allclose(np.sort(scores, axis=0), np.tile(quantiles[:, None], 5))
    assert (scores[::2] == -scores[1::2]).all()
    assert np.abs(np.corrcoef(scores.T) - np.eye(5)).max() < 0.2
