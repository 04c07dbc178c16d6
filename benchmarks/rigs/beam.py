"""A beam line in linear optics: three quadrupoles and two steerers before a screen."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.rigs.task import Task, at_point, draw, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Range

SIZE, DIVERGENCE, MISALIGNMENT = 0.3, 0.05, 0.2  # mm, mrad and mm.
QUADRUPOLE = 0.122  # m
# Each element, after a drift of this many metres.
LINE = ((0.175, "q1"), (0.428, "q2"), (0.204, "steer_y"), (0.204, "q3"), (0.179, "steer_x"))
TO_SCREEN = 0.45
OFFSETS = [f"{part}_{axis}" for part in ("beam", "q1", "q2", "q3", "screen") for axis in "xy"]
_START = {"q1": 4.0, "q2": -7.0, "q3": 4.0, "steer_x": 0.0, "steer_y": 0.0}
_NOISE = 0.01
_LOSS = 0.01  # The share of the beam that may be lost.
_HALO = 0.1  # The loss grows by a factor of e over this share of the aperture.


def beam(run: int) -> Task:
    """The simulator is the same line, with its ten offsets uncertain."""
    uncertain = dict.fromkeys(OFFSETS, f"0 +- {MISALIGNMENT}")
    plant = partial(_trial, **draw(uncertain, seeded("beam", run)))
    first = at_point(plant, _START)
    return Task(
        parameters={name: Range(-30, 30) if name[0] == "q" else Range(-6, 6) for name in _START},
        minimize="error",
        upper={name: 1.3 * first[name] for name in ("in_pipe", "on_screen")},
        start=dict(_START),
        model=_trial,
        uncertain=uncertain,
        trials=40,
        plant=plant,
        relative_noise=dict.fromkeys(first, _NOISE),
    )


def beam_loss(run: int) -> Task:
    """The same line, whose limits are on the share of the beam that is lost at the two places.

    The beam's halo falls off exponentially, so the loss grows by a factor with each further mm.
    """
    task = beam(run)

    def plant(**given: Array) -> dict[str, Array]:
        outputs = task.plant(**given)
        for name, aperture in task.upper.items():
            beyond = (outputs[name] - aperture) / (_HALO * aperture)
            outputs[name] = np.exp(np.minimum(np.log(_LOSS) + beyond, 0))
        return outputs

    return replace(task, plant=plant, upper=dict.fromkeys(task.upper, _LOSS), uncertain={})


def _trial(**given: Array) -> dict[str, Array]:
    """Return, in mm, the mean offset and size on the screen, and the beam's reach at two places."""
    errors = []
    in_pipe = []
    on_screen = []
    for axis, sign in (("x", 1), ("y", -1)):
        # Three rays: the centre, and one standard deviation of position and of angle.
        position, angle = np.zeros((2, 3, len(given["q1"])))
        position[0] = given[f"beam_{axis}"]
        position[1] = SIZE
        angle[2] = DIVERGENCE
        for drift, name in LINE:
            position += drift * angle
            if name[0] == "q":
                position[0] -= given[f"{name}_{axis}"]
                strength = sign * given[name]
                phase = np.sqrt(strength + 0j) * QUADRUPOLE
                cosine = np.cos(phase).real
                sine = QUADRUPOLE * np.sinc(phase / np.pi).real
                position, angle = (
                    cosine * position + sine * angle,
                    cosine * angle - strength * sine * position,
                )
                position[0] += given[f"{name}_{axis}"]
            elif name[-1] == axis:
                angle[0] += given[name]
            if name == "q3":
                in_pipe.append(np.abs(position[0]) + 3 * np.hypot(*position[1:]))
        position += TO_SCREEN * angle
        offset = np.abs(position[0] - given[f"screen_{axis}"])
        size = np.hypot(*position[1:])
        errors += [offset, size]
        on_screen.append(offset + 3 * size)
    return {
        "error": np.mean(errors, axis=0),
        "in_pipe": np.max(in_pipe, axis=0),
        "on_screen": np.max(on_screen, axis=0),
    }
