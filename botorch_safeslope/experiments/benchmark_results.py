"""The benchmark's scores, with 95 % intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from botorch_safeslope.experiments.output import write_csv
from botorch_safeslope.experiments.tasks import SOLVED_GAP

Interval = tuple[float, float, float]


class Score(NamedTuple):
    """One run of one method. Costs are the true ones, and the seeds' trials do not count.

    Attributes:
        unsafe: Trials above the threshold.
        gap: From the last recommendation to the grid's best cost.
        regret: The sum of that gap over the trials.
        solved_after: The trials after which the recommendation stayed solved, if it did.
        gap_at_stop: The gap when the tuner's status first left "searching".
        status: That status; empty for the other methods.
        seconds: The tuner's time for each trial, without the simulators'.
    """

    task: str
    method: str
    run: int
    unsafe: int
    gap: float
    regret: float
    solved_after: int | None
    gap_at_stop: float
    status: str
    seconds: float


@dataclass(frozen=True)
class Table:
    """All scores. Printing it gives one Markdown table for each task."""

    scores: Sequence[Score]

    def rows(self) -> list[dict[str, Any]]:
        """Return a summary for each task and method. Triples are an estimate and its interval."""
        groups: dict[tuple[str, str], list[Score]] = {}
        for score in self.scores:
            groups.setdefault((score.task, score.method), []).append(score)
        return [
            {"task": task, "method": method, **_summary(scores)}
            for (task, method), scores in groups.items()
        ]

    def write_csv(self, directory: Path) -> None:
        """Write `summary.csv` and `runs.csv`."""
        write_csv(directory / "runs.csv", [score._asdict() for score in self.scores])
        write_csv(directory / "summary.csv", [_flattened(row) for row in self.rows()])

    def __str__(self) -> str:
        titles = ["Clean, %", "Solved, %", "Median regret", "Mean regret", "Trials until solved"]
        keys = ["clean", "solved", "median_regret", "mean_regret", "trials_until_solved"]
        blocks = []
        for task, group in groupby(self.rows(), key=lambda row: row["task"]):
            rows = list(group)
            cells = [[f"{task}, {rows[0]['runs']} runs", *titles]]
            cells += [[row["method"], *(_cell(row[key]) for key in keys)] for row in rows]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            cells.insert(1, ["-" * width for width in widths])
            lines = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells]
            blocks.append("\n".join(lines))
        return "\n\n".join(blocks)


def _summary(scores: list[Score]) -> dict[str, Any]:
    regrets = np.array([score.regret for score in scores])
    return {
        "runs": len(scores),
        "clean": _percentage([score.unsafe == 0 for score in scores]),
        "solved": _percentage([score.gap <= SOLVED_GAP for score in scores]),
        "median_regret": _bootstrap(regrets, np.median),
        "mean_regret": _bootstrap(regrets, np.mean),
        "trials_until_solved": _bootstrap(
            np.array([score.solved_after for score in scores if score.solved_after]), np.median
        ),
        "solved_at_stop": _percentage([score.gap_at_stop <= SOLVED_GAP for score in scores]),
        "stalled": sum(score.status == "stalled" for score in scores),
        "model_mismatch": sum(score.status == "model_mismatch" for score in scores),
        "seconds_per_trial": float(np.mean([score.seconds for score in scores])),
    }


def _percentage(hits: list[bool]) -> Interval:
    low, high = stats.binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return 100 * sum(hits) / len(hits), 100 * low, 100 * high


def _bootstrap(values: Any, statistic: Any) -> Interval:
    if not len(values):
        return np.nan, np.nan, np.nan
    rng = np.random.default_rng(0)
    resampled = [statistic(rng.choice(values, len(values))) for _ in range(1000)]
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(statistic(values)), float(low), float(high)


def _cell(interval: Interval) -> str:
    if np.isnan(interval[0]):
        return "never"
    digits = 0 if interval[0] >= 10 or all(value % 1 == 0 for value in interval) else 1
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*interval, n=digits)


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, tuple):
            flat |= dict(zip((key, f"{key}_low", f"{key}_high"), value, strict=True))
        else:
            flat[key] = value
    return flat
