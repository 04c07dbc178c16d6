"""Without a simulator, the sd of a kink beyond the readings keeps steps short where it must."""

import numpy as np
import pytest

from botorch_safeslope import Range, Study
from botorch_safeslope.models.kinks import kink_sd
from tests.study.support import drive


def test_a_step_along_the_readings_has_a_smaller_sd_than_one_across_them():
    seen = np.array([[0.1, 0.5], [0.4, 0.5]])
    points = np.array([[0.43, 0.5], [0.4, 0.53], [0.25, 0.5]])
    sds = kink_sd(points, seen, np.array([1, 1, 1]), np.full(2, 0.03), np.full(2, 0.06))
    np.testing.assert_allclose(sds, [0.25, 1, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_that_grows_by_ratios_across_a_kink_is_kept(seed):
    def rig(a, b):
        reach = max(0.5 - a, 4 * (a - 0.5) + 2 * abs(b - 0.5) - 0.3)
        return {"cost": 2 - a - b / 4, "loss": 0.02 * np.exp(18 * reach)}

    box, start = dict.fromkeys("ab", Range(0, 1)), {"a": 0.45, "b": 0.5}
    study = Study(box, minimize="cost", upper={"loss": 1}, start=start, seed=seed)
    asks = drive(study, 24, rig)
    assert max(rig(**x)["loss"] for x in asks) <= 1
    assert max(x["a"] for x in asks) > 0.56
