"""The members of one loop: each has a plant and a law, and can run any gains in any test.

Notation: `n` sets of gains, `m` members and `t` samples. A loop's runs go through the members
first, so that `n m` of them reshape to `n x m`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.gains import Stated
from botorch_safeslope.control.learning.kept import Test
from botorch_safeslope.control.learning.law import FittedLaw, ends_shown, fit_law
from botorch_safeslope.control.learning.margins import ANGLES, MARGINS, margins_of, pid_responses
from botorch_safeslope.control.learning.measuring import MEASURED, TRAVEL, UNBOUNDED
from botorch_safeslope.control.learning.plant import Upset
from botorch_safeslope.control.learning.process import REFUTING_MISFIT, fit_process
from botorch_safeslope.control.learning.signals import NO_ENDS
from botorch_safeslope.simulation.learner import Log
from botorch_safeslope.space.named import Point

Points = Mapping[str, Array]

LOAD_OUTPUTS = ("load_iae", "load_peak")
_LEAST_KICK = 0.1  # As a share of the output's range in a log. A smaller one is noise.
_MOST_VALUES = 500_000  # That one simulation holds.


def test_of(stated: Stated, x: Point, log: Log) -> Test:
    """Return a trial's test. A rest that is not known is the first output without its kick."""
    error = log["setpoint"][0] - log["measurement"][0]
    if stated.controller is None:
        kick = stated.gains(x).kp * error
    else:
        kick = stated.controller(dt=log["time"][1], **x)(error, np.zeros(()))
    first = log["output"][0]
    # A clipped output hides its kick. Most controllers are switched on with nothing integrated.
    is_held = first == log["output"][1] and abs(kick) > _LEAST_KICK * np.ptp(log["output"])
    is_free = stated.ends[0] < first < stated.ends[1] and not is_held
    guess = float(np.clip(first - np.squeeze(kick) if is_free else 0.0, *stated.ends))
    return Test.of(log, stated.rest, guess)


