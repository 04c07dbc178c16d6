"""The poles of state feedback through an actuator that is late and lags."""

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
    found = []
    for plant, delay, lag in zip(np.moveaxis(both, -1, 0), delays, lags, strict=True):
        poles = np.linalg.eigvals(_closed_loop(plant, delay, lag, K)).astype(complex)
        found.append(poles[np.argsort(-np.abs(poles))][: len(plant)])
    return np.array(found)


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
