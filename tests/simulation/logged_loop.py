"""A PI loop around two lags, with a log. The rig has a third, short lag that the model lacks."""

import numpy as np
from scipy.signal import lfilter

TRUE = {"gain": 1.2, "slow": 0.85, "quick": 0.24}
UNCERTAIN = {"gain": "1 +- 20%", "slow": "1 +- 20%", "quick": "0.2 +- 30%"}
START = {"kp": 0.5, "ti": 2.0}
SPAN = 6.0
NOISE = 0.003


def model(kp, ti, gain, slow, quick, load=0.0, extra=0.0, samples=301):
    step = SPAN / (samples - 1)
    lags = [slow * (1 + load), quick] + ([extra] if extra else [])
    poles = np.exp(-step / np.array(lags))
    plant = np.poly(poles)
    law = kp * np.array([1 + step / ti, -1])
    forward = np.convolve(law, [0, gain * np.prod(1 - poles)])
    closed = np.convolve(plant, [1, -1])
    closed[: len(forward)] += forward
    level = lfilter(forward, closed, np.ones(samples))
    valve = lfilter(np.convolve(law, plant), closed, np.ones(samples))
    log = {"time": step * np.arange(samples), "level": level, "valve": valve}
    return {"iae": step * np.abs(1 - level).sum(), "peak": level.max(), "log": log}


def plant(**x):
    return model(**x, **TRUE, extra=0.02)


def rig(seed=0, **x):
    """Return the readings and the log of a trial, with noise that depends on the point."""
    rng = np.random.default_rng([seed, int(1e6 * sum(x.values()))])
    result = plant(**x)
    log = result.pop("log")
    for name in ("level", "valve"):
        log[name] = rng.normal(log[name], NOISE)
    return {name: rng.normal(value, NOISE) for name, value in result.items()} | {"log": log}
