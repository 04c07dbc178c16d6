"""The numbers of the paper's experiment: regret, unsafe counts and paired comparisons."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.paper import GRID, METHODS, THRESHOLD, Method, Run, plant
from botorch_safeslope.experiments.tasks import SOLVED_GAP
from botorch_safeslope.tables.writing import write_csv

# The paper's claims, each as (the method said to be better, the other).
MAIN_CLAIMS = tuple((METHODS[i], METHODS[j]) for i, j in ((0, 1), (2, 3), (0, 2), (1, 3)))
SIDE_CLAIMS = (
    *((method, replace(method, nested=True)) for method in METHODS[:2]),
    *((method, replace(method, signed=True)) for method in METHODS[:2]),
)


@dataclass(frozen=True)
class Outcome:
    """One method's trials, judged by the plant's true costs.

    Attributes:
        runs: The trials.
        regret: `trials x steps` cumulative regret. It stays level once a run has stopped.
        unsafe: `trials x steps` cumulative counts of unsafe evaluations.
        solved: For each trial, whether it ends with a recommendation near the grid's best.
    """

    runs: Sequence[Run]
    regret: Array
    unsafe: Array
    solved: Array

    @classmethod
    def of(cls, runs: Sequence[Run], steps: int) -> Outcome:
        """Judge runs of at most `steps` steps."""
        truth = plant()
        best = float(truth(GRID.points).min())
        costs = np.full((len(runs), steps), best)
        solved = np.zeros(len(runs), dtype=bool)
        for trial, run in enumerate(runs):
            costs[trial, : len(run.points)] = truth(run.points)[:, 0].numpy()
            if not run.stopped:
                solved[trial] = float(truth(run.recommendations[-1:])) <= best + SOLVED_GAP
        return cls(runs, (costs - best).cumsum(axis=1), (costs > THRESHOLD).cumsum(axis=1), solved)


@dataclass(frozen=True)
class Comparison:
    """The mean of `other - better` over paired trials, with half its 95 % interval."""

    better: Method
    other: Method
    quantity: str
    difference: float
    margin: float

    @classmethod
    def of(
        cls, outcomes: Mapping[Method, Outcome], better: Method, other: Method, quantity: str
    ) -> Comparison:
        """Compare the final "regret" or "unsafe" of two methods that share seeds and noise."""
        gaps = (getattr(outcomes[other], quantity) - getattr(outcomes[better], quantity))[:, -1]
        margin = math.inf
        if len(gaps) > 1:
            margin = float(stats.t.ppf(0.975, len(gaps) - 1) * _sd(gaps) / math.sqrt(len(gaps)))
        return cls(better, other, quantity, float(gaps.mean()), margin)

    @property
    def verdict(self) -> str:
        """One of "holds", "reversed" and "unclear"."""
        if abs(self.difference) <= self.margin:
            return "unclear"
        return "holds" if self.difference > 0 else "reversed"


@dataclass(frozen=True)
class Results:
    """Every method's outcome. `str` gives the table."""

    outcomes: Mapping[Method, Outcome]

    @property
    def comparisons(self) -> list[Comparison]:
        """The claims whose methods were run: regret, then unsafe evaluations, for each."""
        return [
            Comparison.of(self.outcomes, better, other, quantity)
            for better, other in MAIN_CLAIMS + SIDE_CLAIMS
            if other in self.outcomes
            for quantity in ("regret", "unsafe")
        ]

    def write_csv(self, directory: Path) -> None:
        """Write `summary.csv`, `claims.csv` and `steps.csv`."""
        tables = {"summary": self._summary(), "claims": self._claims(), "steps": self._steps()}
        for name, records in tables.items():
            write_csv(records, directory / f"{name}.csv")

    def __str__(self) -> str:
        lines = [f"{'Mean (sd)':34}{'Regret':>14}{'Unsafe':>12}{'Clean':>9}{'Solved':>9}"]
        for row in self._summary():
            regret, unsafe = (
                f"{row[f'{key}_mean']:.1f}" + f" ({row[f'{key}_sd']:.1f})" * (row["trials"] > 1)
                for key in ("regret", "unsafe")
            )
            clean, solved = (f"{row[key]}/{row['trials']}" for key in ("clean", "solved"))
            lines.append(f"{row['method']:34}{regret:>14}{unsafe:>12}{clean:>9}{solved:>9}")
        lines += ["", "The paper's claims: mean saving in paired trials, with its 95 % interval"]
        for item in self.comparisons:
            if item.quantity == "regret":
                lines.append(f"'{item.better.name}' beats '{item.other.name}'")
            saving = f"{item.difference:7.1f} +- {item.margin:<6.1f}"
            lines.append(f"    {item.quantity:7}{saving} {item.verdict}")
        return "\n".join(lines)

    def _summary(self) -> Iterator[dict[str, Any]]:
        for method, outcome in self.outcomes.items():
            regret, unsafe = outcome.regret[:, -1], outcome.unsafe[:, -1]
            yield {
                "method": method.name,
                "trials": len(regret),
                "regret_mean": regret.mean(),
                "regret_sd": _sd(regret),
                "unsafe_mean": unsafe.mean(),
                "unsafe_sd": _sd(unsafe),
                "clean": int((unsafe == 0).sum()),
                "solved": int(outcome.solved.sum()),
                "stopped": sum(run.stopped for run in outcome.runs),
            }

    def _claims(self) -> Iterator[dict[str, Any]]:
        for item in self.comparisons:
            yield {
                "better": item.better.name,
                "other": item.other.name,
                "quantity": item.quantity,
                "saving": item.difference,
                "margin_95": item.margin,
                "verdict": item.verdict,
            }

    def _steps(self) -> Iterator[dict[str, Any]]:
        truth = plant()
        for method, outcome in self.outcomes.items():
            for trial, run in enumerate(outcome.runs):
                costs = truth(run.points)[:, 0].tolist()
                recommended = truth(run.recommendations)[:, 0].tolist()
                for i, point in enumerate(run.points.round(decimals=9).tolist()):
                    yield {
                        "method": method.name,
                        "trial": trial,
                        "step": i + 1,
                        **dict(zip(GRID.names, point, strict=True)),
                        "cost": costs[i],
                        "cumulative_regret": outcome.regret[trial, i],
                        "cumulative_unsafe": outcome.unsafe[trial, i],
                        "safe_points": len(run.safe_sets[i]),
                        "recommended_cost": recommended[i],
                    }


def _sd(values: Array) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan
