"""Which candidates may be tried in one context, and the score of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.simulation.archive import Archive, keys_of
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.model import Forecast, RigModel

_LEAST_MOVE = 0.003
_CRAMPED = 0.15
_LEAST_ROOM = 0.2
_CENTRES = 4
_GOALS = 4
_OLD_POINTS = 100


@dataclass(frozen=True)
class CandidateChecks:
    """Why each of a forecast's `n` candidates may be tried, or not.

    Attributes:
        permitted: The user's ranges and rule allow it.
        blamed: The number of the trial that rules it out, or 0.
        stride: Its distance from a safe point.
        near: That is short enough.
        cliff: A member that fits the readings is unsafe there.
        reserved: It keeps the margin that is asked for after an alarm.
    """

    forecast: Forecast
    permitted: Array
    blamed: Array
    stride: Array
    near: Array
    cliff: Array
    reserved: Array

    @cached_property
    def certified(self) -> Array:
        """`n` bools."""
        sound = self.forecast.certificate.certified & ~self.cliff & self.near
        return sound & self.permitted & (self.blamed == 0) & self.reserved


class ContextView:
    """The model, seen in one context.

    Args:
        reserve: As in `Evidence`.
        allows: Says which of `n x d` positions the user's rule allows.

    Attributes:
        starts: The positions of the starts that hold in this context, and that no trial refutes.
    """

    def __init__(
        self,
        model: RigModel,
        policy: Policy,
        context: Point,
        reserve: float,
        allows: Callable[[Array], Array],
    ) -> None:
        self.model, self.context, self.reserve, self._policy = model, context, reserve, policy
        self.allows, space, trial_table = allows, model.problem.space, model.trial_table
        self.stride = policy.blind_stride if model.is_blind else policy.stride
        self.space, starts = space, model.problem.starts
        here = [context | x for x in starts if all(x.get(k, v) == v for k, v in context.items())]
        positions = space.positions(here)
        kept = trial_table.blamed(positions) == 0
        self.start_points = [x for x, is_kept in zip(here, kept, strict=True) if is_kept]
        self.starts = positions[kept]
        self._context = space.positions([starts[0] | context])[0, space.is_context]
        self._anchors = np.concatenate([self.starts, trial_table.safe_observed])
        if not len(self._anchors):
            raise NoSafePointError(_nothing_is_safe(trial_table.blamed(positions)))

    def placed(self, positions: Array) -> Array:
        """Return the nearest positions that may be asked in this context."""
        placed = self.space.snapped(positions)
        placed[:, self.space.is_context] = self._context
        return placed

    def take_focus(self) -> None:
        """Have the interpolation be most exact where the newest trials lie in this context."""
        if self.model.table is not None:
            self.model.table.refresh(self.placed(self._anchors[-_CENTRES:]).mean(axis=0))

    def simulated_here(self, archive: Archive) -> Array:
        """Return the positions nearest to the best one that can be asked, and where members ran."""
        positions = np.array([position for position, _ in archive.members.values()])
        pairs = zip(keys_of(positions), keys_of(self.placed(positions)), strict=True)
        positions = positions[[first == second for first, second in pairs]]
        gaps = self.distances(positions, self.known.forecast.positions[self.best])
        return positions[np.argsort(gaps, kind="stable")[:_OLD_POINTS]]

    def is_start(self, positions: Array) -> Array:
        """Say which of `n x d` positions the user vouched for."""
        known = set(keys_of(self.starts))
        return np.array([key in known for key in keys_of(positions)], dtype=bool)

    @cached_property
    def known(self) -> CandidateChecks:
        """The starts, and the points measured safe, as they can be asked in this context."""
        moved = self.placed(self.model.trial_table.safe_observed)
        # Leave a measured point unrounded, so that it still matches its observation.
        told, space = self.model.trial_table.safe_observed, self.space
        keeps = (space.gaps(told) == 0) & space.is_free & (told >= 0) & (told <= 1)
        positions = np.concatenate([self.starts, np.where(keeps, told, moved)])
        return self.judge(distinct(positions), self._policy.doubt)

    @cached_property
    def is_reliable(self) -> Array:
        """Which of the known points can be relied on: certified, or safe by word or reading."""
        known = self.known
        positions, risk = known.forecast.positions, known.forecast.certificate.risk
        measured = self.model.trial_table.is_safe_observed(positions) & (
            risk <= self._policy.measured_risk
        )
        trusted = (measured | self.is_start(positions)) & known.permitted & (known.blamed == 0)
        return known.certified | trusted

    @cached_property
    def fallback(self) -> int:
        """The row of the known point to fall back on: the safe one with most margin."""
        known = self.known
        positions, rows = known.forecast.positions, known.permitted & (known.blamed == 0)
        rows &= self.model.trial_table.is_safe_observed(positions) | self.is_start(positions)
        if not rows.any():
            where = f" in this context, {describe_point(self.context)}" if self.context else ""
            raise NoSafePointError(
                f"No point within the ranges is known to be safe{where}. Give a start that "
                + ("is, or move there in small steps." if self.context else "is, or widen them.")
            )
        rows = rows & self.is_reliable if (rows & self.is_reliable).any() else rows
        sd = np.max([known.forecast.outputs[name].sd for name, _ in self.model.sides], axis=0)
        return int(np.where(rows, known.forecast.margin - sd, -np.inf).argmax())

    @cached_property
    def best(self) -> int:
        """The row of the known point to recommend."""
        forecast = self.known.forecast
        cost = forecast.cost + self._policy.pessimism * forecast.cost_sd
        rows = self.is_reliable & (self.known.reserved | self.is_start(forecast.positions))
        # The user's word for a start that reads past a limit counts only if nothing else does.
        sound = rows & (
            self.known.certified | ~self.model.trial_table.is_unproven(forecast.positions)
        )
        rows = sound if sound.any() else rows
        return int(np.where(rows, cost, np.inf).argmin()) if rows.any() else self.fallback

    @cached_property
    def room(self) -> float:
        """The factor on moves. It is below 1 while every known point lies close to a limit."""
        return float(np.clip(self.known.forecast.margin.max() / _CRAMPED, _LEAST_ROOM, 1)) ** 2

    def judge(self, positions: Array, doubt: float) -> CandidateChecks:
        """Return the verdicts at `n x d` positions. `doubt` is as for `RigModel.predict`."""
        model, trial_table = self.model, self.model.trial_table
        forecast = model.judge(positions, doubt)
        stride = trial_table.strides(positions, self._anchors, blind=model.is_blind)
        reserved = np.ones(len(positions), dtype=bool)
        if self.reserve and len(trial_table.safe_observed):
            reserved = forecast.margin >= self.reserve * model.at_safe_observed.margin.max()
        # Without a simulator, the certificate itself limits the step.
        near = stride <= self.stride + 1e-9 if model.simulated else np.isfinite(stride)
        blamed, cliff = trial_table.blamed(positions), model.has_cliff(forecast)
        return CandidateChecks(
            forecast, self.allows(positions), blamed, stride, near, cliff, reserved
        )

    def scatter(self, centres: Array, count: int, reach: float, rng: np.random.Generator) -> Array:
        """Return up to `count` distinct positions, each at most `reach` from one of `centres`."""
        space = self.space
        positions = centres[rng.integers(len(centres), size=count)]
        # Half of the moves leave most parameters alone, which follows an edge or a single cause.
        shares = np.where(rng.random((count, 1)) < 0.5, 1.0, 0.4)
        moves = rng.standard_normal(positions.shape) * (rng.random(positions.shape) < shares)
        moves *= space.is_free
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1e-12)
        lengths = reach * (self.room * _LEAST_MOVE / reach) ** (rng.random((count, 1)) ** 2)
        positions = positions + moves * np.maximum(lengths, space.gaps(positions))
        if not self.model.is_blind:
            for i, kind in enumerate(space.parameters.values()):
                if space.is_choice[i]:
                    rows = rng.random(count) < 0.25
                    positions[rows, i] = rng.integers(len(kind.describe()), size=rows.sum())
        return distinct(self.placed(positions))

    def around_the_best(self, count: int, reach: float, rng: np.random.Generator) -> Array:
        """Return candidates: most beside the best known points, the rest beside any."""
        forecast = self.known.forecast
        ranked = np.argsort(np.where(self.is_reliable, forecast.cost, np.inf), kind="stable")
        rows = [self.best] * _CENTRES + ranked[:_CENTRES].tolist()
        rows += rng.integers(len(ranked), size=_CENTRES // 2).tolist()
        rows += list(range(len(ranked)))[-_CENTRES:]  # The newest, which may be on their way.
        return self.scatter(forecast.positions[rows], count, reach, rng)

    def anywhere(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube of positions."""
        cells = rng.permuted(np.tile(np.arange(count), (len(self.space.inputs), 1)), axis=1).T
        positions = (cells + rng.random(cells.shape)) / max(count, 1)
        for i, kind in enumerate(self.space.parameters.values()):
            if self.space.is_choice[i]:
                positions[:, i] = cells[:, i] % len(kind.describe())
        return distinct(self.placed(positions))

    def distances(self, positions: Array, goal: Array) -> Array:
        """Return the `n` distances from positions to one more."""
        return cdist(self.space.embedded(positions), self.space.embedded(goal[None]))[:, 0]

    def frontier(self, forecast: Forecast) -> Array:
        """Return how far each candidate leads on over a plateau, in strides.

        That is its distance beyond all trials along an axis. It counts for more where more of the
        range lies ahead, and for less where the objective is worse than the best.
        """
        positions = forecast.positions
        tried = np.concatenate([self._anchors, self.model.trial_table.positions])
        low, high = tried.min(axis=0), tried.max(axis=0)
        beyond = 2 * np.maximum((positions - high) * (1 - high), (low - positions) * low)
        strides = (beyond * self.space.is_free).max(axis=1).clip(0) / self._policy.stride
        loss = np.maximum(forecast.cost - self.known.forecast.cost[self.best], 0)
        return strides * np.exp(-loss / self._policy.wander_loss)

    def towards(self, goal: Array, count: int, rng: np.random.Generator) -> Array:
        """Return candidates on and around the way to a goal, from the nearest safe points."""
        known = self.known.forecast.positions
        gaps = np.where(self.is_reliable, self.distances(known, goal), np.inf)
        ends = known[rng.choice(np.argsort(gaps, kind="stable")[:2], count)]
        # Some axes go ahead of the others, since a few may hold all the risk.
        moves = (goal - ends) * rng.random(ends.shape) ** rng.integers(0, 3, (count, 1))
        longest = np.abs(moves * self.space.is_free).max(axis=1, keepdims=True)
        lengths = self._policy.stride * np.minimum(1.3 * rng.random((count, 1)), 1)
        positions = ends + moves * np.minimum(lengths / np.maximum(longest, 1e-12), 1)
        return distinct(self.placed(np.where(self.space.is_choice, goal, positions)))

    def between(self, count: int, rng: np.random.Generator) -> Array:
        """Return positions between pairs of known points, mostly of the better ones."""
        forecast = self.known.forecast
        ranked = np.argsort(forecast.cost, kind="stable")
        ends = forecast.positions[ranked[(len(ranked) * rng.random((2, count)) ** 2).astype(int)]]
        shares = rng.random((count, 1)) * self.space.is_free
        return distinct(self.placed(ends[0] + shares * (ends[1] - ends[0])))

    def improvement(self, forecast: Forecast) -> Array:
        """Return the expected improvements on the best known point, in warped units."""
        lead = self.known.forecast.cost[self.best] - forecast.cost
        sd = np.maximum(forecast.cost_sd, 1e-12)
        return lead * ndtr(lead / sd) + sd * np.exp(-0.5 * (lead / sd) ** 2) / np.sqrt(2 * np.pi)

    def variance_reduction(self, trials: Forecast, goals: CandidateChecks, rows: Array) -> Array:
        """Return `n x g`: the share of the doubt that blocks each goal which each trial removes."""
        shares = np.zeros((len(trials.positions), len(rows)))
        tightest = goals.forecast.certificate.tightest[rows]
        for side in np.unique(tightest).tolist():
            name, sign = self.model.sides[side]
            here, there, part = trials.outputs[name], goals.forecast.outputs[name], -(sign < 0)
            chosen = rows[tightest == side]
            mixture = self.model.outputs[name].mixtures[part]
            cross = mixture.covariance(here.features[part], there.features[part].take(chosen))
            variances = np.outer(here.sd**2 + here.noise() ** 2, there.sd[chosen] ** 2)
            shares[:, tightest == side] = np.minimum(cross**2 / variances, 1)
        return shares

    def acquisition_value(self, checks: CandidateChecks, goals: CandidateChecks) -> Array:
        """Return what a trial at each candidate may gain, itself or by opening the way to a goal.

        The goals are the most hopeful of `goals` that are not certified.
        """
        forecast, objective = checks.forecast, next(iter(checks.forecast.outputs.values()))
        noise = objective.noise()
        news = 1 - noise / np.hypot(noise, objective.sd)
        lead = np.maximum(self.known.forecast.cost[self.best] - forecast.cost, 0)
        score = lead + news * (self.improvement(forecast) - lead)
        hope = self.improvement(goals.forecast) * (1 - goals.forecast.certificate.risk)
        hope *= goals.permitted & (goals.blamed == 0) & goals.reserved & ~goals.certified
        rows = np.argsort(-hope, kind="stable")[:_GOALS]
        opened = (self.variance_reduction(forecast, goals, rows) * hope[rows]).max(axis=1)
        loss = np.maximum(forecast.cost - self.known.forecast.cost[self.best], 0)
        opened *= np.exp(-loss / self._policy.curious_loss)
        return score + self._policy.curiosity * opened + 1e-12


def distinct(positions: Array) -> Array:
    """Return `n x d` positions without repeats, in their order."""
    rows: dict[bytes, int] = {}
    for row, key in enumerate(keys_of(positions)):
        rows.setdefault(key, row)
    return positions[list(rows.values())]


def _nothing_is_safe(blamed: Array) -> str:
    cause = f"trial {blamed[0]} ruled the start out" if len(blamed) else "no start holds here"
    return (
        f"No point is safe: {cause}, and no other was measured safe. If a trial was mistyped, undo "
        "it. Otherwise check the limits and their sign, or give another start."
    )
