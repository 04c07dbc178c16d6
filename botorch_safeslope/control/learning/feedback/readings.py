"""What one run shows of the design's outputs.

Each output is first measured on the log. If the log's test is not the design's, each member runs
both tests, and the measured value is scaled as that member's is. So their miss carries over.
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
    from botorch_safeslope.control.learning.feedback.plants import Noise, Replay

_LEAST_DECAY = 1e-3  # The floor of `LQRObjective.log_terminal_decay`.
_TINY = 1e-200
_LONG_GAP = 0.1  # As a share of the rows that count. Up to three rows are never long.
_MOST_HIDDEN = 0.25  # The share of the cost that may lie beyond the end of a log.
_ENDLESS = 5_000  # The rows that stand for an infinite horizon, when a log's end is judged.
_SMALL_DECAY = 0.05  # The ratio of two decays below this means little.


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
    start = _own_start(design, run, run.roughness)
    if start is not None:
        costs = np.where(run.is_seen, _stage_costs(design, run.filled), 0)
        figures["cost"] = costs[: design.horizon].sum() / design.starts.shape[1]
        if design.horizon is not None and design.horizon < len(run.rows):
            end = np.linalg.norm(run.states[design.horizon]) - 3 * np.linalg.norm(run.roughness)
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
    return (rows * np.einsum("ab,tb...->ta...", _weight(design), rows)).sum(axis=1)


def _weight(design: Stack) -> Array:
    weight: Array = scipy.linalg.block_diag(design.Q[..., 0], design.R[..., 0])
    return weight


def _own_start(design: Stack, run: Run, noise_sd: Array) -> Array | None:
    """Return the design's initial state at which a run begins, to within its noise, if any."""
    first = run.rows[0, : len(noise_sd)]
    for start in design.starts[..., 0].T:
        tolerance = np.minimum(4 * noise_sd, 0.2 * np.abs(run.states).max(axis=0))
        tolerance = np.minimum(tolerance, 0.2 * np.linalg.norm(start))
        if (np.abs(first - start) <= tolerance + 1e-3 * np.abs(start)).all():
            return np.array(start)
    return None


