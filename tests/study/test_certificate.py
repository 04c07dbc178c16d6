"""The study and the guard have one certificate."""

import numpy as np
import pytest

from botorch_safeslope import Range, SafeGuard, SafetyWarning, Study


def rig(a, b):
    return {"cost": 3 + (a - 8) ** 2 + b, "heat": 20 + a**2 + 5 * np.sin(9 * b), "flow": a - 6 * b}


@pytest.mark.parametrize("risk", [1e-4, 1e-2])
@pytest.mark.parametrize("noise", [None, {"heat": 0.1, "flow": 0.02}])
def test_from_the_same_readings_and_risk_they_certify_the_same_points(risk, noise):
    rng, limits = (
        np.random.default_rng(0),
        {"upper": {"heat": 60, "flow": 4}, "lower": {"flow": -3}},
    )
    X = np.vstack([[3, 0.4], rng.uniform([1, 0.2], [6.5, 0.7], (24, 2))])
    rows = [{"a": a, "b": b, **rig(a, b)} for a, b in X]
    options = {"minimize": "cost", "start": {"a": 3, "b": 0.4}, "risk": risk, "noise": noise}
    study = Study({"a": Range(0, 10), "b": Range(0, 1)}, **limits, **options)
    with pytest.warns(SafetyWarning, match="broke a limit"):
        study.tell_table(rows)
    assert {row["outcome"] for row in study.history} == {"safe", "unsafe"}
    guard = SafeGuard(
        X,
        [[row["heat"], row["flow"]] for row in rows],
        [[0, 0], [10, 1]],
        upper=[60, 4],
        lower=[None, -3],
        risk=risk,
        noise=noise and list(noise.values()),
    )
    points = rng.uniform([0, 0.1], [7.5, 0.8], (200, 2))
    certified = [study.explain({"a": a, "b": b}).certified for a, b in points]
    assert certified == guard.is_safe(points).tolist()
    assert 30 < sum(certified) < 170
