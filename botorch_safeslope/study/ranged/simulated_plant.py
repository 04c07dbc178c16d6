"""A fresh draw of the simulator in the part of the rig, for rehearsals."""

from __future__ import annotations

import copy
import math
import sys

import numpy as np

from botorch_safeslope.checks import as_count, as_flag, as_positive
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.calls import call
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.engine import MAX_TRIALS, Engine
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.markup import counted
from botorch_safeslope.study.ranged.lazy import LazySearch
from botorch_safeslope.study.rehearsal import Rehearsal, rehearse, safe_cost

# Draws on which a start is unsafe are skipped, so this many are offered for each run.
_DRAWS_PER_RUN = 4
_GUESSED_NOISE = 0.01
_SOLVED_SHARE = 0.1
_MOST_POLISHING_CALLS = 400


def rehearse_study(
    search: LazySearch,
    engine: Engine,
    runs: int,
    budget: int,
    tolerance: float | None,
    seed: int,
    progress: bool,
) -> Rehearsal:
    """Carry out `Study.rehearse`."""
    if search.ensemble is None:
        raise ValueError("rehearse needs a simulator to play the rig, and this study has none.")
    simulator = search.ensemble.simulator
    runs, budget = as_count(runs, "runs", most=2_500), as_count(budget, "budget", most=MAX_TRIALS)
    seed = as_count(seed, "seed", least=0)
    # What the rig's part and the scoring take comes out of the search's calls.
    cap, starts = simulator.calls_per_trial, len(engine.problem.starts)
    others = budget + 1 + _DRAWS_PER_RUN * starts + _polishing_calls(simulator)
    searching = max((budget + 1) * cap - others, search.ensemble.least_calls)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    if as_flag(progress, "progress"):
        most = runs * (searching + others)
        print(
            f"Rehearsing {counted(runs, 'run')} of up to {counted(budget, 'trial')} takes at most "
            f"{most:,} simulations.",
            file=sys.stderr,
        )
    outlook = engine.record.outlook
    noise = dict(Insights.read(outlook.details, {}).noise if outlook else {})
    noise |= engine.problem.noise

    def cast(member: int) -> _Draw:
        rng = np.random.default_rng([seed, member])
        return _Draw(search, engine, simulator, searching, noise, rng)

    return rehearse(cast, _DRAWS_PER_RUN * runs, runs, budget, tolerance, seed, progress)


def _polishing_calls(simulator: Simulator) -> int:
    return min(simulator.calls_per_trial // 2, _MOST_POLISHING_CALLS)


class _Draw:
    """Implements `RehearsalRig`."""

    def __init__(
        self,
        search: LazySearch,
        engine: Engine,
        simulator: Simulator,
        most_calls: int,
        noise: dict[str, float],
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._rule = search.arguments[0], search.arguments[-1]
        self._simulator, self._noise, self._rng = simulator, noise, rng
        self._drawn = {k: v.at(rng.standard_normal(1)) for k, v in simulator.uncertain.items()}
        self._member = int(rng.integers(len(simulator.ensemble)))
        rest = copy.copy(simulator)
        rest.executor = simulator.executor
        rest.calls_per_trial -= 1  # The rig's own run is a call too.
        if len(simulator.ensemble) > 1:
            rest.ensemble = [it for i, it in enumerate(simulator.ensemble) if i != self._member]
        self._search = LazySearch(*search.arguments, rest, None)
        self._search.most_calls = most_calls
        self.engine = Engine(engine.record.settings, self._search, None, engine.policy)
        start = self._problem.space.middle_context() | self._problem.starts[0]
        self.context = {name: start[name] for name in self._problem.space.context}
        simulator.require_signature(list(self._problem.space.inputs), load=True)
        self._known: dict[tuple[object, ...], dict[str, float]] = {}
        self._at_start = self.values(start)

    def values(self, x: Point) -> dict[str, float]:
        inputs, names = self._problem.space.inputs, list(self._problem.bounds)
        key = tuple(x[name] for name in inputs)
        if key not in self._known:
            arguments = {name: np.array([x[name]]) for name in inputs} | self._drawn
            answer = call(self._simulator, arguments, [self._member], names)
            if answer.failure and not self._known:
                raise SimulatorError(f"The simulator {answer.failure}, which is the start.")
            if not answer.failure and (lacking := [n for n in names if n not in answer.outputs]):
                raise ValueError(
                    f"rehearse needs the simulator to play every output, and it lacks {lacking[0]}."
                )
            self._known[key] = {n: float(answer.outputs.get(n, [math.nan])[0]) for n in names}
        return self._known[key]

    def noise(self, name: str) -> float:
        bound, value = self._problem.bounds[name], self._at_start[name]
        size = float(bound.margin(value)) if bound.sides else abs(value)
        return self._noise.get(name, _GUESSED_NOISE * size)

    def best_cost(self, x: Point) -> float:
        """A (1+1) evolution strategy, with its own calls and those that the search has left."""
        calls = _polishing_calls(self._simulator) + self._search.most_calls - self._search.calls
        space, best = self._problem.space, safe_cost(self._problem, self.values(x))
        position, step = space.positions([x]), 0.05
        for _ in range(min(calls, _MOST_POLISHING_CALLS)):
            moves = step * space.is_free * self._rng.standard_normal(position.shape)
            trial, cost = space.snapped(position + moves), math.inf
            if self._rule(trial)[0]:
                cost = safe_cost(self._problem, self.values(space.points(trial)[0] | self.context))
            position, step = (trial, 1.5 * step) if cost < best else (position, 0.95 * step)
            best = min(best, cost)
        return best

    def tolerance(self, best_cost: float) -> float:
        saving = safe_cost(self._problem, self._at_start) - best_cost
        return max(_SOLVED_SHARE * saving, self.noise(self._problem.objective))
