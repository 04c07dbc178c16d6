"""Run the paper's whole experiment, and write its figures and numbers."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

from scipy import stats

from botorch_safeslope.checks import Array, as_count
from botorch_safeslope.experiments import paper, paper_figures
from botorch_safeslope.experiments.output import save_figure, writable_directory
from botorch_safeslope.experiments.paper import GRID, METHODS, THRESHOLD, Method, Outcome
from botorch_safeslope.experiments.parallel import MAX_WORKERS, run_all
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.start import simulator_start
from botorch_safeslope.tables.writing import write_csv

Outcomes = Mapping[Method, Outcome]

MAX_STEPS = 5_000
# Every step's safe set is kept, at about 2 kB each for each of eight methods.
MAX_TRIALS_TIMES_STEPS = 150_000
# The paper's claims, each as (the method said to be better, the other).
MAIN_CLAIMS = tuple((METHODS[i], METHODS[j]) for i, j in ((0, 1), (2, 3), (0, 2), (1, 3)))
SIDE_CLAIMS = (
    *((method, replace(method, nested=True)) for method in METHODS[:2]),
    *((method, replace(method, signed=True)) for method in METHODS[:2]),
)


def reproduce(
    output_dir: str | os.PathLike[str],
    *,
    trials: int = 10,
    steps: int = 150,
    workers: int | None = None,
    side_claims: bool = True,
    start: Literal["random", "simulator"] = "random",
    literal: bool = False,
) -> Outcomes:
    """Compare SafeSlope with SafeUCB, each with one fidelity and with AR-1, on the paper's plant.

    Prints a table, and writes `costs.png`, `progression.png`, `regret.png`, `summary.csv`,
    `claims.csv` and `steps.csv`. In each trial, all methods get the same seeds and the same noise.

    Args:
        output_dir: Made if it is missing. Files with those six names are replaced.
        trials: Runs of each method.
        steps: Evaluations in a run, beside those of the seeds.
        workers: Processes; by default one for each core.
        side_claims: Also run SafeSlope with nested bounds, and with signed slopes.
        start: "random" for three random safe seeds a trial, or "simulator" for the design
            model's best gain alone (Algorithm 2).
        literal: Build each BoTorch model afresh at every step, which is far slower.
    """
    trials, steps = as_count(trials, "trials"), as_count(steps, "steps", most=MAX_STEPS)
    as_count(trials * steps, "trials times steps", most=MAX_TRIALS_TIMES_STEPS)
    if workers is not None:
        as_count(workers, "workers", most=MAX_WORKERS)
    if start not in ("random", "simulator"):
        raise ValueError(f"start must be 'random' or 'simulator', got {start!r:.80}.")
    directory = writable_directory(output_dir)

    def run_trial(job: tuple[Method, int]) -> paper.Run:
        (method, trial), design = job, paper.design()
        seeds = paper.random_seeds(trial) if start == "random" else simulator_start(GRID, design)
        acquire = method.acquirer(GRID, design, literal=literal)
        state = SafeState.initial(GRID, seeds, THRESHOLD)
        return paper.run_loop(acquire, state, paper.plant(paper.NOISE_SD, trial), steps)

    methods = [*METHODS, *(variant for _, variant in SIDE_CLAIMS if side_claims)]
    jobs = [(method, trial) for method in methods for trial in range(trials)]
    runs = run_all(run_trial, jobs, workers=workers, description="Reproducing")
    outcomes = {
        method: Outcome.of(runs[i * trials : (i + 1) * trials], steps)
        for i, method in enumerate(methods)
    }
    for name, rows in (("summary", _summary), ("claims", claims), ("steps", _steps)):
        write_csv(rows(outcomes), directory / f"{name}.csv")
    save_figure(paper_figures.cost_maps(), directory / "costs.png", 100)
    save_figure(paper_figures.progression(outcomes), directory / "progression.png", 100)
    save_figure(paper_figures.regret_curves(outcomes), directory / "regret.png", 100)
    print(f"{_table(outcomes)}\n\nThree figures and three CSV files are in {directory}")
    return outcomes


def claims(outcomes: Outcomes) -> Iterator[dict[str, Any]]:
    """Yield each claim's mean saving over paired trials, with half its 95 % interval."""
    for better, other in MAIN_CLAIMS + SIDE_CLAIMS:
        for quantity in ("regret", "unsafe") if other in outcomes else ():
            gaps = (getattr(outcomes[other], quantity) - getattr(outcomes[better], quantity))[:, -1]
            saving, margin = float(gaps.mean()), math.inf
            if len(gaps) > 1:
                margin = float(stats.t.ppf(0.975, len(gaps) - 1) * _sd(gaps) / math.sqrt(len(gaps)))
            verdict = "holds" if saving > 0 else "reversed"
            yield {
                "better": better.name,
                "other": other.name,
                "quantity": quantity,
                "saving": saving,
                "margin_95": margin,
                "verdict": verdict if abs(saving) > margin else "unclear",
            }


def _table(outcomes: Outcomes) -> str:
    lines = [f"{'Mean (sd)':34}{'Regret':>14}{'Unsafe':>12}{'Clean':>9}{'Solved':>9}"]
    for row in _summary(outcomes):
        regret, unsafe = (
            f"{row[f'{key}_mean']:.1f}" + f" ({row[f'{key}_sd']:.1f})" * (row["trials"] > 1)
            for key in ("regret", "unsafe")
        )
        clean, solved = (f"{row[key]}/{row['trials']}" for key in ("clean", "solved"))
        lines.append(f"{row['method']:34}{regret:>14}{unsafe:>12}{clean:>9}{solved:>9}")
    lines += ["", "The paper's claims: mean saving in paired trials, with its 95 % interval"]
    for row in claims(outcomes):
        if row["quantity"] == "regret":
            lines.append("'{better}' beats '{other}'".format(**row))
        lines.append("    {quantity:7}{saving:7.1f} +- {margin_95:<6.1f} {verdict}".format(**row))
    return "\n".join(lines)


def _summary(outcomes: Outcomes) -> Iterator[dict[str, Any]]:
    for method, outcome in outcomes.items():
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


def _steps(outcomes: Outcomes) -> Iterator[dict[str, Any]]:
    truth = paper.plant()
    for method, outcome in outcomes.items():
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
