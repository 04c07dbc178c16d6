"""Run the paper's whole experiment, and write its figures and numbers."""

from __future__ import annotations

import os
from functools import partial
from typing import Literal

from botorch_safeslope.checks import as_count, as_flag
from botorch_safeslope.experiments import paper, paper_figures
from botorch_safeslope.experiments.output import save_figure, writable_directory
from botorch_safeslope.experiments.paper_results import SIDE_CLAIMS, Outcome, Results
from botorch_safeslope.experiments.parallel import MAX_WORKERS, run_all
from botorch_safeslope.start import simulator_start

# Every step's safe set is kept, at about 2 kB each for each of eight methods.
MAX_TRIALS_TIMES_STEPS = 150_000


def reproduce(
    output_dir: str | os.PathLike[str],
    *,
    trials: int = 10,
    steps: int = 150,
    workers: int | None = None,
    side_claims: bool = True,
    start: Literal["random", "simulator"] = "random",
    literal: bool = False,
    verbose: bool = True,
) -> Results:
    """Compare SafeSlope with SafeUCB, each with one fidelity and with AR-1, on the paper's plant.

    Writes `costs.png`, `progression.png`, `regret.png`, `summary.csv`, `claims.csv` and
    `steps.csv`. In each trial, all methods get the same seeds and the same noise.

    Args:
        output_dir: Made if it is missing. Files with those six names are replaced.
        trials: Runs of each method.
        steps: Evaluations in a run, beside those of the seeds.
        workers: Processes; by default one for each core.
        side_claims: Also run SafeSlope with nested bounds, and with signed slopes.
        start: "random" for three random safe seeds a trial, or "simulator" for the design
            model's best gain alone (Algorithm 2).
        literal: Build each BoTorch model afresh at every step, which is far slower.
        verbose: Show a progress bar and print the table.
    """
    trials, steps = as_count(trials, "trials"), as_count(steps, "steps", most=paper.MAX_STEPS)
    as_count(trials * steps, "trials times steps", most=MAX_TRIALS_TIMES_STEPS)
    if workers is not None:
        as_count(workers, "workers", most=MAX_WORKERS)
    if start not in ("random", "simulator"):
        raise ValueError(f"start must be 'random' or 'simulator', got {start!r:.80}.")
    methods = list(paper.METHODS)
    if as_flag(side_claims, "side_claims"):
        methods += [variant for _, variant in SIDE_CLAIMS]
    work = partial(_run_trial, steps=steps, start=start, literal=as_flag(literal, "literal"))
    label = "Reproducing" if as_flag(verbose, "verbose") else None
    directory = writable_directory(output_dir)

    jobs = [(method, trial) for method in methods for trial in range(trials)]
    runs = run_all(work, jobs, workers=workers, description=label)
    results = Results(
        {
            method: Outcome.of(runs[i * trials : (i + 1) * trials], steps)
            for i, method in enumerate(methods)
        }
    )
    results.write_csv(directory)
    save_figure(paper_figures.cost_maps(), directory / "costs.png", 100)
    save_figure(paper_figures.progression(results), directory / "progression.png", 100)
    save_figure(paper_figures.regret_curves(results), directory / "regret.png", 100)
    if verbose:
        print(f"{results}\n\nThree figures and three CSV files are in {directory}")
    return results


def _run_trial(job: tuple[paper.Method, int], steps: int, start: str, literal: bool) -> paper.Run:
    method, trial = job
    design, plant = paper.design(), paper.plant(paper.NOISE_SD, trial)
    seeds = paper.random_seeds(trial) if start == "random" else simulator_start(paper.GRID, design)
    return paper.run_method(method, paper.GRID, plant, design, seeds, steps=steps, literal=literal)
