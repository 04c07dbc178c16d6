"""Benchmark tasks for `Study`. `RIG_TASKS[name](run)` makes one; the run number seeds it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from botorch_safeslope.experiments.rigs import batch, lqr, servo
from botorch_safeslope.experiments.rigs.task import RigTask

RIG_TASKS: dict[str, Callable[[int], RigTask]] = {
    "batch": batch.batch,
    "servo": servo.servo,
    **{name: partial(lqr.lqr, name) for name in lqr.NAMES},
    "servo-loads": servo.servo_loads,
    "servo-drift": servo.servo_drift,
}
