"""A learner's members, in the form that the surrogate takes and that a report shows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.journal.codec import write_numbers
from botorch_safeslope.journal.facts import logs_of
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.budget import Budget
from botorch_safeslope.simulation.learner import Learner, Response
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.insights import Finding, Insights, typical_poles
from botorch_safeslope.study.stored_loop import COMPARED, describe_loop

_FIRST_LOOK = 40
_RECENT_TRIALS = 100
_DRAWN_POINTS = 120


class Learned:
    """The members after some trials. `budget` counts their simulations.

    Attributes:
        archive: `None` while there are no members, or they may certify nothing.
        refutation: Why they cannot explain their own logs, if they cannot.
        sd_factor: From 1 up: the worse they fit their logs, the wider their prior.
    """

    def __init__(
        self, learner: Learner, problem: Problem, evidence: Evidence, budget: Budget
    ) -> None:
        logged = logs_of(evidence.trials)
        # Members that rest on no log serve only to check a start, which is asked in any case.
        members = None
        if logged or not evidence.is_grounded:
            members = learner._members(logged)
        self._members = members
        self.archive = None
        self.sd_factor = 1.0
        self.refutation = "" if members is None else members.refutation
        if members is None or members.refutation:
            return
        space = problem.space
        names = [name for name in problem.bounds if name in learner._outputs]

        def run(positions: Array) -> Array:
            outputs = members.at(space.columns(positions, rounded=False), names)
            budget.spend(outputs[names[0]].size)
            return np.stack([outputs[name] for name in names], axis=-1)

        start = problem.first_start()
        around = space.latin_hypercube(_FIRST_LOOK, np.random.default_rng(0))
        told = space.positions([trial.x for trial in evidence.trials[-_RECENT_TRIALS:]])
        self.archive = Archive.on_demand(run, names, np.vstack([start, around, told]))
        self.sd_factor = float(np.hypot(1, 3**0.5 * members.misfit / defaults.DOUBLING_MISFIT))

    def added_to(self, insights: Insights, best: Point) -> Insights:
        """Add what the members show of the plant, and of the loop at the recommendation."""
        members = self._members
        if members is None or members.refutation:
            return insights
        # Nothing was guessed.
        parameters = {
            name: Finding(float(np.median(values)), float(values.std()), guess=0, guess_sd=0)
            for name, values in members.findings.items()
        }
        law = () if members.law is None else members.law(best)
        poles = () if members.poles is None else typical_poles(members.poles(best))
        return replace(insights, parameters=parameters, law=law, poles=poles)

    def details(self, points: dict[str, Point]) -> dict[str, Any]:
        """Return JSON values: each log beside the members, and their account of named points."""
        members = self._members
        if members is None:
            return {}
        if members.refutation:
            points = {}
        details: dict[str, Any] = {}
        responses = members.responses()
        if responses:
            foreseen = {name: _curve(members.foresee(x)) for name, x in points.items()}
            details["responses"] = {"logs": list(map(_curve, responses)), "foreseen": foreseen}
        if members.review is not None:
            reviews = {name: members.review(x) for name, x in points.items() if name in COMPARED}
            details["loop"] = describe_loop(reviews, members.units, members.refutation)
        return details


def _curve(response: Response) -> str:
    """Return rows of the time, the members' least and greatest value, and the logged one."""
    time, members, logged = response
    columns = [
        time,
        members.min(axis=0),
        members.max(axis=0),
        np.nan * time if logged is None else logged,
    ]
    stride = math.ceil(len(time) / _DRAWN_POINTS)
    return write_numbers(np.column_stack(columns)[::stride])
