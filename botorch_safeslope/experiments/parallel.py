"""Spread independent runs over processes, with a progress bar."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from joblib import Parallel, delayed  # type: ignore[import-untyped, unused-ignore]
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_all(
    function: Callable[[Job], Result],
    jobs: Sequence[Job],
    *,
    workers: int | None = None,
    description: str | None = None,
) -> list[Result]:
    """Return `[function(job) for job in jobs]`, each computed on one thread.

    `workers` is the number of processes: by default one for each core, and with 1 this process.
    `description` labels the progress bar; without it there is none.
    """
    calls = (delayed(_on_one_thread)(function, job) for job in jobs)
    results = Parallel(-1 if workers is None else workers, return_as="generator")(calls)
    return list(tqdm(results, description, len(jobs), unit="run", disable=description is None))


def _on_one_thread(function: Callable[[Job], Result], job: Job) -> Result:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            return function(job)
    finally:
        torch.set_num_threads(threads)
