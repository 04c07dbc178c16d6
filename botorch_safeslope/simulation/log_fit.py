"""Fits a user's simulator to the rig's logs, by Gauss-Newton steps and a Laplace posterior.

Notation: `u` uncertain values have the *scores* `z`, which count stated standard deviations. A
*trace* is one signal of one log. Its residuals `r(z)` are the simulated less the logged values, at
the rig's times, without their mean. The fit minimises

    sum over traces of |r(z)|^2 / (tau var r) + |z|^2 / spread^2,

where `tau` is the number of samples over which `r` is correlated. So no unit or noise is needed,
and a trace that the simulator cannot explain counts for little.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.logs import FEWEST_SAMPLES, SimulatedLog, onset

# From `c x u` scores to the logs that they give: for each of the rig's logs, `c` of them.
Simulate = Callable[[Array], list[list[SimulatedLog]]]

FEWEST_ITERATIONS = 2
_MOST_ITERATIONS = 7
_STEP_SHARES = np.array([1.0, 0.35])
_DIFFERENCE = 0.15  # Long enough that a delay in whole samples shows an effect.
_LONGEST_STEP = 3.0
_SETTLED = 0.05
_FURTHEST_SCORE = 6.0
_LEAST_NOISE = 1e-3  # As a share of a trace's range.
_FARTHEST_MISS = 10.0  # In those ranges.
_FEWEST_EFFECTIVE = 30  # While far from the fit, a trace counts as this many samples.
_WIDENING = 2.0  # Of the posterior, since the simulator lacks something.
_LEAST_SD = 0.1
_OTHER_UNIT = 4.0  # A trace that is this many times too large or too small has another unit.
_LATE_ONSET = 0.03  # Of the simulator's test.
_DRAWN_SAMPLES = 120


class Curve(NamedTuple):
    """One trace over `t` times, beside the fit and its standard deviation."""

    time: Array
    logged: Array
    fitted: Array
    sd: Array


class LogFit(NamedTuple):
    """The scores that explain the logs.

    Attributes:
        scores: The `u` best ones.
        root: `u x u`: times standard normal values, it gives draws around them.
        misfits: By signal, the RMS that is left beyond the noise, as a share of its range.
        curves: By signal, the newest log's.
    """

    scores: Array
    root: Array
    misfits: Mapping[str, float]
    curves: Mapping[str, Curve]

    @property
    def worst_signal(self) -> str:
        """The name of the signal that has the largest misfit."""
        return max(self.misfits, key=self.misfits.__getitem__)

    @property
    def misfit(self) -> float:
        """The RMS of all signals' misfits."""
        return float(np.sqrt(np.mean(np.square(list(self.misfits.values())))))


@dataclass(frozen=True)
class _Trace:
    """`n` samples of a signal, at times that count from the beginning of the test."""

    log: int
    name: str
    time: Array
    values: Array
    has_other_unit: bool

    def residuals(self, simulated: SimulatedLog, shift: float) -> Array:
        """Return `n` of them, in ranges of the trace. An unstable run misses by far."""
        if self.name not in simulated.signals:
            return np.full(len(self.time), _FARTHEST_MISS)
        size = np.ptp(self.values)
        values = np.interp(self.time - shift, simulated.time, simulated.signals[self.name])
        if self.has_other_unit:
            centred = values - values.mean()
            values = centred * (centred @ self.values) / (centred @ centred)
        misses = (values - self.values) / size
        misses = np.nan_to_num(misses - misses.mean(), nan=_FARTHEST_MISS)
        return misses.clip(-_FARTHEST_MISS, _FARTHEST_MISS)


def calls_of_iteration(values: int, logs: int) -> int:
    """Return the calls that one iteration takes, for this many uncertain values and logs."""
    return logs * (values + len(_STEP_SHARES))


