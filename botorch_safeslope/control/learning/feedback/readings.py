"""What one run shows of the design's outputs.

Each output is first measured on the log. If the log's test is not the design's, each member runs
both tests, and the measured value is scaled as that member's is. So their miss carries over:

    value = predicted * logged / replayed

`logged` is measured on the log. `replayed` has the `m` members' values in the log's test, and
`predicted` has theirs in the design's. There are `t` rows, `n` states `z` and `k` inputs `u`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback.log import Run, longest_stretch
from botorch_safeslope.control.learning.signals import rounding_of
from botorch_safeslope.control.lqr import Stack
from botorch_safeslope.simulation.learner import Reading

if TYPE_CHECKING:
    from botorch_safeslope.control.learning.feedback.coverage import Fitted
    from botorch_safeslope.control.learning.feedback.plants import Noise, Plants, Replay

_LEAST_DECAY = 1e-3  # The floor of `LQRObjective.log_terminal_decay`.
_TINY = 1e-200
_LONG_GAP = 0.1  # As a share of the rows that count.
_MOST_HIDDEN = 0.25  # The share of the cost that may lie beyond the end of a log.
_ENDLESS = 5_000  # The rows that stand for an infinite horizon, when a log's end is judged.
_SMALL_DECAY = 0.05  # The ratio of two decays below this means little.
_SHORT_GAP = 3  # In rows. Such a gap is never long.
_NOISE_BOUND = 4  # In the sd of the noise, which hardly ever goes further.
_START_NOISE = 0.2  # The most that noise may excuse of a first state, as a share of its size.
_EXACT = 1e-3  # A smaller share of a state is neither noise nor a difference.
_LEAST_DITHER = 0.01  # As a share of the largest input so far. Less may be rounding.


def as_outputs(design: Stack, figures: dict[str, Array]) -> dict[str, Array]:
    """Return plain costs, peaks and decays in the forms of `LQRObjective.outputs`."""
    outputs = dict(figures)
    if design.log and "cost" in figures:
        outputs["cost"] = np.log(np.maximum(figures["cost"], _TINY))
    if "terminal_decay" in figures:
        outputs["log_terminal_decay"] = np.log(np.maximum(figures["terminal_decay"], _LEAST_DECAY))
    return {name: outputs[name] for name in design.quantities if name in outputs}


def shown_by(design: Stack, run: Run) -> dict[str, float]:
    """Return the least that the outputs were, from all rows of a run, and without a model."""
    figures = {"peak_input": run.peak}
    start = _design_start(design, run, run.roughness)
    if start is not None:
        costs = np.where(run.is_seen, _stage_costs(design, run.filled), 0)
        figures["cost"] = costs[: design.horizon].sum() / design.starts.shape[1]
        if design.horizon is not None and design.horizon < len(run.rows):
            noise = 3 * np.linalg.norm(run.roughness)
            end = np.linalg.norm(run.states[design.horizon]) - noise
            figures["terminal_decay"] = max(end, 0) / np.linalg.norm(start)
    outputs = as_outputs(design, {name: np.array(it) for name, it in figures.items()})
    return {name: float(value) for name, value in outputs.items()}


def readings_of(run: Run, fitted: Fitted) -> dict[str, Reading]:
    """Return the readings of the design's outputs."""
    design = fitted.plants.design
    test = _Test(run, fitted)
    plain = {"cost": test.cost()}
    if design.horizon is not None:
        plain["peak_input"] = test.peak_input()
        plain["terminal_decay"] = test.decay()
    bounds = {name: np.array([it.value, it.most]) for name, it in plain.items()}
    readings = {}
    for name, (value, most) in as_outputs(design, bounds).items():
        reading = plain[name.removeprefix("log_")]
        why = reading.why if most > value else ""
        readings[name] = Reading(float(value), float(most), reading.reached, why)
    return readings


def _stage_costs(design: Stack, rows: Array) -> Array:
    """Return `z' Q z + u' R u` for `t x (n + k) x ...` rows."""
    weighted = np.einsum("ab,tb...->ta...", _weight(design), rows)
    return (rows * weighted).sum(axis=1)


def _weight(design: Stack) -> Array:
    weight: Array = scipy.linalg.block_diag(design.Q[..., 0], design.R[..., 0])
    return weight


