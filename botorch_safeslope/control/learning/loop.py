"""The members of one loop: each has a plant and a law, and can run any gains in any test.

Notation: `n` sets of gains, `m` members, `t` samples and `w` frequencies. A run is one set of gains
on one member. The member changes fastest, so that `n m` runs reshape to `n x m`.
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
_LONGEST_LOAD_TEST = 3  # In lengths of the kept log. It bounds the cost of a simulation.
_PULSE = 1e-6  # As a share of the measurement's range. So small a pulse meets no nonlinearity.


def test_of(stated: Stated, x: Point, log: Log) -> Test:
    """Return a trial's test. A rest that is not known is the first output without its kick."""
    error = log["setpoint"][0] - log["measurement"][0]
    if stated.controller is None:
        kick = stated.gains(x).kp * error
    else:
        step = stated.controller(dt=log["time"][1], **x)
        kick = step(error, np.zeros(()))

    output = log["output"]
    low, high = stated.ends
    has_kick = abs(kick) > _LEAST_KICK * np.ptp(output)
    is_held = has_kick and output[0] == output[1]
    is_free = low < output[0] < high and not is_held
    # A clipped output hides its kick. Most controllers are switched on with nothing integrated.
    rest = output[0] - np.squeeze(kick) if is_free else 0.0
    return Test.of(log, stated.rest, guess=float(np.clip(rest, low, high)))


def as_points(x: Point) -> dict[str, Array]:
    """Return one set of gains as `n = 1` values of each parameter."""
    return {name: np.array([value]) for name, value in x.items()}


