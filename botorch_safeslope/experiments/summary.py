"""The benchmark's scores with 95 % intervals, as Markdown tables and as CSV files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from botorch_safeslope.experiments.runner import PATIENCE, Claims, Score
from botorch_safeslope.tables.writing import write_csv

# An estimate, and the ends of its interval. All are NaN if no run has the figure.
Interval: TypeAlias = tuple[float, float, float]

# The figures that are printed. The CSV files have all.
_TITLES = {
    "runs": "Runs",
    "clean": "Clean, %",
    "unsafe_trials": "Unsafe a run",
    "solved": "Solved, %",
    "median_gain": "Median gain, %",
    "mean_gap": "Mean gap",
    "median_regret": "Median regret",
    "trials_until_solved": "Trials until solved",
    "calls_per_run": "Calls a run",
    "seconds_per_trial": "Seconds a trial",
}
_CLAIM_TITLES = {
    "runs": "Runs",
    "converged_runs": "Converged",
    "converged_and_solved": "Of those solved, %",
    "converged_in_time": f"Solved runs that say so within {PATIENCE} trials, %",
    "alarmed_runs": "Alarmed",
    "unsafe_after_alarm": "Unsafe trials after that, a run",
    "false_alarm": "False alarms, %",
}


@dataclass(frozen=True)
class Table:
    """Scores by task, method and run. Printing it gives a table for each task, then the claims."""

    scores: Mapping[tuple[str, str, int], Score]

    def rows(self) -> list[dict[str, Any]]:
        """Return a summary for each task and method. Triples are an estimate and its interval."""
        groups = defaultdict(list)
        for (task, method, _), score in self.scores.items():
            groups[task, method].append(score)
        return [
            {"task": task, "method": method} | _summarise(scores)
            for (task, method), scores in groups.items()
        ]

    def claim_rows(self) -> list[dict[str, Any]]:
        """Return how true the status was, over all tasks, for each method that has one."""
        groups = defaultdict(list)
        for (_, method, _), score in self.scores.items():
            if score.claims:
                groups[method].append(score.claims)
        return [
            {"method": method, "runs": len(claims)} | summarise_claims(claims)
            for method, claims in groups.items()
        ]

    def write_csv(self, directory: Path) -> None:
        """Write `runs.csv`, `summary.csv` and, if any method has a status, `claims.csv`."""
        runs = [
            {"task": task, "method": method, "run": run} | score._asdict()
            for (task, method, run), score in self.scores.items()
        ]
        files = {"runs": runs, "summary": self.rows(), "claims": self.claim_rows()}
        for name, records in files.items():
            if rows := [_flattened(record) for record in records]:
                write_csv(rows, directory / f"{name}.csv")

    def __str__(self) -> str:
        by_task = defaultdict(list)
        for row in self.rows():
            by_task[row["task"]].append(row)
        blocks = [_markdown(task, _TITLES, rows) for task, rows in by_task.items()]
        if rows := self.claim_rows():
            blocks.append(_markdown("Status claims", _CLAIM_TITLES, rows))
        return "\n\n".join(blocks)


def _summarise(scores: Sequence[Score]) -> dict[str, Any]:
    def column(field: str) -> list[Any]:
        return [value for score in scores if (value := getattr(score, field)) is not None]

    return {
        "runs": len(scores),
        "clean": _percentage([score.unsafe == 0 for score in scores]),
        "unsafe_trials": np.mean(column("unsafe")),
        "solved": _percentage(column("solved")),
        "median_gain": _bootstrap([100 * score.gain for score in scores], np.median),
        # A run that reaches a deeper basin than its start's has a gain above 1.
        "mean_gain": 100 * np.minimum(column("gain"), 1).mean(),
        "median_gap": np.median(column("gap")),
        "mean_gap": np.mean(column("gap")),
        "median_regret": _bootstrap(column("regret"), np.median),
        "mean_regret": _bootstrap(column("regret"), np.mean),
        "trials_until_solved": _bootstrap(column("solved_after"), np.median),
        "rounds_until_solved": _bootstrap(column("rounds_until_solved"), np.median),
        "calls_per_run": np.median(column("calls")),
        "most_calls": max(column("most_calls")),
        "repeats": np.mean(column("repeats")),
        "seconds_per_trial": np.mean(column("seconds")),
    } | summarise_claims(column("claims"))


def summarise_claims(runs: Sequence[Claims]) -> dict[str, Any]:
    """Return each figure over the runs that make its claim."""
    right = [run.solved_when_converged for run in runs if run.solved_when_converged is not None]
    after_alarm = [run.unsafe_after_alarm for run in runs if run.alarm_at]
    return {
        "converged_runs": len(right),
        "converged_and_solved": _percentage(right),
        "converged_in_time": _percentage(
            [run.converged_in_time for run in runs if run.converged_in_time is not None]
        ),
        "alarmed_runs": len(after_alarm),
        "unsafe_after_alarm": float(np.mean(after_alarm)) if after_alarm else np.nan,
        "false_alarm": _percentage([run.alarm_at is not None for run in runs if run.covered]),
    }


def _percentage(hits: Sequence[bool]) -> Interval:
    """Return the share of hits, with Wilson's interval."""
    if not hits:
        return np.nan, np.nan, np.nan
    low, high = stats.binomtest(int(sum(hits)), len(hits)).proportion_ci(method="wilson")
    return 100 * sum(hits) / len(hits), 100 * low, 100 * high


@np.errstate(invalid="ignore")  # An unstable trial's regret is inf.
def _bootstrap(values: Sequence[float], statistic: Callable[[Any], Any]) -> Interval:
    """Return a statistic of the values, with the interval of 1,000 resamples."""
    if not values:
        return np.nan, np.nan, np.nan
    rng = np.random.default_rng(0)
    resampled = [statistic(rng.choice(values, len(values))) for _ in range(1000)]
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(statistic(values)), float(low), float(high)


def _markdown(heading: str, titles: Mapping[str, str], rows: list[dict[str, Any]]) -> str:
    cells = [[heading, *titles.values()]]
    cells += [[row["method"], *(_cell(row[key]) for key in titles)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def _cell(figure: Any) -> str:
    estimate = figure[0] if isinstance(figure, tuple) else figure
    if np.isnan(estimate):
        return "-"
    if not isinstance(figure, tuple):
        return f"{figure:,.0f}" if 100 <= abs(figure) < 1e12 else f"{figure:.3g}"
    digits = 0 if estimate >= 10 or all(value % 1 == 0 for value in figure) else 1
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*figure, n=digits)


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "claims":
            flat |= value._asdict() if value else {}
        elif isinstance(value, tuple):
            flat |= dict(zip((key, f"{key}_low", f"{key}_high"), value, strict=True))
        else:
            flat[key] = value
    return flat
