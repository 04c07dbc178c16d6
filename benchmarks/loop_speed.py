"""Time the steps of the README's loop on `dc-motor`, with the simulator's own time included.

python benchmarks/loop_speed.py
"""

import resource
import time

import numpy as np
import torch
from botorch.optim import optimize_acqf_discrete

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState
from botorch_safeslope.experiments.tasks import NOISE_SD, make_task

if __name__ == "__main__":
    torch.set_num_threads(1)
    task = make_task("dc-motor", 0)
    for points in 26, 100:
        grid, seconds = Grid.linspace(task.grid.bounds, points), []
        X, options = grid.nearest(task.seeds), {"threshold": task.threshold, "noise_sd": NOISE_SD}
        state = SafeState.initial(grid, X, task.threshold)
        for _ in range(100):
            Y, start = task.plant(X), time.process_time()
            model = AR1GP.from_simulator(task.design, X, Y, grid=grid, **options)
            acqf = SafeSlope(model, state, signed=True, hops=None)
            X, state = torch.cat([X, optimize_acqf_discrete(acqf, 1, acqf.choices)[0]]), acqf.state
            seconds.append(time.process_time() - start)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{points} x {points}: the first step {seconds[0]:.3f} s, then a median of "
            f"{np.median(seconds):.3f} s and at most {max(seconds[1:]):.3f} s; {megabytes:.0f} MB"
        )
