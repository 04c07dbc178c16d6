"""Benchmark tasks for `Study`. `RIG_TASKS[name](run)` makes one; the run number seeds it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from botorch_safeslope.experiments.rigs import batch, beam, gantry, lqr, oven, samsbo, servo, tanks
from botorch_safeslope.experiments.rigs.task import Task

RIG_TASKS: dict[str, Callable[[int], Task]] = {
    "batch": batch.batch,
    "servo": servo.servo,
    "tanks": tanks.tanks,
    "gantry": gantry.gantry,
    "beam": beam.beam,
    "oven-sensor": oven.oven_sensor,
    "oven-plain": oven.oven_plain,
    **{name: partial(lqr.lqr, name) for name in lqr.NAMES},
    "poor-model-steps": partial(lqr.lqr, "poor-model", step=0.05),
    "samsbo-branin": samsbo.branin,
    "samsbo-powell": samsbo.powell,
    "batch-loads": lambda run: batch.batch(run).with_load("load"),
    "servo-loads": lambda run: servo.servo(run).with_load("payload"),
    "servo-drift": servo.servo_drift,
}
