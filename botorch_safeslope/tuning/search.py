"""The search on a grid, as the engine sees it."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.models.gridded.simulator_process import warn_if_ensemble_is_idle
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.facts import Assessment, Trial
from botorch_safeslope.study.safe_map import encode_safe_map
from botorch_safeslope.study.search import SearchReport
from botorch_safeslope.tuning.assessing import assess
from botorch_safeslope.tuning.digests import simulator_digests
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.loop import GridTrials, Step
from botorch_safeslope.tuning.setup import GridSetup
from botorch_safeslope.tuning.survey import survey

_MOST_SEEDS_NAMED = 5
# Undoing more trials than this starts again from the first.
_KEPT_STATES = 16
_SECONDS_BEFORE_A_BAR = 2.0


class GridSearch:
    """Implements `study.search.Search`. A copy keeps only the setup, and works the rest out again.

    Args:
        digests: Note what the simulators give at each trial, so that a journal can check them.
    """

    def __init__(self, setup: GridSetup, *, digests: bool = False) -> None:
        self.setup, self._digests = setup, digests
        for _, prior, sides in setup.quantities:
            if prior.simulation is not None:
                prior.simulation.check_for_noise(setup.grid.names, sides[0].seeds[0])
                warn_if_ensemble_is_idle(prior.simulation, sides[0])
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
        banned = step.record.exclusions.banned
        reasons = [
            f"the seed {step.lattice.describe(self.setup.seeds[row])} "
            + (
                f"failed or was measured unsafe in trial {banned[seed]}"
                if seed in banned
                else "is ruled out by the data"
            )
            for row, seed in enumerate(step.seeds[:_MOST_SEEDS_NAMED])
        ]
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
            self._surveyed = evidence, *survey(self.step(evidence), evidence)
        return self._surveyed[1:]
