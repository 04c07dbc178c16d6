"""The one maker of members, on a guard's box and on a study's space."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope import Range
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.simulation.perturbation import Members, member_scores
from botorch_safeslope.space.box import Box
from botorch_safeslope.space.named import Space

BOX = Box([[0, 0, 100], [10, 2, 104]], None, cat_dims={1: [0, 1, 2]})
SPACE = Space({"gain": Range(0, 10), "mode": ["a", "b", "c"], "offset": Range(100, 104)}, None)


@pytest.mark.parametrize("axes", [BOX, SPACE])
def test_a_gain_is_scaled_an_offset_is_shifted_and_an_option_stays(axes):
    common, own, _, shift, offset_shift = 0.25 * member_scores(16, 5).T
    gain = 8 * np.exp(common + 0.7 * own) + 0.12 * 10 * shift
    expected = [np.minimum(gain / 10, 1), np.full(16, 2), 0.5 + 0.32 * offset_shift]
    position = np.array([[0.8, 2, 0.5]])
    assert gain.max() > 10
    assert_allclose(Members(None, 16, 2).positions(axes, position)[0].T, expected)
    assert axes.embedded(position).tolist() == [[0.8, 0.5, 0, 0, 1]]


def test_each_member_is_read_with_its_own_delay():
    members = Members(LQRObjective([[0.5]], [1], z0=[1]), 32, 1)
    values = members.values(lambda group, delay: np.flatnonzero(group)[None] + 100 * delay)
    assert np.count_nonzero(members.delays) == 12
    assert_allclose(values[0], np.arange(32) + 100 * members.delays)
