"""Fits the members of `LQRLearner` to logs, by randomised maximum likelihood.

The errors are the innovations of a Kalman filter that is fed the logged inputs. So the noise of the
states brings no bias, and an unstable loop fits as easily as a stable one.

A member's `p` scores are standard normal before any log: those of the entries of `[A B]`, of the
lag, of the delay, and of each input's limit. The errors are smooth only between two whole delays,
and on one side of an input's peak. Each such box of scores is searched by itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback import kernels
from botorch_safeslope.control.learning.feedback.log import Run
from botorch_safeslope.control.learning.feedback.plants import Noise, Plants
from botorch_safeslope.control.learning.fitting import correlation_factor, prior_scores
from botorch_safeslope.control.lqr import Stack
from botorch_safeslope.simulation.least_squares import (
    Effort,
    Move,
    cost,
    curvature,
    descend,
    newton_step,
)

MOST_DELAY = 6  # In samples.
LEAST_SD = 0.05  # Of any entry, as a share of the largest in its row.
_LAG_SD = 0.3  # In samples. Half the members have no lag.
# Three members in four are late, by one sample on average.
_DELAY_MEDIAN = 0.8
_DELAY_SD = 1.2
# Of the log of an input's limit, over its peak in the logs, or in the design's test of their gains.
_LIMIT_MEDIAN = 1.5
_LIMIT_SD = 1.5
_CLIPPED_SHARES = (0.6, 0.2, 0.04)  # Of the logged peak: where the search for a limit begins.
_NO_LIMIT = 1e200

_LEAST_NOISE = 5e-4  # As a share of a state's size.
_PROCESS_SHARES = (0.03, 0.15, 0.5, 2.0, 8.0)  # Of the sensor's noise.
_UNSEEN = 1e3  # The noise of a gap, as a share of the state's size.
_MOST_WORK = 4e8  # Rows times states times scores squared. Beyond it, logs are cut short.
_MOVES = (Move(0.0), Move(0.0, 0.3), Move(1e-4), Move(0.1))
_MOST_STEPS = 12
_DIFFERENCE = 1e-6
_HOPELESS = 60.0  # The cost by which a box may trail the best one.


class Family:
    """The plants near a design, by their scores, after some runs."""

    def __init__(self, design: Stack, error: float, runs: Sequence[Run]) -> None:
        self.design = design
        self.centre = np.hstack([design.A, design.B])[..., 0]
        states, inputs = design.B.shape[:2]
        sds = np.abs(self.centre - np.eye(*self.centre.shape))
        self._peaks = np.full(inputs, _NO_LIMIT)
        self._scales = self._peaks
        self.shown = np.array([[-np.inf], [np.inf]]).repeat(inputs, axis=1)
        if runs:
            # A first log shows the units, in which no entry is certain.
            units = np.abs(runs[0].filled[: runs[0].useful_rows]).max(axis=0)
            rows = (sds * units).max(axis=1, keepdims=True)
            sds = np.hypot(sds, LEAST_SD * rows / np.where(units > 0, units, np.inf))
            used = np.vstack(
                [run.inputs[: min(run.useful_rows, len(run.rows) - 1)] for run in runs]
            )
            peaks = np.abs(used).max(axis=0)
            asked = np.abs([run.K @ design.starts[..., 0] for run in runs]).max(axis=(0, 2))
            self._peaks = np.where(peaks > 0, peaks, _NO_LIMIT)
            self._scales = np.maximum(self._peaks, asked)
            self.shown = _shown_ends(runs, used)
        self.sds = error * sds
        self.lag = self.centre.size
        self.delay = self.lag + 1
        self.limits = slice(self.delay + 1, None)
        self.dim = self.centre.size + 2 + inputs
        self.states = states

    def both(self, scores: Array) -> Array:
        """Return `[A B]`."""
        return self.centre + self.sds * scores[: self.lag].reshape(self.centre.shape)

    def actuator(self, scores: Array) -> tuple[float, float, Array]:
        """Return the delay and the lag, in samples, and the `k` limits of the inputs."""
        delay = min(max(_DELAY_MEDIAN + _DELAY_SD * scores[self.delay], 0.0), MOST_DELAY + 0.5)
        lag = _LAG_SD * max(scores[self.lag], 0.0)
        limits = self._scales * np.exp(_LIMIT_MEDIAN + _LIMIT_SD * scores[self.limits])
        return float(delay), float(lag), limits

    def plants(self, scores: Array) -> Plants:
        """Return the plants of `m x p` scores."""
        delays, lags, limits = zip(*map(self.actuator, scores), strict=True)
        # Where a log shows the limit itself, there is no other.
        hidden = np.where(np.isfinite(self.shown[1]), _NO_LIMIT, limits).T
        logged = self.shown.clip(-_NO_LIMIT, _NO_LIMIT)[..., None].repeat(len(scores), axis=2)
        ends = np.array([logged, [-hidden, hidden]], order="C")
        both = np.stack([self.both(it) for it in scores], axis=-1)
        return Plants(self.design, both, np.array(delays), np.array(lags), ends)

    def tightened(self, scores: Array) -> Array:
        """Return `m x p` scores whose limits are at most the largest inputs that were logged."""
        scores = scores.copy()
        scores[:, self.limits] = np.minimum(scores[:, self.limits], self.limit_scores(1))
        return scores

    def box(self, whole: int, is_clipped: Array | bool) -> Array:
        """Return `2 x p` bounds: late by `whole` to `whole + 1`, with these inputs clipped."""
        box = np.array([[-np.inf], [np.inf]]).repeat(self.dim, axis=1)
        box[0, self.lag] = 0
        box[:, self.delay] = (np.array([whole + 1e-9, whole + 0.999]) - _DELAY_MEDIAN) / _DELAY_SD
        box[0, self.limits] = np.where(is_clipped, self.limit_scores(1e-3), self.limit_scores(1))
        box[1, self.limits] = np.where(is_clipped, self.limit_scores(0.98), 7)
        return box

    def limit_scores(self, share: float) -> Array:
        """Return the `k` scores of limits at this share of the largest inputs that were logged."""
        return (np.log(share * self._peaks / self._scales) - _LIMIT_MEDIAN) / _LIMIT_SD


def _shown_ends(runs: Sequence[Run], inputs: Array) -> Array:
    """Return the `2 x k` ends at which logs were clipped. One that is unseen mirrors the other."""
    levels = np.min([np.abs(run.ends) for run in runs], axis=0)
    reached = np.array([-inputs.min(axis=0), inputs.max(axis=0)])
    levels[reached > 1.4 * levels] = np.inf  # Another log went well past it.
    levels = np.where(np.isfinite(levels), levels, np.maximum(levels[::-1], reached))
    return levels * [[-1], [1]]


class Mode(NamedTuple):
    """The best `p` scores in a `2 x p` box, and their cost."""

    cost: float
    scores: Array
    box: Array


class _Draw(NamedTuple):
    """What one member is fitted to: a centre, noise on each error, and a factor on all noise."""

    centre: Array | float
    jitter: Array | float
    factor: float


_LIKELIEST = _Draw(centre=0.0, jitter=0.0, factor=1.0)


class _Tangent(NamedTuple):
    """The `e` errors at a mode, their `p x e` slopes, and the cost's `p x p` curvature."""

    mode: Mode
    errors: Array
    slopes: Array
    hessian: Array

    def step(self, draw: _Draw) -> tuple[Mode, Mode]:
        """Return the mode before and after a Newton step, with its costs if errors were linear."""
        _, scores, box = self.mode
        errors = self.errors + draw.jitter
        offsets = scores - draw.centre
        gradient = self.slopes @ errors + offsets
        move = newton_step(self.hessian, gradient, box[0] - scores, box[1] - scores)
        before = float(cost(errors, offsets))
        after = before + float(move @ (2 * gradient + self.hessian @ move))
        return Mode(before, scores, box), Mode(after, scores + move, box)


