"""The members of `LQRLearner`: linear plants behind an actuator, and their closed loops."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

from botorch_safeslope.checks import Array
from botorch_safeslope.control.closed_loop import Quantity
from botorch_safeslope.control.learning.feedback import kernels
from botorch_safeslope.control.lqr import Stack, pad_states

_MOST_STEPS = 1_000  # Of a longer horizon, the rest is taken to be linear.
_LARGEST = 1e200
_NOISE_ROWS = 2_048


class Noise(NamedTuple):
    """The `n` standard deviations of white noise on the sensors, and on the process."""

    sensor: Array
    process: Array

    def of_sensors(self) -> Noise:
        """Return the sensors' noise alone."""
        return Noise(self.sensor, np.zeros_like(self.process))

    def of_process(self) -> Noise:
        """Return the process noise alone."""
        return Noise(np.zeros_like(self.sensor), self.process)


class Replay(NamedTuple):
    """The `m` members' account of a test.

    Attributes:
        path: `t x (n + k) x m`: the first rows of their logs, with the states before the inputs.
        cost: `m`, over all rows.
        peak: `m`: the largest `|u|` in all rows.
        end: `m`: `|z|` in the last row, without the sensors' noise.
    """

    path: Array
    cost: Array
    peak: Array
    end: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Plants:
    """`m` plants `z_{j+1} = A z_j + B a_j`, where `a` is the input clipped, delayed and lagged.

    Attributes:
        design: Gives the cost's weights, its initial states and its horizon.
        both: `n x (n + k) x m`: `[A B]`.
        delay: `m`, in samples. A fraction mixes two past inputs. Those before a trial are zero.
        lag: `m` time constants, in samples.
        ends: `2 x 2 x k x m`: the least and the greatest input as it is logged, and as it acts.
    """

    design: Stack
    both: Array
    delay: Array
    lag: Array
    ends: Array

    def figures(self, gains: Array) -> dict[str, Array]:
        """Return `c x m` values of the design's test for `c x k x n` gains. None is a logarithm."""
        horizon = self.design.horizon
        rows = min(horizon or _MOST_STEPS, _MOST_STEPS)
        runs = []
        for start in self.design.starts[..., 0].T:
            cost, peak, end = self._run(gains, start, rows)
            runs.append([cost, peak, end / np.linalg.norm(start)])
        costs, peaks, decays = np.stack(runs, axis=1)
        figures: dict[Quantity, Array] = {"cost": costs.mean(axis=0)}
        if horizon is not None:
            figures["peak_input"] = peaks.max(axis=0)
            figures["terminal_decay"] = decays.max(axis=0)
        if rows != horizon:
            figures = {name: it * self._growth(gains, name) for name, it in figures.items()}
        return {name: np.fmin(values, _LARGEST) for name, values in figures.items()}

    def replay(
        self,
        K: Array,
        start: Array,
        rows: int,
        kept: int,
        dither: Array | None = None,
        noise: Noise | None = None,
    ) -> Replay:
        """Run `rows` steps of `u = dither - K z` from `start`, and keep the first `kept` rows."""
        states, width, count = self.both.shape
        draws = None
        if noise is not None:
            shape = (min(rows + 1, _NOISE_ROWS), 2, states, count)
            sds = np.array(noise)[..., None]
            draws = np.random.default_rng(0).standard_normal(shape) * sds
        path = np.zeros((kept, width, count))
        cost, peak, end = self._run(K[None], start, rows, dither, draws, path)[:, 0]
        return Replay(path, cost, peak, end)

    def _run(
        self,
        gains: Array,
        start: Array,
        rows: int,
        dither: Array | None = None,
        noise: Array | None = None,
        path: Array | None = None,
    ) -> Array:
        figures: Array = kernels.run_loops(
            self.both,
            self.delay,
            self.lag,
            self.ends,
            scipy.linalg.block_diag(self.design.Q[..., 0], self.design.R[..., 0]).copy(),
            gains.copy(),
            np.tile(start, (len(gains), 1)),
            rows,
            np.empty((0, 0)) if dither is None else dither.copy(),
            np.empty((0, 0, 0, 0)) if noise is None else noise,
            np.empty((0, 0, 0)) if path is None else path,
        )
        return figures

    def _growth(self, gains: Array, quantity: Quantity) -> Array:
        """Return the `c x m` factors from `_MOST_STEPS` to the horizon, without the clipping."""
        states, width, count = self.both.shape
        inputs = width - states
        pole = self.lag / (1 + self.lag)
        # The lagged inputs are further states.
        lagged = np.broadcast_to(np.eye(inputs)[..., None], (inputs, inputs, count))
        B = np.concatenate([self.both[:, states:], lagged])
        A = np.concatenate([pad_states(self.both[:, :states], inputs, [0]), pole * B], axis=1)
        stack = self.design.repeated(count)
        arrays = {
            "A": A,
            "B": (1 - pole) * B,
            "Q": pad_states(stack.Q, inputs, [0, 1]),
            "starts": pad_states(stack.starts, inputs, [0]),
        }
        whole = dataclasses.replace(stack.replaced(arrays), delay=self.delay, log=False)
        first = dataclasses.replace(whole, horizon=_MOST_STEPS)
        padded = pad_states(gains, inputs, [2]).reshape(len(gains), -1)
        before = first.evaluate(padded, quantity).clip(1 / _LARGEST, _LARGEST)
        return (whole.evaluate(padded, quantity) / before).T