class Loop:
    """Fits members to some trials, and to earlier tests of the plant.

    Attributes:
        tests: The trials'. The first is the reference test.
        law: `None` for a controller of the user's own.
    """

    def __init__(
        self, stated: Stated, logged: Sequence[tuple[Point, Log]], earlier: Sequence[Log]
    ) -> None:
        self._stated = stated
        self.tests = [test_of(stated, x, log) for x, log in logged]
        self._ends = ends_shown(stated.ends, self.tests)
        self.process = fit_process([*self.tests, *(Test.of(log, stated.rest) for log in earlier)])
        self._plants = self.process.plants
        self._linear = self._plants.linear(self.process.level)
        self._size = len(self._plants.gain)
        self.law: FittedLaw | None = None
        if stated.controller is None:
            trials = [(stated.gains(x), it) for (x, _), it in zip(logged, self.tests, strict=True)]
            self.law = fit_law(stated, trials, self._ends)

    @property
    def misfit(self) -> float:
        """As `Members.misfit`."""
        return math.hypot(self.process.misfit, 0.0 if self.law is None else self.law.misfit)

    @property
    def refutation(self) -> str:
        """As `Members.refutation`."""
        if self.law is None or self.law.misfit <= REFUTING_MISFIT:
            return self.process.refutation
        return (
            f"The best PID law misses the logged output by {self.law.misfit:.0%} of its range. The "
            "controller may have a dead band, or another law. Give that as controller=."
        )

    def outputs(self, points: Points, names: Sequence[str]) -> dict[str, Array]:
        """Return `n x m` values of some outputs, at `n` values of each parameter."""
        count = len(next(iter(points.values())))
        size = max(_MOST_VALUES // (self._size * len(self.tests[0].output)), 1)
        parts = []
        for first in range(0, count, size):
            block = {name: values[first : first + size] for name, values in points.items()}
            found: dict[str, Array] = {}
            if set(names) & set(MEASURED):
                found |= dict(zip(MEASURED, self.figures(block), strict=True))
            if set(names) & set(MARGINS):
                found |= dict(zip(MARGINS, self._margins(block), strict=True))
            if set(names) & set(LOAD_OUTPUTS):
                errors = np.abs(self.load_response(block))
                found["load_iae"] = self.tests[0].dt * errors.sum(axis=2)
                found["load_peak"] = errors.max(axis=2)
            parts.append(found)
        return {name: _finite(np.vstack([part[name] for part in parts])) for name in names}

    def figures(self, points: Points, trial: int | None = None, longer: int = 1) -> Array:
        """Return `4 x n x m` values of `MEASURED`. The arguments are those of `step_response`."""
        test = self.tests[trial or 0].longer(longer)
        measurements, outputs = self.step_response(points, trial, longer)
        shape = measurements.shape
        edges = test.dt * np.arange(shape[2] + 1)
        signals = measurements.reshape(-1, shape[2]), outputs.reshape(-1, shape[2])
        figures = compiled.figures(edges, test.counts, test.setpoint, test.moves, *signals)
        figures[:, TRAVEL] += test.way_from_rest(signals[1][:, 0])
        return _finite(figures.T.reshape(-1, *shape[:2]))

    def step_response(
        self, points: Points, trial: int | None = None, longer: int = 1
    ) -> tuple[Array, Array]:
        """Return the `n x m x t` measurements, from their first value, and the outputs.

        Args:
            trial: Run the test of this trial, with all that it met. By default it is the reference
                test, which has no load.
            longer: A factor on the test's length.
        """
        number = trial or 0
        test = self.tests[number].longer(longer)
        upset = self.process.family.upset(self.process.scores, number)
        if trial is None:
            upset = upset._replace(earlier=self._earlier_inputs(), load=0.0)
        integrals = np.full(self._size, test.rest)
        if self.law is not None and not (test.is_rest_known and test.begins_at_rest):
            integrals = self.law.family.integrals(self.law.scores, number)
        plants = self._plants.sampled(test.dt, test.rest, upset)
        return self._run(points, test, plants, integrals, self._ends, self._noise(test))

    def load_response(self, points: Points) -> Array:
        """Return the `n x m x t` responses to a unit step at the input of the linear plants."""
        first = self.tests[0]
        count = min(round(first.duration / first.dt), 3 * len(first.output))
        test = replace(first, setpoint=np.zeros(count), rest=0.0, quantum=0.0)
        plants = self._linear.sampled(test.dt, 0.0, Upset(offset=1.0))
        nothing = np.zeros((self._size, count))
        return self._run(points, test, plants, nothing[:, 0].copy(), NO_ENDS, nothing)[0]

    def frequency_response(self, points: Points) -> Array:
        """Return the `n x m x w` open-loop responses at `ANGLES`."""
        dt = self.tests[0].dt
        if self.law is None:
            controllers = self._pulse_spectrum(points)[:, None]
        else:
            controllers = pid_responses(self._laws(points, dt, NO_ENDS), ANGLES)
            controllers = controllers.reshape(-1, self._size, len(ANGLES))
        return controllers * self._linear.frequency_response(dt, ANGLES)

    def _margins(self, points: Points) -> Array:
        first = self.tests[0]
        loops = self.frequency_response(points).reshape(-1, len(ANGLES))
        margins = margins_of(loops, ANGLES, first.duration / first.dt)
        margins[:, MARGINS.index("delay_margin")] *= first.dt
        return margins.T.reshape(len(MARGINS), -1, self._size)

    def _earlier_inputs(self) -> Array:
        """The next trial may begin as any so far did, or at rest. The members take turns."""
        family = self.process.family
        options = [family.upset(self.process.scores, it).earlier for it in range(len(self.tests))]
        options.append(np.zeros(self._size))
        members = np.arange(self._size)
        return np.array(options)[members % len(options), members]

    def _noise(self, test: Test) -> Array:
        """Return `m x t` errors of the sensor before its steps. They drive the output's travel."""
        sd = min(it.noise_sd for it in self.tests)
        quantum = test.quantum
        sd = math.sqrt(max(sd**2 - quantum**2 / 12, (quantum / 10) ** 2))
        rng = np.random.default_rng(0)
        noise = rng.normal(0, sd, (len(test.setpoint), self._size))
        return np.ascontiguousarray((noise + quantum * rng.uniform(-0.5, 0.5, self._size)).T)

    def _laws(self, points: Points, dt: float, ends: Array) -> Array:
        assert self.law is not None
        gains = self._stated.gains({name: values[:, None] for name, values in points.items()})
        return compiled.records(self.law.forms.law(gains, dt, ends))

    def _run(
        self, points: Points, test: Test, plants: Array, integrals: Array, ends: Array, noise: Array
    ) -> tuple[Array, Array]:
        sensor = noise, test.quantum, float(test.measurement[-1])
        shape = (-1, self._size, len(test.setpoint))
        if self._stated.controller is None:
            laws = self._laws(points, test.dt, ends)
            signals = compiled.closed_loops(plants, laws, integrals, test.setpoint, *sensor)
            return signals[0].reshape(shape), signals[1].reshape(shape)
        step = self._stated.controller(dt=test.dt, **{k: v[:, None] for k, v in points.items()})
        runs = len(next(iter(points.values()))) * self._size
        states = np.zeros((runs, 8))
        effects = np.zeros((runs, len(test.setpoint)))
        measurements = np.empty(effects.shape)
        outputs = np.empty(effects.shape)
        output = np.zeros(runs)
        for t, setpoint in enumerate(test.setpoint):
            measured = compiled.advance(plants, states, effects, t, output, *sensor)
            action = step(setpoint, measured.reshape(shape[:2]))
            output = np.clip(test.rest + action + np.zeros((1, self._size)), *ends).ravel()
            measurements[:, t] = measured
            outputs[:, t] = output
        return measurements.reshape(shape), outputs.reshape(shape)

    def _pulse_spectrum(self, points: Points) -> Array:
        """Return the `n x w` responses of the user's controller, from a small pulse."""
        assert self._stated.controller is not None
        first = self.tests[0]
        step = self._stated.controller(dt=first.dt, **points)
        pulse = np.zeros((len(first.output), len(next(iter(points.values())))))
        pulse[1] = -1e-6 * np.ptp(first.measurement)
        responses = np.array([step(0.0, measured) for measured in pulse]) / -pulse[1]
        # An integral's response never ends, but its changes do.
        shifts = np.exp(-1j * np.outer(np.arange(len(pulse) - 1), ANGLES))
        return np.diff(responses, axis=0).T @ shifts / (1 - shifts[1])


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=UNBOUNDED).clip(max=UNBOUNDED)
