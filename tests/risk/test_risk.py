"""On functions drawn from the guard's own prior, its risk bounds the chance of an unsafe trial."""

import numpy as np
from scipy import stats

from botorch_safeslope import SafeGuard
from botorch_safeslope.defaults import Widths

POINTS = np.linspace(0, 1, 101)[:, None]
PRIOR, RUNS, TRIALS = Widths(), 25, 10


def draw(rng):
    """Return a function that is safe, below 0, at its middle, and the noise of its readings."""
    settings = PRIOR.lengthscale, PRIOR.axis, PRIOR.amplitude, PRIOR.rough, PRIOR.noise
    length, axis, amplitude, rough, noise = (setting.at(rng.normal()) for setting in settings)
    r = 5**0.5 * np.abs(POINTS - POINTS.T) / (length * axis)
    gram = amplitude**2 * (1 + r + r**2 / 3) + (PRIOR.amplitude.median * rough) ** 2
    values = length**0.75 * np.linalg.cholesky(gram * np.exp(-r)) @ rng.normal(size=101)
    # The guard counts in margins, so its prior is about starts whose margin is near 1.
    return (values, noise) if -1.5 < values[50] < -0.5 else draw(rng)


def boldest_runs(risk):
    """Always try the certified point with the most risk. Count unsafe trials and new points."""
    rng, unsafe, spent, reached = np.random.default_rng(0), 0, 0.0, 0
    for _ in range(RUNS):
        (values, noise), rows = draw(rng), [50]
        errors = noise * rng.normal(size=TRIALS)
        for count in range(1, TRIALS + 1):
            readings = values[rows] + errors[:count]
            guard = SafeGuard(POINTS[rows], readings, [[0], [1]], upper=0.0, risk=risk)
            risks = guard.risk(POINTS).numpy() * guard.is_safe(POINTS).numpy()
            risks[rows] = 0
            rows.append(risks.argmax() if risks.any() else 50)
            spent += risks.max()
        unsafe, reached = unsafe + (values[rows] > 0).sum(), reached + np.ptp(rows)
    return unsafe, spent, reached / RUNS


def test_the_stated_risks_cover_the_unsafe_trials_and_a_risk_far_too_high_does_not_pass():
    allowed = stats.binom.ppf(0.999, RUNS * TRIALS, 1e-3)
    unsafe, _, reached = boldest_runs(1e-3)
    assert unsafe <= allowed
    assert reached >= 12
    unsafe, spent, _ = boldest_runs(0.3)
    assert 3 * allowed < unsafe <= spent
