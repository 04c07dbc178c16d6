"""The comparison's figures, as Markdown."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import mean, median
from typing import NamedTuple

from benchmarks.peers.lineup import OURS, Job
from benchmarks.runner import Score

_TITLES = (
    "Problem",
    "Tuner",
    "Trials",
    "Clean runs",
    "Unsafe trials a run",
    "Gain at trial 5",
    "At 10",
    "At the end",
    "Unsafe recommendations",
    "Seconds a trial",
)


class Row(NamedTuple):
    """One tuner's runs of one problem.

    Gains and seconds are medians, so a process's first imports and compilations do not count.
    `trials` and `unsafe` are means, and `clean` and `recommends_unsafe` count runs.
    """

    problem: str
    tuner: str
    runs: int
    trials: float
    clean: int
    unsafe: float
    gain_at_5: float | None
    gain_at_10: float | None
    gain: float
    recommends_unsafe: int
    seconds: float


def summarize(scores: Mapping[Job, Score]) -> list[Row]:
    """Return a row for each problem and tuner, in the order in which they first appear."""
    by_pair = defaultdict(list)
    for job, score in scores.items():
        by_pair[job.problem, job.tuner].append(score)
    return [_row(problem, tuner, runs) for (problem, tuner), runs in by_pair.items()]


def markdown(rows: Sequence[Row]) -> str:
    """Return the table, and below it each figure in which a peer is ahead of the study."""
    table = [_TITLES, ["---"] * len(_TITLES), *map(_cells, rows)]
    lines = [f"| {' | '.join(cells)} |" for cells in table]
    if leads := list(_leads(rows)):
        lines += ["", "Where a peer is ahead, by any margin that the table shows:", "", *leads]
    return "\n".join(lines)


def _row(problem: str, tuner: str, runs: Sequence[Score]) -> Row:
    return Row(
        problem=problem,
        tuner=tuner,
        runs=len(runs),
        trials=mean(run.trials for run in runs),
        clean=sum(run.unsafe == 0 for run in runs),
        unsafe=mean(run.unsafe for run in runs),
        gain_at_5=_median_gain([run.gain_at_5 for run in runs]),
        gain_at_10=_median_gain([run.gain_at_10 for run in runs]),
        gain=median(run.gain for run in runs),
        recommends_unsafe=sum(bool(run.recommends_unsafe) for run in runs),
        seconds=median(run.seconds for run in runs),
    )


def _median_gain(gains: Sequence[float | None]) -> float | None:
    known = [gain for gain in gains if gain is not None]
    return median(known) if known else None


def _cells(row: Row) -> list[str]:
    gains = (row.gain_at_5, row.gain_at_10, row.gain)
    return [
        f"`{row.problem}`",
        f"`{row.tuner}`",
        f"{row.trials:.3g}",
        f"{row.clean} of {row.runs}",
        f"{row.unsafe:.2f}",
        *("-" if gain is None else f"{gain:z.2f}" for gain in gains),
        str(row.recommends_unsafe),
        f"{row.seconds:.3f}",
    ]


def _leads(rows: Sequence[Row]) -> Iterator[str]:
    studies = {row.problem: row for row in rows if row.tuner == OURS}
    for row in rows:
        if row.problem not in studies:
            continue
        ours = _merits(studies[row.problem])
        ahead = [name for name, merit in _merits(row).items() if merit > ours.get(name, merit)]
        if ahead:
            yield f"- `{row.tuner}` on `{row.problem}`: {', '.join(ahead)}."


def _merits(row: Row) -> dict[str, float]:
    """Return the figures as the table rounds them, with the sign that makes more better."""
    gains = {
        "gain at trial 5": row.gain_at_5,
        "gain at trial 10": row.gain_at_10,
        "gain at the end": row.gain,
    }
    return {
        "clean runs": row.clean,
        "unsafe trials": -round(row.unsafe, 2),
        **{name: round(gain, 2) for name, gain in gains.items() if gain is not None},
        "unsafe recommendations": -row.recommends_unsafe,
        "seconds": -round(row.seconds, 3),
    }
