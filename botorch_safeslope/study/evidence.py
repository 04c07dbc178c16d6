"""What a search may build on: the trials that count, and how far its model is trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from botorch_safeslope.space.named import Point
from botorch_safeslope.study.facts import Assessment, Estimate, Trial
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem, matches


@dataclass(frozen=True)
class Evidence:
    """A function of the trials and their verdicts.

    Attributes:
        trials: All of them, but a doubted first one that has been repeated.
        skipped: 1 if that one is left out, else 0. Row `i` is trial number `i + 1 + skipped`.
        owed: The starts that must be measured before anything else is asked.
        alarm: The sentence of the alarm that stands, or nothing.
        calm_needed: The trials that must still go as predicted before it is lifted.
        reserve: An ask must keep this share of the largest margin that a measured point has.
            At 1, the ask is that point.
        drifting: Whether an alarm has named drift.
    """

    trials: tuple[Trial, ...] = ()
    skipped: int = 0
    owed: tuple[Point, ...] = ()
    alarm: str = ""
    calm_needed: int = 0
    reserve: float = 0.0
    drifting: bool = False

    @property
    def is_grounded(self) -> bool:
        """Whether there are readings to build on, and none that is in doubt."""
        if self.trials and getattr(self.trials[0].verdict, "doubted", False):
            return False
        return not all(trial.blew_up for trial in self.trials)


def weigh(problem: Problem, policy: Policy, trials: Sequence[Trial]) -> Evidence:
    """Return the evidence of judged trials."""
    doubted = bool(trials and trials[0].verdict and trials[0].verdict.doubted)
    repeated = doubted and any(matches(trials[0].aim, trial.aim) for trial in trials[1:])
    owed = _unmeasured_starts(problem, trials[doubted:])

    alarm, calm, calm_since_danger, lasting, drifting = "", 0, None, 0.0, False
    for trial in trials:
        if (verdict := trial.verdict) is not None and verdict.alarm:
            alarm, calm, drifting = verdict.alarm, 0, drifting or verdict.drift
            if verdict.drift or set(verdict.contradicted) & set(problem.limited):
                calm_since_danger = 0
                if verdict.drift:
                    lasting = policy.lasting_reserve
        elif (
            alarm
            and calm <= policy.recovery_trials
            and trial.expected is not None
            and trial.expected.tolerances
            and problem.outcome(trial) == "safe"
        ):
            calm += 1
            calm_since_danger = None if calm_since_danger is None else calm_since_danger + 1
    reserve = 0.0
    if calm_since_danger is not None:
        steps = policy.recovery_trials - policy.retreat_trials + 1
        reserve = min(max((policy.recovery_trials + 1 - calm_since_danger) / (steps + 1), 0), 1)
    needed = max(policy.recovery_trials - calm, 0) if alarm else 0
    return Evidence(
        trials=tuple(trials[repeated:]),
        skipped=int(repeated),
        owed=owed,
        alarm=alarm if needed else "",
        calm_needed=needed,
        reserve=max(reserve, lasting),
        drifting=drifting,
    )


def best_reading(problem: Problem, policy: Policy, evidence: Evidence) -> Assessment | None:
    """Return the trial with the best objective, among points whose every reading was safe."""
    names = tuple(problem.space.inputs)
    spoilt = {_key(trial.x, names) for trial in evidence.trials if problem.went_wrong(trial)}
    whole = [
        (trial.x, trial.values)
        for trial in evidence.trials
        if trial.values and trial.values.keys() >= problem.bounds.keys()
        if _key(trial.x, names) not in spoilt
    ]
    if not whole:
        return None
    x, values = min(whole, key=lambda pair: problem.sign * pair[1][problem.objective])
    outputs = {}
    for name in problem.bounds:
        slack = policy.unsafe_sds * problem.noise.get(name, math.inf)
        outputs[name] = Estimate(values[name], values[name] - slack, values[name] + slack)
    margins = {
        name: float(problem.bounds[name].margin(*outputs[name][1:])) for name in problem.limited
    }
    return Assessment(x, outputs, margins, False, True, "It has been measured safe.")


def _unmeasured_starts(problem: Problem, trials: Sequence[Trial]) -> tuple[Point, ...]:
    """A start is measured once every output has been read there, or a trial has ruled it out."""
    unread: dict[tuple[str, ...], dict[tuple[object, ...], set[str]]] = {}
    for start in problem.starts:
        unread.setdefault(tuple(start), {})[_key(start, tuple(start))] = set(problem.bounds)
    for names, starts in unread.items():
        for trial in trials:
            for key in {_key(trial.x, names), _key(trial.aim, names)} & starts.keys():
                starts[key] -= set(problem.bounds if problem.bans(trial) else trial.values or ())
                if not starts[key]:
                    del starts[key]
            if not starts:
                break
    return tuple(x for x in problem.starts if _key(x, tuple(x)) in unread[tuple(x)])


def _key(x: Point, names: tuple[str, ...]) -> tuple[object, ...]:
    return tuple(v if isinstance(v := x[n], str) else f"{v + 0.0:.9g}" for n in names)
