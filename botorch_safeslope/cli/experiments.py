"""The commands that run the demo, the paper's experiment and the benchmark."""

from __future__ import annotations

from argparse import Namespace

from botorch_safeslope.experiments.benchmark import benchmark
from botorch_safeslope.experiments.demo import demo
from botorch_safeslope.experiments.paper_reproduction import reproduce


def run_demo(options: Namespace) -> None:
    print(demo(options.output, budget=options.budget, seed=options.seed))


def run_reproduce(options: Namespace) -> None:
    reproduce(
        options.output,
        trials=options.trials,
        steps=options.steps,
        workers=options.workers,
        side_claims=not options.no_side_claims,
        start=options.start,
        literal=options.literal,
    )


def run_benchmark(options: Namespace) -> None:
    names = {"tasks": options.tasks, "methods": options.methods}
    table = benchmark(
        **{kind: given for kind, given in names.items() if given is not None},
        runs=options.runs,
        first_run=options.first_run,
        workers=options.workers,
        output_dir=options.output,
    )
    print(f"{table}\n\nIn brackets: 95 % intervals. The CSV files are in {options.output}")
