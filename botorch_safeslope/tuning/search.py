"""The search on a grid, as the engine sees it: the next trial, the best point, and the gain."""

from __future__ import annotations

import math
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.models.gridded.process import COST, UNSAFE_SDS
from botorch_safeslope.models.gridded.simulator_process import warn_if_ensemble_is_idle
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.facts import Assessment, Trial
from botorch_safeslope.study.safe_map import encode_safe_map
from botorch_safeslope.study.search import SearchReport
from botorch_safeslope.tuning.journal import simulator_digests
from botorch_safeslope.tuning.loop import GridTrials, SideModel, Step
from botorch_safeslope.tuning.results import assess
from botorch_safeslope.tuning.setup import GridSetup, Index

_MOST_SEEDS_NAMED = 5
# Undoing more trials than this starts again from the first.
_KEPT_STATES = 16
_SECONDS_BEFORE_A_BAR = 2.0

_HOPE_SDS = 2.0  # A point may be better than predicted by this much.
_TOLERANCE_SDS = 2.5  # A gain counts if it is above this much noise,
_TOLERANCE_SHARE = 1e-3  # and above this share of the saving so far.
_ROBUST_SHARE = 0.95  # After an alarm, a margin must hold for this share of the members.
_SHORT_STEP = 0.04  # And a step is at most this share of an axis.
_TIE = 1e-7  # Scores this close, in scales, tie: rounding must decide nothing.
_LONGEST_DESCENT = 10


class GridSearch:
    """Implements `study.search.Search`. A copy keeps only the setup, and works the rest out again.

    Args:
        digests: Note what the simulators give at each trial, so that a journal can check them.
    """

    def __init__(self, setup: GridSetup, *, digests: bool = False) -> None:
        self.setup, self._digests = setup, digests
        for simulation in setup.simulations.values():
            simulation.check_for_noise(setup.grid.names, setup.seed_points[0])
            warn_if_ensemble_is_idle(simulation, setup.grid, setup.seed_points)
        # The newest states, each with the trials that led to it.
        self._states: deque[tuple[tuple[Trial, ...], SafeState]] = deque(maxlen=_KEPT_STATES)
        self._latest: tuple[tuple[Trial, ...], Step] | None = None
        self._surveyed: tuple[Evidence, Index | None, SearchReport] | None = None
        # Let the acquisition refuse its options now, not after the seeds have been measured.
        model, state = self.step(Evidence()).cost.gp, replace(setup.start, threshold=0.0)
        with suppress(NoSafePointError):
            setup.acquisition(model, state, allowed=lambda X: np.zeros(len(X), dtype=bool))

    @property
    def calls(self) -> int:
        """The sum of `SimulatorPrior.calls` over the cost and the limits."""
        return sum(simulation.calls for simulation in set(self.setup.simulations.values()))

    def allow(self, spent: int, is_first: bool) -> None:
        """Do nothing: the acquisition's `budget` limits the calls."""

    def changed_simulator(self) -> None:
        """Return nothing: a tuner compares its simulators when it resumes."""

    def step(self, evidence: Evidence) -> Step:
        """Return the loop's step after the evidence. Each trial takes one, as in the plugin."""
        trials = evidence.trials
        if self._latest is None or self._latest[0] != trials:
            self._latest = trials, self._run(trials, evidence.skipped)
        return self._latest[1]

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment:
        """Return what is expected at a grid point."""
        return assess(self.step(evidence), self.setup.index_of(x))

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        """Return the next point. A grid has no contexts and no batches."""
        ask, _ = self._survey(evidence)
        assert ask is not None
        return [assess(self.step(evidence), ask)]

    def survey(self, evidence: Evidence) -> SearchReport:
        """Return the recommendation, and what may still be gained."""
        (_, report), step = self._survey(evidence), self.step(evidence)
        indices = step.lattice.indices(step.safe_keys)
        details: dict[str, Any] = {
            "safe": len(indices),
            "safe_map": encode_safe_map(step.lattice.shape, indices),
        }
        if self._digests and evidence.trials:
            point = step.lattice.read(evidence.trials[-1].x, "x")
            details["simulators"] = simulator_digests(self.setup, point)
        return replace(report, details=details)

    def state(self, evidence: Evidence) -> SafeState:
        """Return the safe set in the user's sign, or raise `NoSafePointError` if it is empty."""
        step = self.step(evidence)
        if len(step.safe_keys):
            return replace(self.setup.start, step=step.state.step, safe_keys=step.safe_keys)
        reasons = []
        for seed in self.setup.seeds[:_MOST_SEEDS_NAMED]:
            trial, name = step.record.banned.get(seed), step.lattice.describe(np.array(seed))
            fate = f"failed or was measured unsafe in trial {trial}"
            reasons.append(f"the seed {name} {fate if trial else 'is ruled out by the data'}")
        raise NoSafePointError(
            f"No point is safe: {'; '.join(reasons)}. If a trial was mistyped, undo it. "
            "Otherwise check the bounds and their sign, or start again with other seeds."
        )

    def __getstate__(self) -> dict[str, Any]:
        fresh = {"_digests": False, "_latest": None, "_surveyed": None}
        return vars(self) | fresh | {"_states": deque(maxlen=_KEPT_STATES)}

    def _run(self, trials: tuple[Trial, ...], skipped: int) -> Step:
        """Take the steps from the newest state that still holds."""
        setup, states, record = self.setup, self._states, GridTrials(self.setup)
        while states and states[-1][0] != trials[:-1][: len(states[-1][0])]:
            states.pop()
        threshold = setup.start.threshold and setup.problem.sign * setup.start.threshold
        # The status reports a stall, so the acquisition does not.
        start = replace(setup.start, threshold=threshold, maximize=False, idle=None)
        done, state = states[-1] if states else ((), start)
        is_replay, step = len(trials) > len(done) + 1 or self._latest is None, None
        bar = partial(tqdm, desc="Catching up", delay=_SECONDS_BEFORE_A_BAR, leave=False)
        with warnings.catch_warnings(
            action="ignore" if is_replay else None, category=SafetyWarning
        ):
            for number, trial in enumerate(bar(trials) if is_replay else trials, 1):
                record.add(trial, number + skipped)
                if number > len(done):
                    step = Step(setup, record, state)
                    state = step.state
                    states.append((trials[:number], state))
        return step or Step(setup, record, state)

    def _survey(self, evidence: Evidence) -> tuple[Index | None, SearchReport]:
        self.state(evidence)
        if self._surveyed is None or self._surveyed[0] != evidence:
            self._surveyed = evidence, *_look_ahead(self.step(evidence), evidence)
        return self._surveyed[1:]