def _design_start(design: Stack, run: Run, noise_sd: Array) -> Array | None:
    """Return the design's initial state at which a run begins, to within its noise, if any."""
    first = run.rows[0, : len(noise_sd)]
    sizes = np.abs(run.states).max(axis=0)
    noise = np.minimum(_NOISE_BOUND * noise_sd, _START_NOISE * sizes)
    for start in design.starts[..., 0].T:
        tolerance = np.minimum(noise, _START_NOISE * np.linalg.norm(start))
        tolerance += _EXACT * np.abs(start)
        if (np.abs(first - start) <= tolerance).all():
            return np.array(start)
    return None


def _is_dithered(run: Run, noise_sd: Array) -> bool:
    """Say whether the inputs leave `-K z` by more than rounding and the states' noise explain."""
    peaks = np.maximum.accumulate(np.abs(run.inputs))
    explained = _NOISE_BOUND * np.abs(run.K) @ noise_sd + _LEAST_DITHER * peaks
    is_beyond = np.abs(run.dither) > explained
    return bool(is_beyond[:-1].any())


def _figures_at(plants: Plants, K: Array) -> dict[str, Array]:
    """Return the `m` values of each figure in the design's test."""
    figures = plants.figures(K[None])
    return {name: values[0] for name, values in figures.items()}


