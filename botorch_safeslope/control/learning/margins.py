"""How far a loop is from instability, from its open-loop frequency response `L = C G`.

There are `c` loops and `w` angles `a`. With the delay of one sample, `q = exp(-i a)`:

    C = (kp + integral(q) + derivative(q)) * sensor(q) * late(q)
    ms = 1 / min |1 + L|
    gain_margin = min 1 / |L|, where `L` crosses the real axis between -1 and 0
    phase_margin = min |arg(-L)|, where `|L| = 1`
    delay_margin = min (arg(-L) mod 2 pi) / a, where `|L| = 1`

Crossings are interpolated between neighbouring angles.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.compiled import compiled
from botorch_safeslope.control.pid_law import Law

MARGINS = ("ms", "gain_margin", "phase_margin", "delay_margin")
ANGLES = np.geomspace(1e-4, math.pi, 240)  # In radians a sample.
MOST = 100.0  # Stands for an unstable loop's `ms`, and for a gain margin without end.


@compiled
def pid_responses(laws: Array, angles: Array) -> Array:
    """Return the `c x w` responses `C` of records of `Law`, from minus the measurement."""
    responses = np.empty((len(laws), len(angles)), np.complex128)
    for column in range(len(angles)):
        shift = cmath.exp(-1j * angles[column])
        total = shift / (1 - shift)
        for row in range(len(laws)):
            law: Law = laws[row]
            integral = law.ki * (law.present + total)
            derivative = law.kd * (1 - shift) / (1 - (1 - law.follow) * shift)
            sensor = law.sensor_follow / (1 - (1 - law.sensor_follow) * shift)
            late = 1 + law.lateness * (shift - 1)
            responses[row, column] = (law.kp + integral + derivative) * sensor * late
    return responses


@compiled
def margins_of(loops: Array, angles: Array, longest: float) -> Array:
    """Return `c x 4`: the `MARGINS` of `c x w` responses `L` of stable plants.

    The phase margin is in degrees, and the delay margin in samples, up to `longest`. An unstable
    loop's margins are 0.
    """
    results = np.empty((len(loops), 4))
    for row in range(len(loops)):
        loop = loops[row]
        nearest_squared = abs(1 + loop[0]) ** 2
        gain_margin = MOST
        phase_margin = math.pi
        delay_margin = longest
        # Nyquist: the loop is stable if `L` passes left of -1 as often downward as upward.
        passes = 1 if loop[0].real < -1 and loop[0].imag > 0 else 0
        has_wrong_sign = loop[0].imag > 1 and loop[0].real >= -1
        for column in range(1, len(angles)):
            before = loop[column - 1]
            after = loop[column]
            nearest_squared = min(nearest_squared, (1 + after.real) ** 2 + after.imag**2)
            is_last = column == len(angles) - 1
            if is_last or (before.imag > 0) != (after.imag > 0):
                share = 1.0 if is_last else before.imag / (before.imag - after.imag)
                crossing = before.real + share * (after.real - before.real)
                if crossing <= -1:
                    passes += -1 if before.imag > 0 and not is_last else 1
                elif crossing < 0:
                    gain_margin = min(gain_margin, -1 / crossing)
            square_before = before.real**2 + before.imag**2
            square_after = after.real**2 + after.imag**2
            if (square_before > 1) != (square_after > 1):
                share = math.log(square_before) / math.log(square_before / square_after)
                phase = cmath.phase(-before) + share * cmath.phase(after / before)
                angle = angles[column - 1] * (angles[column] / angles[column - 1]) ** share
                phase_margin = min(phase_margin, abs(phase))
                delay_margin = min(delay_margin, phase % (2 * math.pi) / angle)
        is_stable = passes == 0 and not has_wrong_sign and math.isfinite(nearest_squared)
        if is_stable:
            ms = min(1 / math.sqrt(nearest_squared), MOST)
            results[row] = (ms, gain_margin, math.degrees(phase_margin), delay_margin)
        else:
            results[row] = (MOST, 0.0, 0.0, 0.0)
    return results
