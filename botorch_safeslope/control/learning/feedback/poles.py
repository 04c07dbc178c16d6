"""The poles of state feedback through an actuator that is late and lags.

With `n` states `z`, `k` commands `u = -K z`, and a delay of `whole + part` samples:

    delayed_j = (1 - part) u_{j - whole} + part u_{j - whole - 1}
    a_j = (lag a_{j - 1} + delayed_j) / (1 + lag)
    z_{j + 1} = A z_j + B a_j
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array


def slowest_poles(both: Array, delays: Array, lags: Array, K: Array) -> Array:
    """Return `m x n` poles in `z` of `m` plants under `u = -K z`, by falling size.

    The actuator adds poles to those of the `n` states. The `n` slowest of them all are returned.

    Args:
        both: `n x (n + k) x m`: `[A B]`.
        delays: `m`, in samples. A fraction mixes two past inputs.
        lags: `m` time constants, in samples.
        K: `k x n`.
    """
    states = len(both)
    plants = np.moveaxis(both, -1, 0)
    slowest = []
    for plant, delay, lag in zip(plants, delays, lags, strict=True):
        transition = _closed_loop(plant, delay, lag, K)
        poles = np.linalg.eigvals(transition).astype(complex)
        order = np.argsort(-np.abs(poles))
        slowest.append(poles[order[:states]])
    return np.array(slowest)


def _closed_loop(plant: Array, delay: float, lag: float, K: Array) -> Array:
    """Return the matrix of the states, the input that acted last, and the past commands."""
    inputs, states = K.shape
    A, B = np.hsplit(plant, [states])
    whole = int(delay)
    part = delay - whole
    # Each signal is written as the rows that take it from the whole state.
    identity = np.eye(states + inputs * (whole + 2))
    z = identity[:states]
    acted, *past = np.vsplit(identity[states:], whole + 2)
    commands = [-K @ z, *past]
    delayed = (1 - part) * commands[whole] + part * commands[whole + 1]
    acting = (lag * acted + delayed) / (1 + lag)
    return np.vstack([A @ z + B @ acting, acting, *commands[:-1]])
