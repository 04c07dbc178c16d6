"""Fits a user's simulator to the rig's logs, with a Laplace posterior around the fit.

Notation: `u` uncertain values have the *scores* `z`, which count stated standard deviations. A
*trace* is one signal of one log. Its residuals `r(z)` are the simulated less the logged values, at
the rig's times, without their mean. The descent of `least_squares.py` minimises

    sum over traces of |r(z)|^2 / (tau var r) + |z|^2 / spread^2,

where `tau` is the number of samples over which `r` is correlated. So no unit or noise is needed,
and a trace that the simulator cannot explain counts for little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.least_squares import (
    Effort,
    Move,
    beyond_noise,
    curvature,
    descend,
    forward_differences,
)
from botorch_safeslope.simulation.logs import FEWEST_SAMPLES, SimulatedLog, onset

# From `c x u` scores to the logs that they give: for each of the rig's logs, `c` of them.
Simulate = Callable[[Array], list[list[SimulatedLog]]]

FEWEST_ITERATIONS = 2
_MOST_ITERATIONS = 7
_MOVES = (Move(damping=0.0), Move(damping=0.0, share=0.35))
_DIFFERENCE = 0.15  # Long enough that a delay in whole samples shows an effect.
_LONGEST_STEP = 3.0
_ONSET_SD = 1e3  # In samples: next to no prior on when a test begins.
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
_EARLY_ONSET = 1.5  # In its samples.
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


class _Runs:
    """The simulator's logs by their scores, so that no call is made twice."""

    def __init__(self, simulate: Simulate) -> None:
        self._simulate = simulate
        self._known: dict[bytes, Sequence[SimulatedLog]] = {}

    def at(self, scores: Array) -> list[Sequence[SimulatedLog]]:
        """Return, for each of `c x u` scores, a simulated log for each of the rig's."""
        new = {row.tobytes(): row for row in scores if row.tobytes() not in self._known}
        if new:
            by_log = self._simulate(np.array(list(new.values())))
            by_scores = zip(*by_log, strict=True)
            self._known.update(zip(new, by_scores, strict=True))
        return [self._known[row.tobytes()] for row in scores]


@dataclass(frozen=True)
class _Problem:
    """The fit's problem, over `n` samples in all.

    A *point* has `u` scores, and then a change of the time at which each of `l` logs' tests begins.
    Each entry counts the standard deviations of its prior.

    Attributes:
        spread: The prior's standard deviation of a score.
        onsets: The `l` times at which the tests seem to begin.
        onset_sds: The prior's `l` standard deviations of these; 0 if a test begins with its log.
    """

    runs: _Runs
    traces: Sequence[_Trace]
    dim: int
    spread: float
    onsets: Array
    onset_sds: Array

    def scores(self, points: Array) -> Array:
        """Return the `... x u` scores of some points."""
        return self.spread * points[..., : self.dim]

    def residuals(self, point: Array) -> list[Array]:
        """Return each trace's."""
        (runs,) = self.runs.at(self.scores(point[None]))
        shifts = self.onsets + self.onset_sds * point[self.dim :]
        return [trace.residuals(runs[trace.log], shifts[trace.log]) for trace in self.traces]

    def improved(self, point: Array) -> Array:
        """Return a point after one step, with the weights of its own residuals."""
        weights = _weights(self.residuals(point), _FEWEST_EFFECTIVE)
        errors = partial(self._errors, np.sqrt(weights))
        descent = descend(
            errors,
            forward_differences(errors, self._per_entry(_DIFFERENCE, _DIFFERENCE)),
            point[None],
            centres=0.0,
            box=self._box(),
            effort=Effort(1, _MOVES, longest=_LONGEST_STEP / self.spread),
        )
        return descent.scores[0]

    def jacobian(self, point: Array) -> Array:
        """Return the `(u + l) x n` slopes of the residuals. It takes `u` calls for each log."""
        residuals = partial(self._errors, 1.0)
        slopes = forward_differences(residuals, self._per_entry(_DIFFERENCE, _DIFFERENCE))
        here = np.hstack(self.residuals(point))
        return slopes(point[None], here[None])[0]

    def posterior_root(self, point: Array, jacobian: Array) -> Array:
        """Return the `u x u` Cholesky factor of the scores' covariance, made wider."""
        weights = _weights(self.residuals(point), 1)
        slopes = jacobian * np.sqrt(weights) / _WIDENING
        covariance = np.linalg.inv(curvature(slopes))
        of_scores = self.spread**2 * covariance[: self.dim, : self.dim]
        return np.linalg.cholesky(of_scores + _LEAST_SD**2 * np.eye(self.dim))

    def _errors(self, factors: Array | float, tried: Array) -> Array:
        """Return the `1 x c x n` residuals of `1 x c x (u + l)` points, times `n` factors."""
        (points,) = tried
        self.runs.at(self.scores(points))  # In one batch, which an executor can share out.
        rows = [np.hstack(self.residuals(point)) for point in points]
        return factors * np.array([rows])

    def _box(self) -> Array:
        """Return the `2 x (u + l)` ends of a point.

        A test that seemed to begin early may not be moved to begin late. That would take up a delay
        which the simulator lacks.
        """
        low = -self._per_entry(_FURTHEST_SCORE, np.inf)
        high = self._per_entry(_FURTHEST_SCORE, np.inf)
        early = np.flatnonzero(self.onsets < 0)
        high[self.dim + early] = -self.onsets[early] / self.onset_sds[early]
        return np.array([low, high])

    def _per_entry(self, scores: float, samples: float) -> Array:
        """Return the point that lies these many stated sd and these many samples from 0."""
        of_scores = np.full(self.dim, scores / self.spread)
        of_onsets = np.full(len(self.onsets), samples / _ONSET_SD)
        return np.append(of_scores, of_onsets)


