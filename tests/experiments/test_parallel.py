import os

import torch
from threadpoolctl import threadpool_info

from botorch_safeslope.experiments.parallel import run_all


def describe(job):
    threads = [torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())]
    return job, os.getpid(), max(threads)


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