class Loop:
    """Fits members to some trials, and to earlier tests of the plant.

    Attributes:
        tests: The trials'. The first is the reference test.
        law: `None` for a controller of the user's own.
    """

    def __init__(
        self, stated: Stated, logged: Sequence[tuple[Point, Log]], earlier: Sequence[Log]
    ) -> None:
        self.stated = stated
        self.tests = [test_of(stated, x, log) for x, log in logged]
        self._ends = ends_shown(stated.ends, self.tests)
        plant_tests = [Test.of(log, stated.rest) for log in earlier]
        self.process = fit_process(self.tests + plant_tests)
        self._plants = self.process.plants
        self._linear = self._plants.linear(self.process.level)
        self._size = len(self._plants.gain)
        self.law: FittedLaw | None = None
        if stated.controller is None:
            gains = [stated.gains(x) for x, _ in logged]
            trials = list(zip(gains, self.tests, strict=True))
            self.law = fit_law(stated, trials, self._ends)

    @property
    def misfit(self) -> float:
        """As `Members.misfit`."""
        if self.law is None:
            return self.process.misfit
        return math.hypot(self.process.misfit, self.law.misfit)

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
        values_per_point = self._size * len(self.tests[0].output)
        block_size = max(_MOST_VALUES // values_per_point, 1)
        blocks = []
        for first in range(0, _count(points), block_size):
            rows = slice(first, first + block_size)
            block = {name: values[rows] for name, values in points.items()}
            blocks.append(self._outputs_of_block(block, set(names)))

        outputs = {}
        for name in names:
            values = np.vstack([block[name] for block in blocks])
            outputs[name] = _finite(values)
        return outputs

    def _outputs_of_block(self, points: Points, names: set[str]) -> dict[str, Array]:
        """Return the named outputs, and the others that come from the same simulations."""
        outputs: dict[str, Array] = {}
        if names.intersection(MEASURED):
            outputs.update(zip(MEASURED, self.figures(points), strict=True))
        if names.intersection(MARGINS):
            outputs.update(zip(MARGINS, self._margins(points), strict=True))
        if names.intersection(LOAD_OUTPUTS):
            errors = np.abs(self.load_response(points))
            outputs["load_iae"] = self.tests[0].dt * errors.sum(axis=2)
            outputs["load_peak"] = errors.max(axis=2)
        return outputs

    def figures(self, points: Points, trial: int | None = None, longer: int = 1) -> Array:
        """Return `4 x n x m` values of `MEASURED`. The arguments are those of `step_response`."""
        test = self.tests[trial or 0].longer(longer)
        measurements, outputs = self.step_response(points, trial, longer)
        n, m, t = measurements.shape
        measurements = measurements.reshape(n * m, t)
        outputs = outputs.reshape(n * m, t)
        edges = test.dt * np.arange(t + 1)
        figures = compiled.figures(
            edges, test.counts, test.setpoint, test.moves, measurements, outputs
        )
        figures[:, TRAVEL] += test.way_from_rest(outputs[:, 0])
        return _finite(figures.T.reshape(-1, n, m))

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
        reference = self.tests[0]
        samples = round(reference.duration / reference.dt)
        samples = min(samples, _LONGEST_LOAD_TEST * len(reference.output))
        test = replace(reference, setpoint=np.zeros(samples), rest=0.0, quantum=0.0)
        plants = self._linear.sampled(test.dt, test.rest, Upset(offset=1.0))
        integrals = np.zeros(self._size)
        noise = np.zeros((self._size, samples))
        measurements, _ = self._run(points, test, plants, integrals, NO_ENDS, noise)
        return measurements

    def frequency_response(self, points: Points) -> Array:
        """Return the `n x m x w` open-loop responses at `ANGLES`."""
        dt = self.tests[0].dt
        if self.law is None:
            controllers = self._pulse_spectrum(points)[:, None]
        else:
            laws = self._laws(points, dt, NO_ENDS)
            controllers = pid_responses(laws, ANGLES)
            controllers = controllers.reshape(-1, self._size, len(ANGLES))
        return controllers * self._linear.frequency_response(dt, ANGLES)

    def _margins(self, points: Points) -> Array:
        """Return `4 x n x m` values of `MARGINS`, with the delay margin in the log's time."""
        reference = self.tests[0]
        open_loops = self.frequency_response(points).reshape(-1, len(ANGLES))
        longest_delay = reference.duration / reference.dt
        margins = margins_of(open_loops, ANGLES, longest_delay)
        margins[:, MARGINS.index("delay_margin")] *= reference.dt
        return margins.T.reshape(len(MARGINS), -1, self._size)

    def _earlier_inputs(self) -> Array:
        """Return `m` values of `Upset.earlier` for the next trial.

        It may begin as any trial so far did, or at rest. The members take these cases in turn.
        """
        cases = []
        for number in range(len(self.tests)):
            upset = self.process.family.upset(self.process.scores, number)
            cases.append(upset.earlier)
        cases.append(np.zeros(self._size))
        members = np.arange(self._size)
        case_of_member = members % len(cases)
        return np.array(cases)[case_of_member, members]

    def _noise(self, test: Test) -> Array:
        """Return `m x t` errors of the sensor before it rounds. They drive the output's travel."""
        logged_sd = min(trial.noise_sd for trial in self.tests)
        rounding_variance = test.quantum**2 / 12
        least_variance = (test.quantum / 10) ** 2
        sd = math.sqrt(max(logged_sd**2 - rounding_variance, least_variance))
        rng = np.random.default_rng(0)
        noise = rng.normal(0, sd, (len(test.setpoint), self._size))
        # The true value may lie anywhere within one step of the sensor.
        offsets = test.quantum * rng.uniform(-0.5, 0.5, self._size)
        return np.ascontiguousarray((noise + offsets).T)

    def _laws(self, points: Points, dt: float, ends: Array) -> Array:
        """Return the `n m` records of `Law`."""
        assert self.law is not None
        gains = self.stated.gains(_as_columns(points))
        laws = self.law.forms.law(gains, dt, ends)
        return compiled.records(laws)

    def _run(
        self, points: Points, test: Test, plants: Array, integrals: Array, ends: Array, noise: Array
    ) -> tuple[Array, Array]:
        """Return the `n x m x t` measurements and outputs of the closed loops."""
        phase = float(test.measurement[-1])  # Any logged value lies on a step of the sensor.
        if self.stated.controller is None:
            laws = self._laws(points, test.dt, ends)
            measurements, outputs = compiled.closed_loops(
                plants, laws, integrals, test.setpoint, noise, test.quantum, phase
            )
        else:
            measurements, outputs = self._run_controller(points, test, plants, ends, noise, phase)
        shape = (-1, self._size, len(test.setpoint))
        return measurements.reshape(shape), outputs.reshape(shape)

    def _run_controller(
        self, points: Points, test: Test, plants: Array, ends: Array, noise: Array, phase: float
    ) -> tuple[Array, Array]:
        """Return the `n m x t` measurements and outputs under the user's own controller."""
        assert self.stated.controller is not None
        step = self.stated.controller(dt=test.dt, **_as_columns(points))
        runs = _count(points) * self._size
        states = compiled.first_states(plants, runs)
        effects = np.zeros((runs, len(test.setpoint)))
        measurements = np.empty(effects.shape)
        outputs = np.empty(effects.shape)
        output = np.zeros(runs)
        rests = np.full((1, self._size), test.rest)  # Widens an action that all members share.
        for t, setpoint in enumerate(test.setpoint):
            measured = compiled.advance(
                plants, states, effects, t, output, noise, test.quantum, phase
            )
            action = step(setpoint, measured.reshape(-1, self._size))
            output = np.clip(rests + action, *ends).ravel()
            measurements[:, t] = measured
            outputs[:, t] = output
        return measurements, outputs

    def _pulse_spectrum(self, points: Points) -> Array:
        """Return the `n x w` responses of the user's controller, from a small pulse."""
        assert self.stated.controller is not None
        reference = self.tests[0]
        samples = len(reference.output)
        step = self.stated.controller(dt=reference.dt, **points)
        error = _PULSE * np.ptp(reference.measurement)
        measurements = np.zeros((samples, _count(points)))
        measurements[1] = -error
        actions = np.array([step(0.0, measured) for measured in measurements])
        # An integral's response never ends, but its changes do. So transform those, and sum after.
        changes = np.diff(actions / error, axis=0)
        phases = np.outer(np.arange(samples - 1), ANGLES)
        shifts = np.exp(-1j * phases)
        return changes.T @ shifts / (1 - shifts[1])


def _count(points: Points) -> int:
    """Return `n`."""
    first_values = next(iter(points.values()))
    return len(first_values)


def _as_columns(points: Points) -> dict[str, Array]:
    """Return `n x 1` values, which broadcast with the `m` members."""
    return {name: values[:, None] for name, values in points.items()}


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=UNBOUNDED).clip(max=UNBOUNDED)