class Fit:
    """The best plants for some runs, and the members that are drawn around them."""

    def __init__(self, family: Family, runs: Sequence[Run]) -> None:
        self._family = family
        self._take_rows(runs)
        sd = self._sizes / 100
        self._set_filter(np.zeros(family.dim), Noise(sd, sd))
        free = [family.box(whole, False) for whole in range(MOST_DELAY)]
        modes = self._refined([Mode(0, np.zeros(family.dim).clip(*box), box) for box in free])
        self._estimate_noise(modes[0].scores)
        modes = self._refined(modes)
        if not np.isfinite(family.shown).all():
            modes = self._refined(modes + [self._clipped(mode) for mode in modes])
        for _ in range(3):
            self._estimate_noise(modes[0].scores)
            modes = self._refined(modes)
        self._modes = modes

    @property
    def best(self) -> Array:
        """The `p` scores that fit best."""
        return self._modes[0].scores

    def innovations(self) -> list[Array]:
        """Return each run's `t x n` errors at the best scores, in units of their noise."""
        errors = self._errors(self.best).reshape(self._states.shape)
        return np.split(errors, np.flatnonzero(self._steps == 0)[1:])

    def members(self, factor: float) -> Array:
        """Return `m x p` scores, for noise that is `factor` times what it seems."""
        errors = self._errors(self.best).reshape(self._states.shape)
        factor *= correlation_factor(errors)
        hopeless = self._modes[0].cost + _HOPELESS * factor**2
        modes = [mode for mode in self._modes if mode.cost <= hopeless]
        modes = _distinct([self._released(mode) for mode in modes])
        tangents = [self._tangent(mode, factor) for mode in modes]
        rng = np.random.default_rng(1)
        members = []
        for draw in prior_scores(self._family.dim):
            jitter = rng.standard_normal(errors.size)
            members.append(self._member(tangents, _Draw(draw, jitter, factor)))
        return np.array(members)

    def _member(self, tangents: Sequence[_Tangent], draw: _Draw) -> Array:
        """Return the `p` scores that fit a draw, in the box where one Newton step promises most."""
        options = [tangent.step(draw) for tangent in tangents]
        mode, foreseen = min(options, key=lambda option: option[1].cost)
        errors = self._errors(foreseen.scores) / draw.factor + draw.jitter
        reached = foreseen._replace(cost=float(cost(errors, foreseen.scores - draw.centre)))
        # Where the errors are nearly linear, that one step is the fit.
        if not reached.cost < foreseen.cost + 1 + 0.05 * self._family.dim:
            reached = self._descend(reached.scores, mode.box, draw)
        if not reached.cost <= mode.cost:
            reached = self._descend(mode.scores, mode.box, draw)
        return reached.scores

    def _take_rows(self, runs: Sequence[Run]) -> None:
        """Lay the first rows of the runs end to end."""
        states = self._family.states
        left = max(int(_MOST_WORK / (states * self._family.dim**2)), 10 * states * len(runs))
        counts = np.array([run.useful_rows for run in runs])
        for place, index in enumerate(np.argsort(counts)):
            counts[index] = min(counts[index], left // (len(runs) - place))
            left -= counts[index]
        pairs = list(zip(runs, counts, strict=True))
        self._steps = np.concatenate([np.arange(count) for count in counts])
        self._states = np.vstack([run.states[:count] for run, count in pairs]).copy()
        self._inputs = np.vstack([run.inputs[:count] for run, count in pairs]).copy()
        gaps = np.vstack([np.isnan(run.rows[:count]) for run, count in pairs])
        self._is_gap = gaps[:, :states]
        self._input_sds = np.where(gaps[:, states:], np.abs(self._inputs).max(axis=0), 0).copy()
        self._is_error = ~self._is_gap & (self._steps > 0)[:, None]
        # The median keeps one diverging run from setting the scale.
        sizes = [np.abs(run.states[:count]).max(axis=0) for run, count in pairs]
        middle = np.quantile(sizes, 0.5, axis=0, method="lower")
        self._sizes = np.where(middle > 0, middle, 1e-6 * np.max(sizes))

    def _set_filter(self, scores: Array, noise: Noise) -> float:
        """Take the filter of this plant and noise. Return twice its negative log likelihood."""
        both = self._family.both(scores)
        A, B = np.hsplit(both, [len(both)])
        floor = _LEAST_NOISE * np.maximum(self._sizes, np.abs(self._states))
        sensor = np.where(self._is_gap, _UNSEEN * self._sizes, np.hypot(noise.sensor, floor))
        unknown = kernels.actuate(self._input_sds, self._steps, *self._family.actuator(scores))
        process = noise.process**2 + (_PROCESS_SHARES[0] * floor) ** 2 + unknown**2 @ B.T**2
        self._gains, sds = kernels.kalman_gains(A.copy(), sensor**2, process, self._steps)
        self._weights = np.where(self._is_error, 1 / sds, 0)
        self.noise = noise
        return float((self._errors(scores) ** 2).sum() + 2 * np.log(sds[self._is_error]).sum())

    def _estimate_noise(self, scores: Array) -> None:
        """Take the filter whose noise is likeliest, for this plant."""
        covariance = np.linalg.inv(curvature(self._slopes(scores)))
        fitted = len(scores) - np.trace(covariance)
        spare = (self._is_error.sum(axis=0) - fitted / self._family.states).clip(min=1)
        total = np.hypot(*self.noise)
        options = []
        for share in _PROCESS_SHARES:
            sd = total / np.hypot(1, share)
            for _ in range(3):
                self._set_filter(scores, Noise(sd, share * sd))
                errors = self._errors(scores).reshape(self._states.shape)
                sd = sd * np.sqrt((errors**2).sum(axis=0) / spare)
                sd = np.nan_to_num(sd).clip(_LEAST_NOISE * self._sizes / 100, self._sizes)
            noise = Noise(sd, share * sd)
            options.append((self._set_filter(scores, noise), noise))
        self._set_filter(scores, min(options, key=lambda option: option[0])[1])

    def _filtered(self, scores: Array, with_slopes: bool) -> tuple[Array, Array]:
        family = self._family
        both = family.both(scores)
        applied = kernels.actuate(self._inputs, self._steps, *family.actuator(scores))
        count = family.dim - family.lag if with_slopes else 0
        effects = np.empty((*self._states.shape, count))
        for index in range(count):
            moved = scores.copy()
            moved[family.lag + index] += _DIFFERENCE
            change = kernels.actuate(self._inputs, self._steps, *family.actuator(moved)) - applied
            effects[..., index] = change @ both[:, family.states :].T / _DIFFERENCE
        errors, slopes = kernels.innovations(
            both, self._states, applied, self._steps, self._gains, effects
        )
        return (errors * self._weights).ravel(), slopes

    def _errors(self, scores: Array) -> Array:
        return self._filtered(scores, with_slopes=False)[0]

    def _slopes(self, scores: Array) -> Array:
        """Return the `p x e` slopes of the errors."""
        _, slopes = self._filtered(scores, with_slopes=True)
        slopes = slopes.reshape(self._weights.size, -1)
        slopes *= self._weights.reshape(-1, 1)
        slopes[:, : self._family.lag] *= self._family.sds.ravel()
        return slopes.T

    def _tangent(self, mode: Mode, factor: float) -> _Tangent:
        slopes = self._slopes(mode.scores) / factor
        return _Tangent(mode, self._errors(mode.scores) / factor, slopes, curvature(slopes))

    def _descend(
        self, start: Array, box: Array, draw: _Draw = _LIKELIEST, ceiling: float = np.inf
    ) -> Mode:
        """Return the best scores near `p` others. `descend` says what `ceiling` does."""

        def errors(tried: Array) -> Array:
            rows = [self._errors(scores) for scores in tried[0]]
            return np.array([rows]) / draw.factor + draw.jitter

        def slopes(scores: Array, _: Array) -> Array:
            return self._slopes(scores[0])[None] / draw.factor

        effort = Effort(_MOST_STEPS, _MOVES, tolerance=0.05 + 0.01 * len(start))
        scores, costs = descend(
            errors,
            slopes,
            start[None],
            centres=draw.centre,
            box=box,
            effort=effort,
            ceiling=ceiling,
        )
        return Mode(float(costs[0]), scores[0], box)

    def _refined(self, modes: Sequence[Mode]) -> list[Mode]:
        """Return the modes after a descent, the best first."""
        refined = []
        least = np.inf
        for mode in modes:
            refined.append(self._descend(mode.scores, mode.box, ceiling=least + _HOPELESS))
            least = min(least, refined[-1].cost)
        return sorted(refined, key=lambda mode: mode.cost)

    def _clipped(self, mode: Mode) -> Mode:
        """Return the best mode that is as late as this one, and has its inputs clipped."""
        family = self._family
        is_hidden = ~np.isfinite(family.shown[1])
        box = family.box(int(family.actuator(mode.scores)[0]), is_hidden)
        options = []
        for share in _CLIPPED_SHARES:
            scores = mode.scores.copy()
            scores[family.limits] = np.where(is_hidden, family.limit_scores(share), 0)
            # The entries adapt first, or the limit would only be pushed back.
            held = box.copy()
            held[:, family.limits] = scores[family.limits]
            options.append(self._descend(scores, held, ceiling=-np.inf))
        return min(options, key=lambda option: option.cost)._replace(box=box)

    def _released(self, mode: Mode) -> Mode:
        """Return the mode with a box in which limits that barely clip may be any larger."""
        family = self._family
        is_clipped = mode.scores[family.limits] < family.limit_scores(0.97)
        box = family.box(int(family.actuator(mode.scores)[0]), is_clipped)
        return Mode(mode.cost, mode.scores.clip(*box), box)


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    """Return the first mode of each box."""
    by_box: dict[bytes, Mode] = {}
    for mode in modes:
        by_box.setdefault(mode.box.tobytes(), mode)
    return list(by_box.values())
