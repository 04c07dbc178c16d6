"""Finished runs, each in a file of its own, with a folder for each tuner."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks.peers.lineup import Job
from benchmarks.runner import Score
from botorch_safeslope.files import replacing


def path_of(job: Job, directory: Path) -> Path:
    """Return the run's file. Runs with different budgets have different files."""
    budget = "" if job.trials is None else f"-{job.trials}-trials"
    return directory / job.tuner / f"{job.problem}{budget}-run-{job.run}.json"


def run_and_keep(job: Job, directory: Path) -> None:
    """Run it, and write its score, without the claims, whole or not at all."""
    fields = job.score()._asdict()
    del fields["claims"]
    path = path_of(job, directory)
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(json.dumps(fields))


def read(job: Job, directory: Path) -> Score:
    """Return the score of a finished run."""
    return Score(**json.loads(path_of(job, directory).read_text()))
