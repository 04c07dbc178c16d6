"""What the surrogate does across its outputs."""

import numpy as np

from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.warp import Output


def test_outputs_that_stand_still_do_not_hide_the_drift_of_a_limit():
    rng, count, noise = np.random.default_rng(0), 40, 0.02
    X, time = 0.5 + 0.05 * rng.random((count, 1)), np.arange(count) / count
    truths = {"moving": 0.25 * time} | {f"still {i}": 0 * time for i in range(3)}
    readings = {name: truth + noise * rng.normal(size=count) for name, truth in truths.items()}
    specs = dict.fromkeys(truths, Output([(1.0, 1.0)]))
    surrogate = Surrogate(specs, Data(X, readings, 2 * (1 - time), drift_is_assumed=True))
    for name, output in surrogate.predict(X[-1:]).outputs.items():
        mean, lower, upper = output.estimates(0.01)[0]
        assert lower < truths[name][-1] < upper
        assert mean > 0.2 if name == "moving" else upper - lower < 3 * noise
