"""A job that a spawned worker can import."""

import os

import torch
from threadpoolctl import threadpool_info


def describe(job):
    threads = [torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())]
    return job, os.getpid(), max(threads)
