"""The commands that run the demo and the paper's experiment."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from botorch_safeslope.checks import as_count
from botorch_safeslope.experiments import demo, paper, reproduction
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.files import replacing
from botorch_safeslope.plotting import plot_outputs, plot_progress, write_report
from botorch_safeslope.tables.writing import write_csv

_MOTOR_TRIALS = 30
_MAX_STEPS = 5_000
_MAX_WORKERS = 256
# Every step's safe set is kept, at about 2 kB each for each of eight methods.
_MAX_TRIALS_TIMES_STEPS = 150_000


def run_demo(options: Namespace) -> None:
    budget = as_count(options.budget, "budget")
    seed = as_count(options.seed, "seed", least=0)
    directory = output_directory(options)
    text, picture = demo.tune_motor(min(budget, _MOTOR_TRIALS), seed)
    _save(picture, directory / "loop.png", 110)
    print(f"{text}\nPicture:       {directory / 'loop.png'}\n")
    text, study = demo.tune_heater(budget, seed)
    files = [directory / name for name in ("search.png", "progress.png", "report.html")]
    _save(plot_outputs(study), files[0], 130)
    _save(plot_progress(study), files[1], 130)
    write_report(study, files[2])
    print(f"{text}\nFiles:         {', '.join(map(str, files))}")


def run_reproduce(options: Namespace) -> None:
    trials = as_count(options.trials, "trials")
    steps = as_count(options.steps, "steps", most=_MAX_STEPS)
    as_count(trials * steps, "trials times steps", most=_MAX_TRIALS_TIMES_STEPS)
    workers = worker_count(options)
    directory = output_directory(options)
    methods = [*paper.METHODS]
    if not options.no_side_claims:
        methods += [variant for _, variant in reproduction.SIDE_CLAIMS]
    settings = steps, options.start, options.literal
    jobs = [(method, number, *settings) for method in methods for number in range(trials)]
    runs = run_all(
        lambda job: reproduction.run_trial(*job), jobs, workers=workers, description="Reproducing"
    )
    results = {method: runs[i * trials : (i + 1) * trials] for i, method in enumerate(methods)}
    write_csv(reproduction.summary(results), directory / "summary.csv")
    write_csv(reproduction.claims(results), directory / "claims.csv")
    write_csv(reproduction.step_rows(results), directory / "steps.csv")
    _save(reproduction.cost_maps(), directory / "costs.png", 100)
    _save(reproduction.progression(results), directory / "progression.png", 100)
    _save(reproduction.regret_curves(results), directory / "regret.png", 100)
    print(f"{reproduction.table(results)}\n\nThree figures and three CSV files are in {directory}")


def worker_count(options: Namespace) -> int | None:
    """Return `--workers`, checked. `None` is one for each core."""
    given = options.workers
    return None if given is None else as_count(given, "workers", most=_MAX_WORKERS)


def output_directory(options: Namespace) -> Path:
    """Find out before the runs, not after them, that the results cannot be saved."""
    directory = Path(options.output)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ValueError(
            f"--output {str(directory)!r} cannot be written ({error.strerror}). "
            "Choose another directory."
        ) from error
    return directory


def _save(figure: Figure, path: Path, dpi: int) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi)