def _look_ahead(step: Step, evidence: Evidence) -> tuple[Index | None, SearchReport]:
    """Return the next point, and the report.

    That is the acquisition's pick. If it has nothing to gain, the search heads for a better point.
    """
    record, cost, acquisition = step.record, step.cost, step.acquisition
    seeds = [s for s in step.setup.seeds if s in record.tried and s not in record.banned]
    start = _best_reading_safe(step, np.array(seeds)) if seeds else None
    at_start = None if start is None else assess(step, start, to_judge=False)
    if acquisition is None:
        return None, SearchReport(at_start, at_start)
    certified = acquisition.certified
    usable = _keeping_margin(step, acquisition, evidence)
    indices, mean = certified.indices[usable], certified.mean[usable]
    sd = cost.downward_sd(indices)
    scores = _HOPE_SDS * sd - mean
    has_own_score = type(acquisition).forward is not SafeAcquisition.forward
    if not step.setup.aims_at_the_optimum or has_own_score:
        scores = _scores(acquisition)[usable]
    pick = _first_best(step, scores)
    best = _best_reading_safe(step, indices)
    centre = indices[pick] if best is None else np.array(best)
    level = cost.at(centre[None])[0][0]
    saving = 0.0 if start is None else max(cost.at(np.array([start]))[0][0] - level, 0.0)
    tolerance = max(
        _TOLERANCE_SDS * math.sqrt(cost.prior.noise_variance), _TOLERANCE_SHARE * saving
    )
    is_new = np.array([tuple(row) not in record.tried for row in indices.tolist()])
    hope = np.full(len(mean), _HOPE_SDS)
    if cost.ensemble is None or not cost.ensemble.has_ensemble:
        # Such a model can have a slope wrong, so the best point's neighbours are tried.
        hope[is_new & (np.abs(indices - centre).sum(axis=1) == 1)] = certified.multiplier
    elif _is_tested(step):
        # A prior is made wide for safety's sake. Taken at its word, it sees a gain everywhere.
        # So the sd shrinks to what the last predictions have needed.
        hope *= min(max(map(abs, record.errors[COST][-step.lattice.dim - 2 :])), 1.0)
    hoped = level - mean + hope * sd
    gain = float(hoped.max(initial=0))

    goal, further = _descend(step, centre)
    if step.setup.aims_at_the_optimum and hoped[pick] <= tolerance:
        gaps = np.linalg.norm((indices - goal) / np.array(step.lattice.shape), axis=1)
        if gain > tolerance:
            pick = _first_best(step, hoped)
        elif further > tolerance:
            pick = int(np.round(gaps, 12).argmin())
        elif not _is_tested(step) and is_new.any():
            pick = _first_best(step, np.where(is_new, scores, -np.inf))
    ask = tuple(indices[pick].tolist())
    if is_new[pick] and not (step.setup.aims_at_the_optimum and _is_tested(step)):
        # An untested model, or a rule that explores on all sides, may yet find anything.
        gain = gain if gain > tolerance else math.inf
    only_seeds = bool(np.isin(step.safe_keys, step.setup.start.seed_keys).all())
    blocked = _blocked_neighbour(step, centre, goal if further > tolerance else None)
    is_premature = not _is_tested(step) and max(gain, further) <= tolerance
    if (only_seeds or is_premature) and blocked is not None:
        further = math.inf  # So few points say nothing of what lies beyond them.
    # Repeats may open the way by averaging the noise, but not for ever.
    is_moving = is_new[pick] or record.repeats < step.setup.policy.patience
    obstacle = "" if blocked is None else _obstacle(step, centre, blocked)
    if evidence.reserve and not evidence.drifting:  # The reserve is about to lapse.
        gain = math.inf
    at_best = None if best is None else assess(step, best, to_judge=False)
    return ask, SearchReport(
        at_best, at_start, gain, further, tolerance, saving, False, bool(is_moving), obstacle
    )


