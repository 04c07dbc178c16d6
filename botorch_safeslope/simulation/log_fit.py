"""Fits a user's simulator to the rig's logs, by Gauss-Newton steps and a Laplace posterior.

Notation: `u` uncertain values have the *scores* `z`, which count stated standard deviations. A
*trace* is one signal of one log. Its residuals `r(z)` are the simulated less the logged values, at
the rig's times, without their mean. The fit minimises

    sum over traces of |r(z)|^2 / (tau var r) + |z|^2 / spread^2,

where `tau` is the number of samples over which `r` is correlated. So no unit or noise is needed,
and a trace that the simulator cannot explain counts for little.
"""

from __future__ import annotations

import math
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
_SHIFT_PRECISION = 1e-6  # Next to no prior, but the equations can be solved without a shift.
_SETTLED = 0.05
_FURTHEST_SCORE = 6.0
_LEAST_NOISE = 1e-3  # As a share of a trace's range.
_FARTHEST_MISS = 10.0  # In those ranges.
_FEWEST_EFFECTIVE = 30  # While far from the fit, a trace counts as this many samples.
_FEWEST_BLOCKS = 4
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
    """`n` samples of a signal, at the times of its log."""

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


class _Estimate(NamedTuple):
    """`u` scores, the time at which each of `l` logs' tests begins, and the `l` simulated logs."""

    scores: Array
    shifts: Array
    runs: Sequence[SimulatedLog]