@np.errstate(all="ignore")
def fit_logs(
    simulate: Simulate, logs: Sequence[Mapping[str, Array]], dim: int, spread: float, calls: int
) -> LogFit | None:
    """Return the fit of `dim` scores, or `None` if the logs share nothing with the simulator's.

    Args:
        logs: Each has `2 x n` times and values, by signal. The newest comes last.
        spread: The prior's standard deviation of a score.
        calls: The most that may be made.
    """
    scores = np.zeros(dim)
    here = [runs[0] for runs in simulate(scores[None])]
    shifts = np.array([_late_onset(log, run) for log, run in zip(logs, here, strict=True)])
    traces = _traces(logs, here, shifts)
    if not traces:
        return None
    # Where a test began late in its log, the time of that is fitted too, in units of a sample.
    shift_steps = np.where(shifts != 0, [np.median(np.diff(run.time)) for run in here], 0.0)

    def residuals(runs: Sequence[SimulatedLog], shifts: Array) -> list[Array]:
        return [trace.residuals(runs[trace.log], shifts[trace.log]) for trace in traces]

    iterations = min((calls - len(logs)) // calls_of_iteration(dim, len(logs)), _MOST_ITERATIONS)
    precision = np.diag([spread**-2] * dim + [1e-6] * len(logs))
    errors = residuals(here, shifts)
    for _ in range(iterations):
        probes = zip(*simulate(scores + _DIFFERENCE * np.eye(dim)), strict=True)
        moved = [residuals(runs, shifts) for runs in probes]
        moved += [residuals(here, shifts + _DIFFERENCE * step) for step in np.diag(shift_steps)]
        jacobian = (np.array([np.hstack(it) for it in moved]) - np.hstack(errors)) / _DIFFERENCE
        weights = _weights(errors, _FEWEST_EFFECTIVE)
        point = np.append(scores, np.zeros(len(logs)))
        gradient = jacobian @ (weights * np.hstack(errors)) + precision @ point
        step = -np.linalg.solve((jacobian * weights) @ jacobian.T + precision, gradient)
        step /= max(np.abs(step[:dim]).max() / _LONGEST_STEP, 1.0)

        steps = np.outer(_STEP_SHARES, step)
        tried = (scores + steps[:, :dim]).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        options = [(scores, shifts, here)]
        tried_shifts = shifts + steps[:, dim:] * shift_steps
        tried_runs = [list(runs) for runs in zip(*simulate(tried), strict=True)]
        options += zip(tried, tried_shifts, tried_runs, strict=True)
        costs = [
            weights @ np.hstack(residuals(runs, at)) ** 2 + z @ z / spread**2
            for z, at, runs in options
        ]
        before = scores
        scores, shifts, here = options[int(np.argmin(costs))]
        errors = residuals(here, shifts)
        if np.abs(scores - before).max() < _SETTLED:
            break

    information = (jacobian * _weights(errors, 1)) @ jacobian.T / _WIDENING**2
    covariance = np.linalg.inv(information + precision)[:dim, :dim] + _LEAST_SD**2 * np.eye(dim)
    root = np.linalg.cholesky(covariance)
    ends = np.cumsum([len(it) for it in errors])[:-1]
    sds = np.split(np.linalg.norm(root.T @ jacobian[:dim], axis=0), ends)
    misfits: dict[str, float] = {}
    curves = {}
    for trace, error, sd in zip(traces, errors, sds, strict=True):
        misfits[trace.name] = max(misfits.get(trace.name, 0.0), _beyond_noise(error))
        curves[trace.name] = _curve(trace, error, sd)
    return LogFit(scores, root, misfits, curves)


def _traces(
    logs: Sequence[Mapping[str, Array]], runs: Sequence[SimulatedLog], shifts: Array
) -> list[_Trace]:
    """Return the stretches that the rig's logs share with the simulator's."""
    traces = []
    for number, (log, run, shift) in enumerate(zip(logs, runs, shifts, strict=True)):
        for name in log.keys() & run.signals.keys():
            time, values = log[name]
            is_shared = (shift <= time) & (time <= shift + run.time[-1])
            if is_shared.sum() < FEWEST_SAMPLES or not np.ptp(values[is_shared]):
                continue
            # A run that blows up is larger too, so only its beginning is compared.
            is_early = is_shared & (time <= shift + run.time[-1] / 4)
            early = np.interp(time[is_early] - shift, run.time, run.signals[name])
            ratio = np.std(early) / np.std(values[is_early])
            has_other_unit = bool(0 < ratio < 1 / _OTHER_UNIT or _OTHER_UNIT < ratio < np.inf)
            traces.append(_Trace(number, name, time[is_shared], values[is_shared], has_other_unit))
    return sorted(traces, key=lambda trace: (trace.log, trace.name))


def _late_onset(log: Mapping[str, Array], run: SimulatedLog) -> float:
    """Return how much later the test begins in the rig's log, or 0 if that is not clear."""
    lates = [
        onset(*log[name]) - onset(run.time, run.signals[name])
        for name in log.keys() & run.signals.keys()
    ]
    late = min(lates, key=abs, default=0.0)
    return late if abs(late) > _LATE_ONSET * run.time[-1] else 0.0


def _weights(errors: Sequence[Array], fewest: int) -> Array:
    """Return `1 / (tau var r)` for each sample. A trace counts for at least `fewest` samples."""
    weights = []
    for error in errors:
        tau = max(min(_correlated_samples(error), len(error) / fewest), 1.0)
        variance = np.mean(error**2) + _LEAST_NOISE**2
        weights.append(np.full(len(error), 1 / (tau * variance)))
    return np.hstack(weights)


def _correlated_samples(error: Array) -> float:
    """Return `tau`: the means of blocks of `b` samples have the variance `tau var r / b`."""
    sizes = 2 ** np.arange(int(np.log2(len(error) / 4)) + 1)
    blocks = (error[: len(error) // size * size].reshape(-1, size) for size in sizes)
    longest = max(it.shape[1] * np.mean(it.mean(axis=1) ** 2) for it in blocks)
    return float(longest / (np.mean(error**2) + 1e-300))


def _beyond_noise(error: Array) -> float:
    """Return the RMS of residuals, less the part that changes from sample to sample."""
    white = np.mean(np.diff(error) ** 2) / 2
    return float(np.sqrt(max(np.mean(error**2) - white, 0.0)))


def _curve(trace: _Trace, error: Array, sd: Array) -> Curve:
    size = np.ptp(trace.values)
    rows = slice(None, None, -(-len(error) // _DRAWN_SAMPLES))
    fitted = trace.values + size * error
    return Curve(trace.time[rows], trace.values[rows], fitted[rows], size * sd[rows])