def _scores(acquisition: SafeAcquisition) -> Array:
    with torch.no_grad():
        scores = acquisition(acquisition.state.safe_points[:, None]).numpy()
    if np.isnan(scores).any():
        raise ValueError("acquisition gave NaN at a safe point.")
    return scores


def _first_best(step: Step, scores: Array) -> int:
    return int(np.argmax(scores >= scores.max() - _TIE * step.cost.prior.scale))


def _best_reading_safe(step: Step, indices: Array) -> Index | None:
    """Return the point with the best pessimistic cost, unless its mean readings are unsafe."""
    mean, sd = step.cost.at(indices)
    sds = _HOPE_SDS  # As in `SafeAcquisition.recommendation`.
    if step.acquisition is not None and step.cost.ensemble is None:
        sds = step.acquisition.certified.multiplier
    upper = mean + sds * sd
    while np.isfinite(upper).any():
        row = _first_best(step, -upper)
        if step.record.margin(index := tuple(indices[row].tolist())) >= 0:
            return index
        upper[row] = np.inf
    return None


def _keeping_margin(step: Step, acquisition: SafeAcquisition, evidence: Evidence) -> Array:
    """Say which safe points keep the evidence's share of the largest margin of a safe trial."""
    certified, slacks = acquisition.certified, []
    if not evidence.reserve:
        return np.ones(len(certified.indices), dtype=bool)
    for guard, margin in zip(step.guards, certified.margins, strict=True):
        # The readings that raised the alarm discredit the members' weights, so all count here.
        if guard.ensemble is not None:
            values = guard.ensemble.members(step.lattice.coordinates(certified.indices))
            margin = np.minimum(margin, guard.side.limit - np.quantile(values, _ROBUST_SHARE, 1))
        slacks.append(margin / guard.prior.scale)
    slack = np.round(np.min(slacks, axis=0), 7)
    measured = np.isin(step.safe_keys, step.keys(step.record.trusted))
    if evidence.drifting:  # Old margins are stale, and the user's word for a seed is not.
        measured = np.isin(step.safe_keys, step.setup.start.seed_keys)
    safest = np.where(measured | ~measured.any(), slack, -np.inf).argmax()
    if evidence.reserve >= 1 or slack[safest] <= 0:
        return np.arange(len(slack)) == safest
    # The alarm discredits the older trials too, so the search sets out again in short steps.
    reach = np.maximum(np.round(_SHORT_STEP * (np.array(step.lattice.shape) - 1)), 1) + 0.5
    anchors = KDTree(np.array([certified.indices[safest], *step.record.since_alarm]) / reach)
    is_near = anchors.query(certified.indices / reach, p=np.inf)[0] < 1
    return is_near & (slack >= evidence.reserve * slack[safest])


