"""A P-PI cascade on an axis with a resonance that its rigid simulator lacks."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.rigs.loops import overshoot, polynomials, step_and_load
from botorch_safeslope.experiments.rigs.task import Task, at_point, draw_plant, seeded
from botorch_safeslope.space.parameters import Range

STEPS = 1000
DT = 0.25e-3
LOAD = 4000.0
HIGH_PASS = 500.0  # rad/s

_START = {"position_gain": 20.0, "speed_gain": 120.0, "integral_rate": 15.0}
_UNCERTAIN = {"inertia": "1.0 +- 20%", "lag": "0.0006 +- 30%", "friction": "5.0 +- 50%"}
_DRIFT_TRIALS = 80
_DRIFT_SDS, _INERTIA_SD = 1.5, 0.2


def servo(run: int) -> Task:
    """Draw an axis from the stated uncertainties, and its resonance."""
    plant = partial(axis, **draw_axis(run))
    vibration = 8 * at_point(plant, _START)["vibration"]
    return Task(
        parameters={
            "position_gain": Range(10, 300, log=True),
            "speed_gain": Range(60, 2000, log=True),
            "integral_rate": Range(5, 300, log=True),
        },
        minimize="iae",
        upper={"overshoot": 0.05, "vibration": vibration},
        start=dict(_START),
        model=axis,
        uncertain=_UNCERTAIN,
        trials=25,
        plant=plant,
        noise={"overshoot": 0.002, "vibration": 0.01 * vibration},
        relative_noise={"iae": 0.01},
    )


def servo_drift(run: int) -> Task:
    """The same axis, whose inertia grows by 1.5 times its stated uncertainty in 80 trials."""
    drawn, drift = draw_axis(run), _DRIFT_TRIALS / _DRIFT_SDS

    def plant(trial: Array, **gains: Any) -> dict[str, Array]:
        added = drawn["inertia"] * np.expm1(_INERTIA_SD * trial / drift)
        return axis(**gains, **drawn, payload=added)

    return replace(servo(run), trials=_DRIFT_TRIALS, drift=drift, plant=plant)


def draw_axis(run: int) -> dict[str, Any]:
    """Return the true values of a run's axis."""
    rng = seeded("servo", run)
    drawn = draw_plant(_UNCERTAIN, rng)
    return drawn | {"resonance": rng.uniform(500, 1200), "damping": rng.uniform(0.02, 0.06)}


@np.errstate(all="ignore")
def axis(
    position_gain: Array,
    speed_gain: Array,
    integral_rate: Array,
    inertia: Array | float,
    lag: Array | float,
    friction: Array | float,
    payload: Array | float = 0.0,
    resonance: float | None = None,
    damping: Array | float = 0.0,
) -> dict[str, Array]:
    """Move by one unit, and take a load from half time.

    A resonance adds `s / (s^2 + 2 damping resonance s + resonance^2)` times the net torque over
    the inertia to the measured speed, as on the motor's side of two equal masses on a spring.
    `vibration` is the RMS of the torque behind a first-order high-pass.
    """
    mass, change = inertia + payload, polynomials(1, -1)
    # From the net torque to the speed, and to the resonance's share of its reading.
    speed_top, speed_bottom = polynomials(0, DT / mass), polynomials(1, friction * DT / mass - 1)
    mode_top, mode_bottom = polynomials(0), polynomials(1)
    if resonance is not None:
        decay, rate = np.exp(-damping * resonance * DT), resonance * np.sqrt(1 - damping**2)
        mode_top = polynomials(0, decay * np.sin(rate * DT) / (rate * mass)) * change
        mode_bottom = polynomials(1, -2 * decay * np.cos(rate * DT), decay**2)
    # From the net torque to the feedback in the speed error.
    moved = speed_top * mode_bottom
    back_top = moved * polynomials(1 + position_gain * DT, -1) + mode_top * change * speed_bottom
    back_bottom = change * speed_bottom * mode_bottom
    # From the speed error to the torque.
    pole = np.exp(-DT / lag)
    drive_top = polynomials(speed_gain * (1 - pole)) * polynomials(1 + integral_rate * DT, -1)
    drive_bottom = polynomials(1, -pole) * change

    step, load = drive_top * polynomials(position_gain), polynomials(LOAD)
    moved *= polynomials(DT)
    position, torque = step_and_load(
        [
            (moved * step, -moved * drive_bottom * load),
            (back_bottom * step, drive_top * back_top * load),
        ],
        drive_bottom * back_bottom + drive_top * back_top,
        STEPS,
    )
    keep = np.exp(-HIGH_PASS * DT)
    fast = lfilter([keep, -keep], [1, -keep], torque)
    return {
        "iae": DT * np.abs(1 - position).sum(axis=1),
        "overshoot": overshoot(position),
        "vibration": np.sqrt((fast**2).mean(axis=1)),
    }