class _Test:
    """A run beside the members' account of it. Its figures are plain, and no logarithms.

    Attributes:
        _predicted_if_clipped: As `_predicted`, by the members with the lowest limits on inputs.
        _kept: The number of steps between the rows that were kept.
        _steps: That of the whole log.
        _counted: The kept rows that were seen, and have a counterpart in the design's test.
        _is_design_run: It has no dither, and begins at one of the design's initial states.
        _is_design_test: The design has no other initial state besides.
    """

    def __init__(self, run: Run, fitted: Fitted) -> None:
        design = fitted.plants.design
        self._run = run
        self._plants = fitted.plants
        self._noise = fitted.noise
        self._design = design
        self._states = run.K.shape[1]
        self._starts = design.starts.shape[1]
        self._predicted = _figures_at(fitted.plants, run.K)
        self._predicted_if_clipped = _figures_at(fitted.tightest, run.K)

        self._horizon = design.horizon or math.inf
        self._kept = len(run.rows) - 1
        self._steps = self._kept + run.later_count("rows")
        self._counted = np.flatnonzero(run.is_seen[: design.horizon])
        if run.later:
            self._counted = self._counted[self._counted < self._kept]

        start = _design_start(design, run, fitted.noise.sensor)
        self._start = run.states[0] if start is None else start
        self._is_dithered = _is_dithered(run, fitted.noise.sensor)
        self._is_design_run = start is not None and not self._is_dithered
        self._is_design_test = self._is_design_run and self._starts == 1

    def cost(self) -> Reading:
        """Return the mean cost over the design's initial states."""
        costs = _stage_costs(self._design, self._run.filled)
        logged = costs[self._counted].sum()
        replayed_rows = self._sensed.path[self._counted]
        replayed = _stage_costs(self._design, replayed_rows).sum(axis=0)
        values = self._converted("cost", logged, replayed)
        if self._steps > len(self._counted):
            later_squares = self._run.later.get("squares", 0)
            later_cost = (later_squares * _weight(self._design)).sum()
            whole_cost = costs[:-1].sum() + later_cost
            values = self._with_all_rows("cost", values, whole_cost, self._whole.cost)
        least = logged / self._starts if self._is_design_run else 0.0
        return self._reading("cost", values, least, self._hidden_part())

    def peak_input(self) -> Reading:
        """Return the largest input."""
        inputs = self._run.inputs[self._counted]
        logged = np.abs(inputs).max(initial=0)
        replayed_inputs = self._sensed.path[self._counted, self._states :]
        replayed = np.abs(replayed_inputs).max(axis=(0, 1), initial=0)
        values = self._converted("peak_input", logged, replayed)
        if self._steps > len(self._counted):
            values = self._with_all_rows("peak_input", values, self._run.peak, self._whole.peak)
        least = logged if self._is_design_run else 0.0
        reading = self._reading("peak_input", values, least, self._hidden_part())
        return reading._replace(reached=self._run.peak)

    def decay(self) -> Reading:
        """Return the size of the state at the horizon, as a share of the first."""
        run = self._run
        known = np.flatnonzero(run.has_states[: int(self._horizon) + 1])
        row = int(known.max(initial=0))  # The last up to the horizon.
        sizes = np.linalg.norm(run.states, axis=1)
        unit = sizes.max() if self._is_dithered else np.linalg.norm(self._start)
        unit = max(unit, _TINY)
        quiet = self._replay(self._kept).path[:, : self._states]
        replayed = np.linalg.norm(quiet[row], axis=0)
        noise = self._noise_at_rest(quiet, row)

        least = 0.0
        # Under a dither, only what the members do not foresee tells of the decay.
        foreseen = np.median(quiet[row], axis=1) if self._is_dithered else 0
        if np.linalg.norm(run.states[row] - foreseen) > noise:
            logged = sizes[row]
            if self._is_design_run and row == self._horizon:
                least = float(logged / unit)
        else:
            # The last row is lost in noise. The mean of the rows before it still shows a miss.
            miss = self._mean_miss(quiet, known, noise)
            logged = np.minimum(replayed + miss, sizes[row] + noise)
        predicted = self._predicted["terminal_decay"]
        values = _converted_decay(predicted, logged / unit, replayed / unit)

        if self._steps > self._horizon or run.later:
            end = np.linalg.norm(run.later.get("end", run.states[-1]))
            excess = end - noise - np.quantile(self._whole.end, 0.9)
            if excess > np.median(self._whole.end):
                values = values + excess / unit
            first_half = sizes[: len(sizes) // 2]
            if not self._is_dithered and end - noise > first_half.max():
                least = max(least, float(end / unit))  # It diverges, if only after the horizon.

        if noise > unit / 2:
            why = "the log's noise is nearly as large as its first state"
        else:
            why = self._hidden_end(row)
        return self._reading("terminal_decay", values, least, why)

    def _mean_miss(self, quiet: Array, known: Array, noise: float) -> float:
        """Return how far the last quarter of the `known` rows is from the replays, beyond noise."""
        count = max(len(known) // 4, 1)
        rows = known[-count:]
        misses = self._run.states[rows] - np.median(quiet[rows], axis=2)
        size = np.linalg.norm(misses.mean(axis=0))
        return float(max(size - noise / np.sqrt(len(rows)), 0))

    def _hidden_end(self, last_row: int) -> str:
        """Say why the log does not show the state at the horizon, if it matters."""
        if self._steps < self._horizon:
            return self._early_end()
        gap = int(self._horizon) - last_row
        if not self._run.later and self._is_long(gap):
            return "the log has a long gap at the horizon"
        return ""

    def _noise_at_rest(self, quiet: Array, row: int) -> float:
        """Return the size that noise may give a state at rest. A loop passes some of it on."""
        sensor_sd = np.linalg.norm(self._noise.sensor)
        deviations = self._sensed.path[row, : self._states] - quiet[row]
        loop_sd = np.median(np.linalg.norm(deviations, axis=0))
        return float(_NOISE_BOUND * np.clip(loop_sd, sensor_sd, 3 * sensor_sd))

    def _converted(self, name: str, logged: float, replayed: Array) -> Array:
        """Return `m` values of an output in the design's test."""
        if self._is_design_test and len(self._counted) == self._horizon:
            return np.full(len(replayed), logged)
        return self._scaled(name, logged, replayed)

    def _scaled(self, name: str, logged: float, replayed: Array) -> Array:
        ratios = (logged + _TINY) / (replayed + _TINY)
        return self._predicted[name] * ratios

    def _with_all_rows(self, name: str, values: Array, logged: float, replayed: Array) -> Array:
        """Return `m` values, raised where the whole log exceeds what any member makes of it."""
        if self._horizon > self._kept and self._run.later:
            return self._scaled(name, logged, replayed)
        if logged <= replayed.max():
            return values
        typical = np.median(replayed) + _TINY
        return np.maximum(values, self._predicted[name] * logged / typical)

    def _reading(self, name: str, values: Array, least: float, why: str) -> Reading:
        """Return the reading of `m` converted values. `why` says what the log hides, if it does."""
        values = np.fmin(values, 1 / _TINY).clip(min=least)
        if self._run.has_flat_top or self._begins_out_of_range():
            # The members were fitted to the false values, so only the log's own sums count.
            return Reading(least, math.inf, why="a state stays at the end of its sensor's range")
        if why:
            return Reading(float(values.min()), math.inf, why=why)
        why = "the log's test is not the design's, and the members differ on how to convert it"
        most = values.max()
        if not self._is_design_test or self._steps < self._horizon:
            predicted = self._predicted[name]
            # That the members overrate another test does not show that they overrate this one.
            most = max(most, np.median(predicted))
            # Inputs may be clipped just past the largest that any log has.
            miss = np.median(values / (predicted + _TINY)).clip(1)
            most = max(most, miss * self._predicted_if_clipped[name].max())
        return Reading(float(np.median(values)), float(most), why=why)

    def _begins_out_of_range(self) -> bool:
        """Say whether a state first stands exactly still at its extreme, in a log that is noisy."""
        Z = self._run.states
        sizes = np.abs(Z).max(axis=0)
        is_still = (Z[:3] == Z[0]).all(axis=0)
        is_extreme = (np.abs(Z[0]) == sizes) & (Z[0] != 0)
        A = self._design.A[..., 0]
        B = self._design.B[..., 0]
        can_move = np.hstack([A - np.eye(self._states), B]).any(axis=1)
        is_stuck = is_still & is_extreme & can_move
        # A late or slow plant also keeps a state still at first, but only without noise.
        roundings = np.array([rounding_of(column) for column in Z.T])
        is_noisy = self._noise.sensor > np.maximum(roundings, _EXACT * sizes)
        return bool(is_stuck.any() and is_noisy.any())

    def _hidden_part(self) -> str:
        """Say which part of the trial the log does not show, if it matters."""
        gap = longest_stretch(~self._run.is_seen[: self._kept])
        gap = max(gap, self._run.later_count("gap"))
        is_sparse = len(self._counted) < min(self._kept, self._horizon) / 2
        if self._is_long(gap) or is_sparse:
            return f"the log has gaps of up to {gap} samples"
        return self._early_end() if self._steps < self._horizon else ""

    def _is_long(self, gap: int) -> bool:
        return gap > max(_SHORT_GAP, _LONG_GAP * min(self._steps, self._horizon))

    def _early_end(self) -> str:
        """Say so if, for some member, much of the cost comes after the log's end."""
        rows = self._design.horizon or self._steps + _ENDLESS
        so_far = self._replay(self._steps).cost
        total = self._replay(rows).cost
        if (so_far >= (1 - _MOST_HIDDEN) * total).all():
            return ""
        return f"the log ends after {self._steps} samples, before the state has died down"

    @cached_property
    def _dither(self) -> Array | None:
        """The dither of all rows. That of the later ones is taken to repeat, at its own size."""
        if not self._is_dithered:
            return None
        kept = self._run.dither
        if not self._run.later:
            return kept
        kept_rms = np.sqrt((kept**2).mean(axis=0))
        scale = self._run.later["dither"] / (kept_rms + _TINY)
        repeated = np.resize(kept, (self._steps - self._kept, kept.shape[1]))
        return np.vstack([kept[:-1], scale * repeated])

    @cached_property
    def _sensed(self) -> Replay:
        """The members' logs of the kept rows, with the sensors' noise."""
        return self._replay(self._kept, self._noise.of_sensors())

    @cached_property
    def _whole(self) -> Replay:
        """The members' figures over all rows, with all noise."""
        return self._replay(self._steps, self._noise)

    def _replay(self, rows: int, noise: Noise | None = None) -> Replay:
        return self._plants.replay(
            self._run.K, self._start, rows, self._kept + 1, self._dither, noise
        )


def _converted_decay(predicted: Array, logged: Array | float, replayed: Array) -> Array:
    """Carry the miss over as a difference or as a ratio, whichever gives more."""
    by_difference = predicted + logged - replayed
    ratio = (logged + _SMALL_DECAY) / (replayed + _SMALL_DECAY)
    by_ratio = (predicted + _SMALL_DECAY) * ratio - _SMALL_DECAY
    return np.maximum(by_difference, by_ratio)
