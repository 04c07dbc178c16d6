import multiprocessing
import os
import signal
import time
from types import SimpleNamespace

import pytest
import torch

from botorch_safeslope.experiments import parallel
from botorch_safeslope.experiments.parallel import run_all
from tests.experiments.parallel_jobs import describe


def test_one_worker_runs_here_on_one_thread_and_restores_the_rest(capsys):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        results = run_all(describe, range(3), workers=1, description="Counting")
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert results == [(job, os.getpid(), 1) for job in range(3)]
    assert "3/3" in capsys.readouterr().err
    assert run_all(describe, []) == []


def test_a_pool_keeps_the_order_and_uses_one_thread_each(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    jobs, processes, threads = zip(*run_all(describe, range(40), workers=2), strict=True)
    assert jobs == tuple(range(40))
    assert os.getpid() not in processes
    assert set(threads) == {1}


def test_ctrl_c_ends_the_workers_without_waiting_for_their_jobs(monkeypatch):
    before, workers = set(multiprocessing.active_children()), []

    def interrupt(futures):
        workers.extend(set(multiprocessing.active_children()) - before)
        raise KeyboardInterrupt

    monkeypatch.setattr(parallel, "as_completed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_all(time.sleep, [60, 60, 60], workers=2)
    assert [worker.exitcode for worker in workers] == [-signal.SIGTERM] * 2


def test_refuses_a_bad_worker_count():
    with pytest.raises(ValueError, match="workers"):
        run_all(describe, [1], workers=0)


def test_windows_gets_no_more_workers_than_its_pools_take(monkeypatch):
    monkeypatch.setattr(parallel, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(parallel, "_run_in_pool", lambda function, jobs, workers, bar: workers)
    assert run_all(abs, range(100), workers=96) == 61