@dataclass(frozen=True)
class _LeastSquares:
    """The fit's problem, over `n` samples in all. Its unknowns are `u` scores, then `l` shifts.

    Attributes:
        shift_units: The `l` times in which the shifts are fitted: a sample of the simulator's, or
            0 where a test begins with its log.
    """

    simulate: Simulate
    traces: Sequence[_Trace]
    shift_units: Array
    dim: int
    spread: float

    @property
    def prior_precision(self) -> Array:
        """`P`, which is `(u + l) x (u + l)`."""
        of_scores = [self.spread**-2] * self.dim
        of_shifts = [_SHIFT_PRECISION] * len(self.shift_units)
        return np.diag(of_scores + of_shifts)

    def residuals(self, estimate: _Estimate) -> list[Array]:
        """Return each trace's."""
        return [
            trace.residuals(estimate.runs[trace.log], estimate.shifts[trace.log])
            for trace in self.traces
        ]

    def jacobian(self, estimate: _Estimate) -> Array:
        """Return `J`, the `(u + l) x n` forward differences. It takes `u` calls for each log."""
        scores = estimate.scores + _DIFFERENCE * np.eye(self.dim)
        probes = self._simulated(scores, np.tile(estimate.shifts, (self.dim, 1)))
        for unit in np.diag(self.shift_units):
            probes.append(estimate._replace(shifts=estimate.shifts + _DIFFERENCE * unit))
        moved = np.array([np.hstack(self.residuals(probe)) for probe in probes])
        return (moved - np.hstack(self.residuals(estimate))) / _DIFFERENCE

    def improved(self, estimate: _Estimate, jacobian: Array) -> _Estimate:
        """Return the best of an estimate, and of some shares of its Gauss-Newton step."""
        weights = _weights(self.residuals(estimate), _FEWEST_EFFECTIVE)
        steps = np.outer(_STEP_SHARES, self._step(estimate, jacobian, weights))
        scores = estimate.scores + steps[:, : self.dim]
        scores = scores.clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        shifts = estimate.shifts + steps[:, self.dim :] * self.shift_units
        options = [estimate, *self._simulated(scores, shifts)]
        costs = [self._cost(option, weights) for option in options]
        return options[int(np.argmin(costs))]

    def posterior_root(self, estimate: _Estimate, jacobian: Array) -> Array:
        """Return the `u x u` Cholesky factor of the scores' part of `(J W J' / w^2 + P)^-1`.

        `W` has the weights `1 / (tau var r)`, and `w` widens the result.
        """
        weights = _weights(self.residuals(estimate), 1)
        information = (jacobian * weights) @ jacobian.T / _WIDENING**2
        covariance = np.linalg.inv(information + self.prior_precision)
        of_scores = covariance[: self.dim, : self.dim]
        return np.linalg.cholesky(of_scores + _LEAST_SD**2 * np.eye(self.dim))

    def _step(self, estimate: _Estimate, jacobian: Array, weights: Array) -> Array:
        """Return `-(J W J' + P)^-1 (J W r + P z)`, shortened if a score would move far."""
        residuals = np.hstack(self.residuals(estimate))
        point = np.append(estimate.scores, np.zeros(len(self.shift_units)))
        gradient = jacobian @ (weights * residuals) + self.prior_precision @ point
        curvature = (jacobian * weights) @ jacobian.T + self.prior_precision
        step = -np.linalg.solve(curvature, gradient)
        longest = np.abs(step[: self.dim]).max()
        return step / max(longest / _LONGEST_STEP, 1.0)

    def _cost(self, estimate: _Estimate, weights: Array) -> float:
        of_logs = weights @ np.hstack(self.residuals(estimate)) ** 2
        of_prior = estimate.scores @ estimate.scores / self.spread**2
        return float(of_logs + of_prior)

    def _simulated(self, scores: Array, shifts: Array) -> list[_Estimate]:
        """Return the estimates of `c x u` scores and `c x l` shifts."""
        runs = zip(*self.simulate(scores), strict=True)
        return [_Estimate(*row) for row in zip(scores, shifts, runs, strict=True)]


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
        calls: The most that may be made. They must pay for one iteration.
    """
    estimate = _stated_estimate(simulate, logs, dim)
    traces = _traces(logs, estimate.runs, estimate.shifts)
    if not traces:
        return None
    problem = _LeastSquares(simulate, traces, _shift_units(estimate), dim, spread)

    affordable = (calls - len(logs)) // calls_of_iteration(dim, len(logs))
    for _ in range(min(affordable, _MOST_ITERATIONS)):
        before = estimate
        jacobian = problem.jacobian(before)
        estimate = problem.improved(before, jacobian)
        if np.abs(estimate.scores - before.scores).max() < _SETTLED:
            break
    return _summary(problem, estimate, jacobian)


def _stated_estimate(
    simulate: Simulate, logs: Sequence[Mapping[str, Array]], dim: int
) -> _Estimate:
    """Return where the fit begins: at the stated values."""
    scores = np.zeros(dim)
    runs = [run for (run,) in simulate(scores[None])]
    shifts = [_late_onset(log, run) for log, run in zip(logs, runs, strict=True)]
    return _Estimate(scores, np.array(shifts), runs)


def _shift_units(estimate: _Estimate) -> Array:
    """Where a test began late in its log, the time of that is fitted too, in samples."""
    units = np.zeros(len(estimate.runs))
    for log in np.flatnonzero(estimate.shifts).tolist():
        units[log] = np.median(np.diff(estimate.runs[log].time))
    return units


def _summary(problem: _LeastSquares, estimate: _Estimate, jacobian: Array) -> LogFit:
    """Return the posterior around an estimate, and how well it explains each signal."""
    root = problem.posterior_root(estimate, jacobian)
    errors = problem.residuals(estimate)
    sample_sds = np.linalg.norm(root.T @ jacobian[: problem.dim], axis=0)
    ends = np.cumsum([len(error) for error in errors])
    sds = np.split(sample_sds, ends[:-1])
    misfits: dict[str, float] = {}
    curves = {}
    for trace, error, sd in zip(problem.traces, errors, sds, strict=True):
        misfits[trace.name] = max(misfits.get(trace.name, 0.0), _beyond_noise(error))
        curves[trace.name] = _curve(trace, error, sd)
    return LogFit(estimate.scores, root, misfits, curves)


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
            time = time[is_shared]
            values = values[is_shared]
            has_other_unit = _has_other_unit(time - shift, values, run, name)
            traces.append(_Trace(number, name, time, values, has_other_unit))
    return sorted(traces, key=lambda trace: (trace.log, trace.name))


def _has_other_unit(time: Array, values: Array, run: SimulatedLog, name: str) -> bool:
    """Say whether a logged signal is far larger or smaller than the simulated one."""
    # A run that blows up is larger too, so only the beginning of the movement is compared.
    span = run.time[-1]
    is_early = time <= max(span / 4, onset(time, values) + span / 8)
    simulated = np.interp(time[is_early], run.time, run.signals[name])
    ratio = np.std(simulated) / np.std(values[is_early])
    return bool(0 < ratio < 1 / _OTHER_UNIT or _OTHER_UNIT < ratio < np.inf)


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
    longest = 0.0
    size = 1
    while _FEWEST_BLOCKS * size <= len(error):
        count = len(error) // size
        means = error[: count * size].reshape(count, size).mean(axis=1)
        longest = max(longest, size * np.mean(means**2))
        size *= 2
    return float(longest / (np.mean(error**2) + 1e-300))


def _beyond_noise(error: Array) -> float:
    """Return the RMS of residuals, less the part that changes from sample to sample."""
    white = np.mean(np.diff(error) ** 2) / 2
    return float(np.sqrt(max(np.mean(error**2) - white, 0.0)))


def _curve(trace: _Trace, error: Array, sd: Array) -> Curve:
    size = np.ptp(trace.values)
    rows = slice(None, None, math.ceil(len(error) / _DRAWN_SAMPLES))
    fitted = trace.values + size * error
    return Curve(trace.time[rows], trace.values[rows], fitted[rows], size * sd[rows])
