"""The benchmark's scores, as Markdown tables and as CSV files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from botorch_safeslope.experiments import claims
from botorch_safeslope.experiments.family import Family
from botorch_safeslope.experiments.output import write_csv

Item = TypeVar("Item")


@dataclass(frozen=True)
class Table:
    """Each score with its family. Printing it gives a table for each task, then the claims."""

    scores: Sequence[tuple[Family, Any]]

    def rows(self) -> list[dict[str, Any]]:
        """Return a summary for each task and method. Triples are an estimate and its interval."""
        rows = []
        for pairs in _groups(self.scores, lambda p: (p[0].name, p[1].task, p[1].method)):
            family, scores = pairs[0][0], [score for _, score in pairs]
            names = {"task": scores[0].task, "method": scores[0].method, "family": family.name}
            rows.append(names | {"runs": len(scores)} | family.summarise(scores) | _claimed(scores))
        return rows

    def claim_rows(self) -> list[dict[str, Any]]:
        """Return how true the status was, over all tasks, for each method that has one."""
        scores = [score for _, score in self.scores if getattr(score, "claims", None)]
        return [
            {"method": group[0].method, "runs": len(group)} | _claimed(group)
            for group in _groups(scores, lambda score: score.method)
        ]

    def write_csv(self, directory: Path) -> None:
        """Write `runs.csv`, `summary.csv` and, if any method has a status, `claims.csv`."""
        runs = [score._asdict() | {"family": family.name} for family, score in self.scores]
        files = {"runs": runs, "summary": self.rows(), "claims": self.claim_rows()}
        for name, records in files.items():
            if rows := [_flattened(record) for record in records]:
                blank = {key: None for row in rows for key in row}
                write_csv(directory / f"{name}.csv", [blank | row for row in rows])

    def __str__(self) -> str:
        titles = {family.name: family.titles for family, _ in self.scores}
        blocks = [
            _markdown("{task} ({family}), {runs} runs".format(**row), titles[row["family"]], rows)
            for rows in _groups(self.rows(), lambda row: (row["family"], row["task"]))
            for row in rows[:1]
        ]
        if rows := self.claim_rows():
            blocks.append(_markdown("Status claims", {"runs": "Runs"} | claims.TITLES, rows))
        return "\n\n".join(blocks)


def _groups(items: Iterable[Item], key: Callable[[Item], Any]) -> list[list[Item]]:
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _claimed(scores: list[Any]) -> dict[str, Any]:
    runs = [score.claims for score in scores if getattr(score, "claims", None)]
    return claims.summarise_claims(runs) if runs else {}


def _markdown(heading: str, titles: Mapping[str, str], rows: list[dict[str, Any]]) -> str:
    """A column is left out if no row has its figure."""
    keys = [key for key in titles if any(key in row for row in rows)]
    cells = [[heading, *(titles[key] for key in keys)]]
    cells += [[row["method"], *(_cell(row.get(key, np.nan)) for key in keys)] for row in rows]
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