class _Test:
    """A run beside the members' account of it. Its figures are plain, and no logarithms."""

    def __init__(self, run: Run, fitted: Fitted) -> None:
        self._run = run
        self._plants = fitted.plants
        self._noise = fitted.noise
        self._design = design = fitted.plants.design
        self._states = run.K.shape[1]
        self._stated = {name: it[0] for name, it in self._plants.figures(run.K[None]).items()}
        self._clipped = {name: it[0] for name, it in fitted.tightest.figures(run.K[None]).items()}
        self._horizon = design.horizon or math.inf
        self._kept = len(run.rows) - 1
        self._steps = self._kept + int(run.later.get("rows", [0])[0])
        # The rows that have a counterpart in the design's test, and that the log holds.
        self._counted = np.flatnonzero(run.is_seen[: design.horizon])
        if run.later:
            self._counted = self._counted[self._counted < self._kept]
        # Rounding, or noise that only the logged states have, is no dither.
        peaks = np.maximum.accumulate(np.abs(run.inputs))
        slight = 4 * np.abs(run.K) @ fitted.noise.sensor + 0.01 * peaks
        self._is_dithered = bool((np.abs(run.dither) > slight)[:-1].any())
        start = _own_start(design, run, fitted.noise.sensor)
        self._start = run.states[0] if start is None else start
        self._is_own = start is not None and not self._is_dithered
        self._is_same = self._is_own and design.starts.shape[1] == 1

    def cost(self) -> Reading:
        """Return the mean cost over the design's initial states."""
        costs = _stage_costs(self._design, self._run.filled)
        own = costs[self._counted].sum()
        replays = _stage_costs(self._design, self._sensed.path[self._counted]).sum(axis=0)
        values = self._converted("cost", own, replays)
        if self._steps > len(self._counted):
            later = (self._run.later.get("squares", 0) * _weight(self._design)).sum()
            values = self._with_all_rows("cost", values, costs[:-1].sum() + later, self._whole.cost)
        least = own / self._design.starts.shape[1] if self._is_own else 0.0
        return self._reading("cost", values, least, self._hidden_part())

    def peak_input(self) -> Reading:
        """Return the largest input."""
        own = np.abs(self._run.inputs[self._counted]).max(initial=0)
        inputs = self._sensed.path[self._counted, self._states :]
        values = self._converted("peak_input", own, np.abs(inputs).max(axis=(0, 1), initial=0))
        if self._steps > len(self._counted):
            values = self._with_all_rows("peak_input", values, self._run.peak, self._whole.peak)
        least = own if self._is_own else 0.0
        reading = self._reading("peak_input", values, least, self._hidden_part())
        return reading._replace(reached=self._run.peak)

    def decay(self) -> Reading:
        """Return the size of the state at the horizon, as a share of the first."""
        run = self._run
        is_known = np.isnan(run.rows[:, : self._states]).sum(axis=1) == 0
        known = np.flatnonzero(is_known[: int(self._horizon) + 1])
        row = int(known.max(initial=0))
        sizes = np.linalg.norm(run.states, axis=1)
        unit = sizes.max() if self._is_dithered else np.linalg.norm(self._start)
        unit = max(unit, _TINY)
        stated = self._stated["terminal_decay"]
        quiet = self._replay(self._kept).path[:, : self._states]
        replays = np.linalg.norm(quiet[row], axis=0)
        blur = self._blur(quiet, row)
        least = 0.0
        # Under a dither, only what the members do not foresee tells of the decay.
        foreseen = np.median(quiet[row], axis=1) if self._is_dithered else 0
        if np.linalg.norm(run.states[row] - foreseen) > blur:
            values = _converted_decay(stated, sizes[row] / unit, replays / unit)
            if self._is_own and row == self._horizon:
                least = float(sizes[row] / unit)
        else:
            # The last row is lost in noise. The mean of the rows before it still shows a miss.
            window = known[-max(len(known) // 4, 1) :]
            misses = (run.states[window] - np.median(quiet[window], axis=2)).mean(axis=0)
            miss = max(np.linalg.norm(misses) - blur / np.sqrt(len(window)), 0)
            own = np.minimum(replays + miss, sizes[row] + blur)
            values = _converted_decay(stated, own / unit, replays / unit)
        if self._steps > self._horizon or run.later:
            end = np.linalg.norm(run.later.get("end", run.states[-1]))
            excess = end - blur - np.quantile(self._whole.end, 0.9)
            if excess > np.median(self._whole.end):
                values = values + excess / unit
            if not self._is_dithered and end - blur > sizes[: len(sizes) // 2].max():
                least = max(least, float(end / unit))  # It diverges, if only after the horizon.
        why = ""
        if self._steps < self._horizon:
            why = self._early_end()
        elif not run.later and self._is_long(int(self._horizon) - row):
            why = "the log has a long gap at the horizon"
        if blur > unit / 2:
            why = "the log's noise is nearly as large as its first state"
        return self._reading("terminal_decay", values, least, why)

    def _blur(self, quiet: Array, row: int) -> float:
        """Return the size that noise may give a state at rest. A loop passes some of it on."""
        sensor = np.linalg.norm(self._noise.sensor)
        jitter = np.linalg.norm(self._sensed.path[row, : self._states] - quiet[row], axis=0)
        return float(4 * np.clip(np.median(jitter), sensor, 3 * sensor))

    def _converted(self, name: str, own: float, replays: Array) -> Array:
        """Return `m` values of an output, from its `own` on the log and the members' there."""
        if self._is_same and len(self._counted) == self._horizon:
            return np.full(len(replays), own)
        return self._stated[name] * ((own + _TINY) / (replays + _TINY))

    def _with_all_rows(self, name: str, values: Array, own: float, replays: Array) -> Array:
        """Return `m` values, raised where the whole log exceeds what any member makes of it."""
        if self._horizon > self._kept and self._run.later:
            return self._stated[name] * ((own + _TINY) / (replays + _TINY))
        if own <= replays.max():
            return values
        return np.maximum(values, self._stated[name] * own / (np.median(replays) + _TINY))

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
        if not self._is_same or self._steps < self._horizon:
            # That the members overrate another test does not show that they overrate this one.
            most = max(most, np.median(self._stated[name]))
            # Inputs may be clipped just past the largest that any log has.
            miss = np.median(values / (self._stated[name] + _TINY)).clip(1)
            most = max(most, miss * self._clipped[name].max())
        return Reading(float(np.median(values)), float(most), why=why)

    def _begins_out_of_range(self) -> bool:
        """Say whether a state first stands exactly still at its extreme, in a log that is noisy."""
        Z = self._run.states
        is_flat = (Z[:3] == Z[0]).all(axis=0) & (np.abs(Z[0]) == np.abs(Z).max(axis=0))
        drift = np.hstack([self._design.A[..., 0] - np.eye(self._states), self._design.B[..., 0]])
        is_flat &= (Z[0] != 0) & drift.any(axis=1)
        # A late or slow plant also keeps a state still at first, but only without noise.
        roundings = np.array([rounding_of(it) for it in Z.T])
        is_noisy = self._noise.sensor > np.maximum(roundings, 1e-3 * np.abs(Z).max(axis=0))
        return bool(is_flat.any() and is_noisy.any())

    def _hidden_part(self) -> str:
        """Say which part of the trial the log does not show, if it matters."""
        gap = longest_stretch(~self._run.is_seen[: self._kept])
        gap = max(gap, int(self._run.later.get("gap", [0])[0]))
        if self._is_long(gap) or len(self._counted) < min(self._kept, self._horizon) / 2:
            return f"the log has gaps of up to {gap} samples"
        return self._early_end() if self._steps < self._horizon else ""

    def _is_long(self, gap: int) -> bool:
        return gap > max(3, _LONG_GAP * min(self._steps, self._horizon))

    def _early_end(self) -> str:
        """Say so if, for some member, much of the cost comes after the log's end."""
        rows = self._design.horizon or self._steps + _ENDLESS
        so_far = self._replay(self._steps).cost
        if (so_far >= (1 - _MOST_HIDDEN) * self._replay(rows).cost).all():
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
        scale = self._run.later["dither"] / (np.sqrt((kept**2).mean(axis=0)) + _TINY)
        later = scale * np.resize(kept, (self._steps - self._kept, kept.shape[1]))
        return np.vstack([kept[:-1], later])

    @cached_property
    def _sensed(self) -> Replay:
        """The members' logs of the kept rows, with the sensors' noise."""
        return self._replay(self._kept, self._noise._replace(process=0 * self._noise.process))

    @cached_property
    def _whole(self) -> Replay:
        """The members' figures over all rows, with all noise."""
        return self._replay(self._steps, self._noise)

    def _replay(self, rows: int, noise: Noise | None = None) -> Replay:
        return self._plants.replay(
            self._run.K, self._start, rows, self._kept + 1, self._dither, noise
        )


def _converted_decay(stated: Array, own: Array | float, replays: Array) -> Array:
    """Carry the miss over as a difference or as a ratio, whichever gives more."""
    ratio = (own + _SMALL_DECAY) / (replays + _SMALL_DECAY)
    by_ratio = (stated + _SMALL_DECAY) * ratio - _SMALL_DECAY
    return np.maximum(stated + own - replays, by_ratio)
