"""The benchmark's scores with 95 % intervals, as rows for CSV files and as Markdown tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.runner import Score

# By task, method and run, with each pair of a task and a method in one block.
Scores = Mapping[tuple[str, str, int], Score]

# The figures that are printed. The CSV files have all.
_TITLES = {
    "runs": "Runs",
    "clean": "Clean, %",
    "unsafe_trials": "Unsafe a run",
    "solved": "Solved, %",
    "median_gain": "Median gain, %",
    "gain_at_3": "At trial 3, %",
    "gain_at_5": "At 5, %",
    "gain_at_10": "At 10, %",
    "mean_gap": "Mean gap",
    "median_regret": "Median regret",
    "trials_until_solved": "Trials until solved",
    "calls_per_run": "Calls a run",
    "seconds_per_trial": "Seconds a trial",
    "converged_and_solved": "Solved when converged, %",
    "false_alarm": "Alarms in clean runs, %",
}


def run_rows(scores: Scores) -> Iterator[dict[str, Any]]:
    """Yield each run's score, followed by its claims."""
    for (task, method, run), score in scores.items():
        row: dict[str, Any] = {"task": task, "method": method, "run": run} | score._asdict()
        claims = row.pop("claims")
        yield row | claims._asdict() if claims else row


def summary_rows(scores: Scores) -> Iterator[dict[str, Any]]:
    """Yield a row for each task and method. A figure is over the runs that have it."""
    for (task, method), runs in groupby(run_rows(scores), lambda run: (run["task"], run["method"])):
        yield {"task": task, "method": method} | _summary(list(runs))


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return a table for each task, from `summary_rows`."""
    lines = []
    for task, group in groupby(rows, lambda row: row["task"]):
        cells = [[task, *_TITLES.values()]]
        cells += [[row["method"], *(_cell(row, key) for key in _TITLES)] for row in group]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines += [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells] + [""]
    return "\n".join(lines)


def _summary(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    def column(field: str) -> list[Any]:
        return [run[field] for run in runs if run.get(field) is not None]

    alarms = [bool(run["alarm_at"]) for run in runs if "alarm_at" in run and not run["unsafe"]]
    return {
        "runs": len(runs),
        **_percentage("clean", [run["unsafe"] == 0 for run in runs]),
        "unsafe_trials": np.mean(column("unsafe")),
        **_percentage("solved", column("solved")),
        **_median("median_gain", [100 * gain for gain in column("gain")]),
        **_median("gain_at_3", [100 * gain for gain in column("gain_at_3")]),
        **_median("gain_at_5", [100 * gain for gain in column("gain_at_5")]),
        **_median("gain_at_10", [100 * gain for gain in column("gain_at_10")]),
        "median_gap": np.median(column("gap")),
        "mean_gap": np.mean(column("gap")),
        **_median("median_regret", column("regret")),
        **_median("trials_until_solved", column("solved_after")),
        **_median("rounds_until_solved", column("rounds_until_solved")),
        "calls_per_run": np.median(column("calls")),
        "seconds_per_trial": np.mean(column("seconds")),
        **_percentage("converged_and_solved", column("solved_when_converged")),
        **_percentage("converged_in_time", column("converged_in_time")),
        **_percentage("false_alarm", alarms),
    }


def _percentage(name: str, hits: Sequence[bool]) -> dict[str, float]:
    """Return the share of hits, with Wilson's interval."""
    if not hits:
        return {name: np.nan}
    low, high = stats.binomtest(int(sum(hits)), len(hits)).proportion_ci(method="wilson")
    return {name: 100 * sum(hits) / len(hits), f"{name}_low": 100 * low, f"{name}_high": 100 * high}


@np.errstate(invalid="ignore")  # An unstable trial's regret is inf.
def _median(name: str, values: Sequence[float]) -> dict[str, Any]:
    """Return the median, with the interval of 1,000 resamples."""
    if not values:
        return {name: np.nan}
    rng = np.random.default_rng(0)
    resampled = np.median(rng.choice(values, (1000, len(values))), axis=1)
    low, high = np.percentile(resampled, [2.5, 97.5])
    return {name: np.median(values), f"{name}_low": low, f"{name}_high": high}


def _cell(row: Mapping[str, Any], key: str) -> str:
    if np.isnan(estimate := row[key]):
        return "-"
    if f"{key}_low" not in row:
        return f"{estimate:,.0f}" if 100 <= abs(estimate) < 1e12 else f"{estimate:.3g}"
    figures = estimate, row[f"{key}_low"], row[f"{key}_high"]
    digits = 0 if estimate >= 10 or all(value % 1 == 0 for value in figures) else 1
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*figures, n=digits)