def _is_tested(step: Step) -> bool:
    return len(step.record.errors[COST]) >= step.lattice.dim + 2


def _descend(step: Step, start: Array) -> tuple[Array, float]:
    """Follow the predicted cost down lines that are predicted safe. Return the end and the fall."""
    lattice = step.lattice
    lengths = 2 ** np.arange(max(max(lattice.shape) - 1, 1).bit_length())
    first = level = step.cost.at(start[None])[0][0]
    tie = _TIE * step.cost.prior.scale
    for leg in range(_LONGEST_DESCENT):
        moves = lattice.axis_moves()
        if leg:  # Every point costs simulations, so only the first line may cross a hill.
            moves = moves[step.cost.at(lattice.moved(start, moves))[0] <= level + tie]
        rays = lattice.moved(start, moves[:, None] * lengths[:, None])
        indices = rays.reshape(-1, lattice.dim)
        is_open = ~step.record.is_explained(indices)
        for guard in step.guards:
            is_open &= guard.at(indices)[0] <= guard.side.limit
        is_open = np.logical_and.accumulate(is_open.reshape(rays.shape[:2]), axis=1).ravel()
        costs = np.where(is_open, step.cost.at(indices)[0], np.inf)
        if costs.min(initial=np.inf) >= level - tie:
            break
        start, level = indices[_first_best(step, -costs)], costs.min()
    return start, float(first - level)


def _blocked_neighbour(step: Step, best: Array, goal: Array | None) -> Array | None:
    """Return the goal if it is uncertified, or else the best uncertified neighbour of `best`."""
    around = step.lattice.moved(best, step.lattice.axis_moves())
    around = around[~step.is_safe(around)]
    if goal is not None and not step.is_safe(goal[None])[0]:
        return goal
    return around[_first_best(step, -step.cost.at(around)[0])] if len(around) else None


def _obstacle(step: Step, best: Array, blocked: Array) -> str:
    """Say what keeps the search at `best` from the point `blocked`, and what would help."""
    here, record = step.lattice.describe(best), step.record
    if not (record.allows(blocked[None]) | record.is_explained(blocked[None]))[0]:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind the "
            f"failure of trial {record.nearest_suspect(blocked)}. Use the recommended "
            "settings or, if the parameters did not cause the failure, undo back to it."
        )

    def spare_sds(guard: SideModel) -> float:
        (mean,), (sd,) = guard.at(blocked[None])
        return (guard.side.limit - mean) / max(sd, 1e-300)

    guard, sitting = min(step.guards, key=spare_sds), ""
    for other in step.guards:
        if values := step.record.told[other.name].get(tuple(best.tolist())):
            margin = other.side.limit - other.side.sign * np.mean(values)
            if abs(margin) <= UNSAFE_SDS * other.side.noise_sd / math.sqrt(len(values)):
                guard = other
                sitting = (
                    " The readings sit on that bound. If the quantity cannot pass it at all, as "
                    "an overshoot cannot fall below 0, leave the bound out."
                )
    kind = "threshold" if guard.name == COST else "limit"
    return (
        f"No better neighbour of {here} can be certified against the {kind} "
        f"{step.setup.problem.limit_text(guard.name, guard.side.sign)}.{sitting} Give a seed with "
        f"more margin, a finer grid, or a tighter prior or less noise for {guard.name}, or relax "
        "the bound if the rig allows it."
    )
