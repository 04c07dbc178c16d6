"""A status is a claim. This measures how often it is true."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.experiments.intervals import percentage

PATIENCE = 15

TITLES = {
    "converged_runs": "Converged",
    "converged_and_solved": "Of those solved, %",
    "converged_in_time": f"Solved runs that say so within {PATIENCE} trials, %",
    "alarmed_runs": "Alarmed",
    "unsafe_after_alarm": "Unsafe trials after that, a run",
    "false_alarm": "False alarms, %",
}


class Claims(NamedTuple):
    """What one run's status said, and what was true. Trials count from 1.

    Attributes:
        converged_at: The first trial after which the status was "converged".
        solved_when_converged: Whether the recommendation was solved then.
        converged_in_time: For a solved run, whether it was "converged" at some point from
            being solved until `PATIENCE` trials later. A run that ends sooner without it fails.
        alarm_at: The first trial after which the status was "model_mismatch".
        unsafe_after_alarm: The unsafe trials after that one.
        covered: Whether the stated uncertainty covers the plant, which makes an alarm false.
    """

    converged_at: int | None
    solved_when_converged: bool | None
    converged_in_time: bool | None
    alarm_at: int | None
    unsafe_after_alarm: int
    covered: bool


def settled_after(solved: Sequence[bool]) -> int | None:
    """Return the first trial, from 1, from which all are solved."""
    last_miss = max((trial for trial, hit in enumerate(solved, 1) if not hit), default=0)
    return last_miss + 1 if last_miss < len(solved) else None


def judge_claims(
    statuses: Sequence[str], solved: Sequence[bool], unsafe: Sequence[bool], *, covered: bool
) -> Claims:
    """Judge a run from the status and the recommendation after each trial, and the trial itself.

    `solved` is empty if the recommendations were not followed; then only alarms are judged.
    """
    converged, alarm = (
        statuses.index(status) + 1 if status in statuses else None
        for status in ("converged", "model_mismatch")
    )
    settled = settled_after(solved)
    return Claims(
        converged,
        bool(solved[converged - 1]) if converged and solved else None,
        "converged" in statuses[settled - 1 : settled + PATIENCE] if settled else None,
        alarm,
        int(sum(unsafe[alarm:])) if alarm else 0,
        covered,
    )


def summarise_claims(runs: Sequence[Claims]) -> dict[str, Any]:
    """Return the figures of `TITLES`."""
    right = [run.solved_when_converged for run in runs if run.solved_when_converged is not None]
    after_alarm = [run.unsafe_after_alarm for run in runs if run.alarm_at]
    return {
        "converged_runs": len(right),
        "converged_and_solved": percentage(right),
        "converged_in_time": percentage(
            [run.converged_in_time for run in runs if run.converged_in_time is not None]
        ),
        "alarmed_runs": len(after_alarm),
        "unsafe_after_alarm": float(np.mean(after_alarm)) if after_alarm else np.nan,
        "false_alarm": percentage([run.alarm_at is not None for run in runs if run.covered]),
    }
