"""Plants with one input and one output, and their sampled form.

The input passes a backlash, a rate limit and a curved gain. Then come a dead time, two lags, a
second-order pair, a zero, and perhaps a flexible mode, as of a shaft.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled


class Process(NamedTuple):
    """`c` plants: each field has `c` values, in the logs' units. Signals are changes from rest.

    Attributes:
        swing: The largest change of the output in the first log.
        curve: The gain grows about as `exp(curve * asinh(input / swing))`.
        period: `tau` of the pair `1 / (1 + 2 damping tau s + tau^2 s^2)`.
        zero: `T` of `1 + T s`.
        mode_strength: `a` of a flexible mode `1 + a s^2 / (s^2 + 2 mode_damping w s + w^2)`.
        mode_frequency: Its `w`, in radians for each unit of time. It is inf without a mode.
        rest: The output from which the curve counts.
    """

    gain: Array
    lag: Array
    second_lag: Array
    period: Array
    damping: Array
    zero: Array
    mode_strength: Array
    mode_frequency: Array
    mode_damping: Array
    dead_time: Array
    backlash: Array
    rate: Array
    curve: Array
    swing: Array
    rest: Array

    def linear(self, level: float) -> Process:
        """Return the plants for small changes around an output, with the curve's slope there."""
        # This is the derivative of `compiled._curved`.
        share = (level - self.rest) / self.swing
        bend = self.curve * share / (4 + 0.88 * np.abs(share))
        slope = (1 + bend) ** 3 * (1 + bend + 4 * bend / (1 + 0.22 * np.abs(share)))
        none = np.zeros(len(slope))
        return self._replace(gain=self.gain * slope, curve=none, backlash=none, rate=none + np.inf)

    def polynomials(self, dt: float) -> tuple[Array, Array, Array]:
        """Return the `5 x c` numerator, the `7 x c` denominator and the `c` whole delays."""
        tau = (self.period / dt) ** 2
        drag = 2 * self.damping * self.period / dt
        first = self.lag / dt
        second = self.second_lag / dt
        # About the dead time and half a sample for the hold, but smooth and at least one sample.
        delay = 0.5 + np.hypot(self.dead_time / dt, 0.5)
        whole, part = np.divmod(delay, 1)
        # Backward differences keep every plant stable.
        lags = _product([1 + first, -first], [1 + second, -second])
        bottom = _product(lags, [1 + drag + tau, -drag - 2 * tau, tau])
        top = self.gain * _product([1 - part, part], [1 + self.zero / dt, -self.zero / dt])
        mode_top, mode_bottom = self._mode(dt)
        top = _product(top, mode_top)
        bottom = _product(bottom, mode_bottom)
        return top / bottom[0], bottom / bottom[0], whole.clip(1, 1e6)

    def _mode(self, dt: float) -> tuple[list[Array], list[Array]]:
        """Return the mode's polynomials. Backward differences would damp it, so its poles match."""
        angle = self.mode_frequency * dt
        radius = np.exp(-self.mode_damping * angle)
        bottom = [np.ones(len(angle)), -2 * radius * np.cos(angle.clip(max=math.pi)), radius**2]
        weight = self.mode_strength * (bottom[0] - bottom[1] + bottom[2]) / 4
        return [bottom[0] + weight, bottom[1] - 2 * weight, bottom[2] + weight], bottom

    def sampled(self, dt: float, rest: Any, upset: Upset) -> Array:
        """Return the records that the compiled loops take, for a test that begins at `rest`."""
        top, bottom, delay = self.polynomials(dt)
        coefficients = {f"top{power}": top[power] for power in range(len(top))}
        coefficients |= {f"bottom{power}": bottom[power] for power in range(1, len(bottom))}
        sampled = Sampled(
            **coefficients,
            delay=delay,
            backlash=self.backlash,
            stride=self.rate * dt,
            curve=self.curve,
            swing=self.swing,
            rest=rest,
            level=rest - self.rest,
            earlier=upset.earlier,
            age=np.ceil(upset.age / dt),
            offset=upset.offset,
            load=upset.load,
            load_at=upset.load_at / dt,
        )
        return compiled.records(sampled)

    def frequency_response(self, dt: float, angles: Array) -> Array:
        """Return the `c x w` responses of the linear part at `w` angles a sample."""
        top, bottom, delays = self.polynomials(dt)
        shifts = np.exp(-1j * np.outer(np.arange(len(bottom)), angles))
        undelayed = top.T @ shifts[: len(top)] / (bottom.T @ shifts)
        return undelayed * np.exp(-1j * np.outer(delays, angles))


class Upset(NamedTuple):
    """The steps at a plant's input that no log holds. Each is a number, or one for each plant.

    Attributes:
        earlier: One that came `age` before the log.
        offset: One at its start.
        load: One at the time `load_at`.
    """

    earlier: Any = 0.0
    age: Any = 0.0
    offset: Any = 0.0
    load: Any = 0.0
    load_at: Any = 0.0


class Sampled(NamedTuple):
    """A `Process` and an `Upset` at one sample time. Times are in samples.

    Attributes:
        stride: The most that the actuator moves in a sample.
        level: How far this test's `rest` lies above that of the curve.
    """

    top0: Any
    top1: Any
    top2: Any
    top3: Any
    top4: Any
    bottom1: Any
    bottom2: Any
    bottom3: Any
    bottom4: Any
    bottom5: Any
    bottom6: Any
    delay: Any
    backlash: Any
    stride: Any
    curve: Any
    swing: Any
    rest: Any
    level: Any
    earlier: Any
    age: Any
    offset: Any
    load: Any
    load_at: Any


def _product(first: Sequence[Array] | Array, second: Sequence[Array]) -> Array:
    """Multiply `c` pairs of polynomials, whose coefficients lie along the first axis."""
    result = np.zeros((len(first) + len(second) - 1, len(first[0])))
    for power, term in enumerate(first):
        result[power : power + len(second)] += term * np.array(second)
    return result
