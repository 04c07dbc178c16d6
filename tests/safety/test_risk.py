"""On functions drawn from the guard's own prior, its risk bounds the chance of an unsafe trial."""

import numpy as np
from scipy import stats
from scipy.special import softmax

from botorch_safeslope import SafeGuard
from botorch_safeslope.models.blind_prior import blind_prior
from botorch_safeslope.models.mixture import Features, covariances

POINTS = np.linspace(0, 1, 101)[:, None]
PRIOR, RUNS, TRIALS = blind_prior(1), 25, 10


def draw(rng):
    """Return a function that is safe, below 0, at its middle, and the noise of its readings."""
    kernel = PRIOR.kernels[rng.choice(9, p=softmax([k.log_weight for k in PRIOR.kernels]))]
    scale, noise = (rng.choice(v, p=softmax(w)) for v, w in (PRIOR.scales, PRIOR.noises))
    gram = next(covariances([kernel], *[Features.constant(POINTS)] * 2))
    values = scale * np.linalg.cholesky(gram + 1e-9 * np.eye(101)) @ rng.normal(size=101)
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