def calls_of_iteration(values: int, logs: int) -> int:
    """Return the calls that one iteration takes, for this many uncertain values and logs."""
    return logs * (values + len(_MOVES))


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
    runs = _Runs(simulate)
    (stated,) = runs.at(np.zeros((1, dim)))
    onsets = np.array([_late_onset(log, run) for log, run in zip(logs, stated, strict=True)])
    traces = _traces(logs, stated, onsets)
    if not traces:
        return None
    problem = _Problem(runs, traces, dim, spread, onsets, _onset_sds(stated, onsets))

    point = np.zeros(dim + len(logs))
    affordable = (calls - len(logs)) // calls_of_iteration(dim, len(logs))
    for _ in range(min(affordable, _MOST_ITERATIONS)):
        before = point
        point = problem.improved(before)
        if np.abs(problem.scores(point - before)).max() < _SETTLED:
            break
    # The runs for the slopes before the last step are known, so these take no call.
    return _summary(problem, point, problem.jacobian(before))


def _onset_sds(runs: Sequence[SimulatedLog], onsets: Array) -> Array:
    """Where a test began late in its log, the time of that is fitted too."""
    sds = np.zeros(len(runs))
    for log in np.flatnonzero(onsets).tolist():
        sds[log] = _ONSET_SD * np.median(np.diff(runs[log].time))
    return sds


def _summary(problem: _Problem, point: Array, jacobian: Array) -> LogFit:
    """Return the posterior around a point, and how well it explains each signal."""
    root = problem.posterior_root(point, jacobian)
    errors = problem.residuals(point)
    slopes_by_score = jacobian[: problem.dim] / problem.spread
    sample_sds = np.linalg.norm(root.T @ slopes_by_score, axis=0)
    ends = np.cumsum([len(error) for error in errors])
    sds = np.split(sample_sds, ends[:-1])
    misfits: dict[str, float] = {}
    curves = {}
    sensitive = set()
    for trace, error, sd in zip(problem.traces, errors, sds, strict=True):
        misfits[trace.name] = max(misfits.get(trace.name, 0.0), beyond_noise(error))
        curves[trace.name] = _curve(trace, error, sd)
        if sd.any():
            sensitive.add(trace.name)
    return LogFit(problem.scores(point), root, _telling(misfits, sensitive), curves)


def _telling(misfits: Mapping[str, float], sensitive: Set[str]) -> dict[str, float]:
    """Leave out the signals that no value acts on, such as a set point, if they fit best.

    They match whatever the simulator lacks, and would only make the mean misfit look small.
    """
    least = min((misfits[name] for name in sensitive), default=-np.inf)
    return {name: it for name, it in misfits.items() if name in sensitive or it > least}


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
    names = sorted(log.keys() & run.signals.keys())
    if not names:
        return 0.0
    logged = np.array([onset(*log[name]) for name in names])
    simulated = np.array([onset(run.time, run.signals[name]) for name in names])
    # No delay makes a rig move sooner than its simulator. So that log has missed its first rows.
    lead = simulated.min() - logged.min()
    if lead > _EARLY_ONSET * np.median(np.diff(run.time)):
        return -float(lead)
    # A slight lag may be a delay that the simulator lacks, and must stay in the misfit.
    late = float(min(logged - simulated, key=abs))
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


def _curve(trace: _Trace, error: Array, sd: Array) -> Curve:
    size = np.ptp(trace.values)
    rows = slice(None, None, math.ceil(len(error) / _DRAWN_SAMPLES))
    fitted = trace.values + size * error
    return Curve(trace.time[rows], trace.values[rows], fitted[rows], size * sd[rows])
