"""A fresh draw of the simulator in the part of the rig, for rehearsals."""

from __future__ import annotations

import copy
import math
import sys

import numpy as np

from botorch_safeslope.checks import as_count, as_flag, as_positive
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.markup import counted
from botorch_safeslope.journal.record import Record
from botorch_safeslope.simulation.calls import call
from botorch_safeslope.simulation.logs import SimulatedLog
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.rehearsal import POLISHING_CALLS, Rehearsal, SimulatedPlant, rehearse
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.telling import MAX_TRIALS

# Draws on which a start is unsafe are skipped, so this many are offered for each run.
_DRAWS_PER_RUN = 4


def rehearse_study(
    record: Record,
    search: Search,
    runs: int,
    budget: int,
    tolerance: float | None,
    seed: int,
    progress: bool,
) -> Rehearsal:
    """Carry out `Study.rehearse`."""
    if search.ensemble is None:
        raise ValueError("rehearse needs a simulator that you wrote, to play the rig.")
    simulator = search.ensemble.simulator
    runs = as_count(runs, "runs", most=2_500)
    budget = as_count(budget, "budget", most=MAX_TRIALS)
    seed = as_count(seed, "seed", least=0)
    # What the rig's part and the scoring take comes out of the search's calls.
    cap = simulator.calls_per_trial
    starts = len(record.problem.starts)
    polishing = min(cap // 2, POLISHING_CALLS)
    others = budget + 1 + _DRAWS_PER_RUN * starts + polishing
    searching = max((budget + 1) * cap - others, search.ensemble.least_calls)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    if as_flag(progress, "progress"):
        most = runs * (searching + others)
        print(
            f"Rehearsing {counted(runs, 'run')} of up to {counted(budget, 'trial')} takes at most "
            f"{most:,} simulations.",
            file=sys.stderr,
        )
    outlook = record.outlook
    noise = dict(Insights.read(outlook.details, {}).noise if outlook else {})
    noise |= record.problem.noise

    def cast(draw: int) -> SimulatedPlant:
        problem = record.problem
        rule = search.rule
        rng = np.random.default_rng([seed, draw])
        drawn = {name: it.at(rng.standard_normal(1)) for name, it in simulator.uncertain.items()}
        member = int(rng.integers(len(simulator.ensemble)))
        names = list(problem.bounds)
        logs: dict[tuple[object, ...], SimulatedLog | None] = {}

        def simulate(x: Point) -> dict[str, float]:
            if not rule.allows(x):
                return dict.fromkeys(names, math.nan)
            arguments = {name: np.array([x[name]]) for name in problem.space.inputs}
            plants = [simulator.ensemble[member]]
            answer = call(simulator, arguments | drawn, plants, names, with_logs=True)
            logs[tuple(x[name] for name in problem.space.inputs)] = answer.logs[0]
            if answer.failure and problem.is_start(x):
                raise SimulatorError(f"The simulator {answer.failure}, which is the start.")
            lacking = [name for name in names if name not in answer.outputs]
            if lacking and not answer.failure:
                raise ValueError(
                    f"rehearse needs the simulator to play every output, and it lacks {lacking[0]}."
                )
            return {name: float(answer.outputs.get(name, [math.nan])[0]) for name in names}

        rest = copy.copy(simulator)
        rest.executor = simulator.executor
        rest.calls_per_trial -= 1  # The rig's own run is a call too.
        if len(simulator.ensemble) > 1:
            rest.ensemble = [it for i, it in enumerate(simulator.ensemble) if i != member]
        fresh = Search(
            search.problem,
            search.policy,
            rule,
            rest,
            risk=search.risk,
            seed=search.seed,
            most_calls=searching,
        )
        keeper = Keeper(record.settings, fresh.release, journal=None, budget=fresh.budget)
        return SimulatedPlant(keeper, fresh, simulate, logs, noise, polishing + searching)

    simulator.require_signature(list(record.problem.space.inputs), load=True)
    return rehearse(cast, _DRAWS_PER_RUN * runs, runs, budget, tolerance, seed, progress)
