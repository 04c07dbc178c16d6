"""The search on a grid, as the engine sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.facts import Assessment
from botorch_safeslope.study.gridded.assessing import assess
from botorch_safeslope.study.gridded.digests import simulator_digests
from botorch_safeslope.study.gridded.plan import Plan, make_plan
from botorch_safeslope.study.gridded.safe_map import encode_safe_map
from botorch_safeslope.study.gridded.setup import GridSetup
from botorch_safeslope.study.gridded.walk import SafeSetWalk
from botorch_safeslope.study.search import SearchReport

_MOST_SEEDS_NAMED = 5


class GridSearch:
    """Implements `study.search.Search`. A copy keeps only the setup, and works the rest out again.

    Args:
        digests: Note what the simulators give at each trial, so that a journal can check them.
    """

    def __init__(self, setup: GridSetup, *, digests: bool = False) -> None:
        self.setup, self._digests = setup, digests
        self._walk: SafeSetWalk | None = SafeSetWalk(setup)
        self._planned: tuple[int, Plan] | None = None

    @property
    def calls(self) -> int:
        """The sum of `SimulatorPrior.calls` over the cost and the limits."""
        return sum(simulation.calls for simulation in set(self.setup.simulations.values()))

    def allow(self, spent: int, is_first: bool) -> None:
        """Do nothing: the acquisition's `budget` limits the calls."""

    def walk(self, evidence: Evidence) -> SafeSetWalk:
        """Return the surrogates and the safe set after the evidence."""
        self._walk = self._walk or SafeSetWalk(self.setup)
        self._walk.follow(evidence.trials, evidence.skipped)
        return self._walk

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment:
        """Return what is expected at a grid point."""
        return assess(self.walk(evidence), self.setup.index_of(x))

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        """Return the next point. A grid has no contexts and no batches."""
        walk, plan = self._plan(evidence)
        assert plan.ask is not None
        return [assess(walk, plan.ask)]

    def survey(self, evidence: Evidence) -> SearchReport:
        """Return the recommendation, and what may still be gained."""
        walk, plan = self._plan(evidence)
        indices = walk.lattice.indices(walk.safe_keys())
        details: dict[str, Any] = {
            "safe": len(indices),
            "safe_map": encode_safe_map(walk.lattice.shape, indices),
        }
        if self._digests and walk.trials:
            point = walk.point(self.setup.index_of(walk.trials[-1].x))
            details["simulators"] = simulator_digests(self.setup, point[None])
        best, start = (
            None if index is None else assess(walk, index, to_judge=False)
            for index in (plan.best, plan.start)
        )
        gains = plan.open_gain, plan.blocked_gain, plan.tolerance
        return SearchReport(
            best, start, *gains, plan.obstacle, details, resting_gain=plan.resting_gain
        )

    def safe_keys(self, evidence: Evidence) -> Array:
        """Return the sorted keys of the safe set.

        Raises:
            NoSafePointError: If it is empty.
        """
        walk = self.walk(evidence)
        if len(keys := walk.safe_keys()):
            return keys
        banned = walk.tried.exclusions.banned
        reasons = [
            f"the seed {walk.lattice.describe(self.setup.seeds[row])} "
            + (
                f"failed or was measured unsafe in trial {banned[seed]}"
                if seed in banned
                else "is ruled out by the data"
            )
            for row, seed in enumerate(walk.seeds[:_MOST_SEEDS_NAMED])
        ]
        raise NoSafePointError(
            f"No point is safe: {'; '.join(reasons)}. If a trial was mistyped, undo() it. "
            "Otherwise check the bounds and their sign, or start again with other seeds."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"setup": self.setup, "_digests": False, "_walk": None, "_planned": None}

    def _plan(self, evidence: Evidence) -> tuple[SafeSetWalk, Plan]:
        self.safe_keys(evidence)
        walk = self.walk(evidence)
        if self._planned is None or self._planned[0] != walk.version:
            self._planned = walk.version, make_plan(walk, evidence)
        return walk, self._planned[1]
