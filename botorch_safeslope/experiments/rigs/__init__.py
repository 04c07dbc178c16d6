"""Benchmark tasks for `Study`. `RIG_TASKS[name](run)` makes one; the run number seeds it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from botorch_safeslope.experiments.rigs import batch, beam, functions, lqr, oven, servo, two_pids
from botorch_safeslope.experiments.rigs.task import Task

RIG_TASKS: dict[str, Callable[[int], Task]] = {
    "batch": batch.batch,
    "servo": servo.servo,
    "tanks": two_pids.tanks,
    "gantry": two_pids.gantry,
    "beam": beam.beam,
    "oven-sensor": lambda run: oven.oven(sensor=True),
    "oven-plain": lambda run: oven.oven(sensor=False),
    **{name: partial(lqr.on_ranges, name) for name in lqr.ON_RANGES},
    "poor-model-steps": partial(lqr.on_ranges, "poor-model", step=0.05),
    **functions.SAMSBO_TASKS,
    "batch-loads": lambda run: batch.batch(run).with_load("load"),
    "servo-loads": lambda run: servo.servo(run).with_load("payload"),
    "servo-drift": servo.servo_drift,
}
