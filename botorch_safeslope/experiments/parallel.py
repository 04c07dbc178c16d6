"""Spread independent runs over processes, with a progress bar."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from botorch_safeslope.checks import as_count

Job = TypeVar("Job")
Result = TypeVar("Result")

MAX_WORKERS = 256
_WINDOWS_WORKERS = 61  # A process pool there refuses more.


def run_all(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    *,
    workers: int | None = None,
    description: str | None = None,
) -> list[Result]:
    """Return `[function(job) for job in jobs]`, each computed on one thread.

    An exception in a job, or Ctrl-C, ends the workers at once and is raised here.

    Args:
        function: Defined at the top of a module (or a `partial` of one), since workers import it.
        jobs: One picklable argument for each call.
        workers: The number of processes; by default one for each core. 1 runs in this process.
        description: The label of the progress bar. `None` shows no bar.
    """
    jobs = list(jobs)
    workers = _cores() if workers is None else as_count(workers, "workers", most=MAX_WORKERS)
    workers = min(workers, len(jobs), _WINDOWS_WORKERS if sys.platform == "win32" else workers)
    with tqdm(total=len(jobs), desc=description, unit="run", disable=description is None) as bar:
        if workers > 1:
            return _run_in_pool(function, jobs, workers, bar)
        results = []
        with _one_thread():
            for job in jobs:
                results.append(function(job))
                bar.update()
        return results


def _run_in_pool(
    function: Callable[[Job], Result], jobs: list[Job], workers: int, bar: Any
) -> list[Result]:
    # Plain pickles: multiprocessing's own would hold a file descriptor open for each tensor.
    calls = [pickle.dumps((function, job)) for job in jobs]
    others = set(multiprocessing.active_children())
    # Spawned, since forking a process whose BLAS or torch threads have started can hang.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        try:
            with _children_ignore_interrupts():
                futures = [pool.submit(_call, call) for call in calls]
            for future in as_completed(futures):
                future.result()
                bar.update()
        except BrokenProcessPool as error:
            raise RuntimeError(
                "A worker process died. In a script, start the runs under "
                "`if __name__ == '__main__':`; if memory ran out, use fewer workers."
            ) from error
        except BaseException:
            # Leaving the block would wait for all jobs. `terminate_workers` needs Python 3.14.
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise
    return [pickle.loads(future.result()) for future in futures]


def _call(call: bytes) -> bytes:
    function, job = pickle.loads(call)
    with _one_thread():
        return pickle.dumps(function(job))


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. Children started here inherit a mask against it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
