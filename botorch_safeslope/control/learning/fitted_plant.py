"""Fits plants to logs, without tuning anything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_number
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.fitting import prior_scores
from botorch_safeslope.control.learning.kept import Test, gathers_speed
from botorch_safeslope.control.learning.pid import checked_columns
from botorch_safeslope.control.learning.plant import Upset
from botorch_safeslope.control.learning.process import FittedProcess, fit_process, has_rival
from botorch_safeslope.control.learning.reading import read_plant_test
from botorch_safeslope.simulation.learner import Log

_MANUAL = 0.02  # An output that changes in a smaller share of the rows is set by hand.
_TAIL_SD = 0.5  # Real plants have slow modes, which a log that ends in motion does not show.


@dataclass(frozen=True)
class FittedPlant:
    """Plants that all fit some logs. `fit_plant` makes it."""

    _fit: FittedProcess

    def simulate(self, time: ArrayLike, output: ArrayLike) -> Array:
        """Return `members x samples`: the measurement's change from rest.

        Args:
            time: Rising times, in the logs' unit. The plant begins as it did in the first log.
            output: The controller's output at those times, which holds until the next.
        """
        time = as_array(time, "time")
        output = as_array(output, "output")
        rises = time.ndim == 1 and (np.diff(time) >= 0).all() and np.diff(time).any()
        if not rises or time.shape != output.shape:
            raise ValueError("time must rise, and output must have one value for each time.")
        even, dt = np.linspace(time[0], time[-1], len(time), retstep=True)
        last_rows = np.searchsorted(time, even + dt / 2, side="right") - 1
        held = output[last_rows]
        family = self._fit.family
        upset = family.upset(self._fit.scores, 0)
        start = Upset(upset.earlier, upset.age, upset.offset)  # Without the first log's load.
        plants = self._fit.plants.sampled(float(dt), family.tests[0].rest, start)
        responses = compiled.open_loops(plants, held)
        responses += self._unseen_tails(even, responses)
        return np.array([np.interp(time, even, it) for it in responses])

    def _unseen_tails(self, time: Array, responses: Array) -> Array:
        """Return each member's error in the part of its response that no log was long enough for.

        That part is about the response itself, later by a log's length and shrunk by the lag.
        """
        family = self._fit.family
        length = max(test.time[-1] for test in family.tests)
        shares = np.exp(-length / self._fit.findings()["lag"])
        errors = _TAIL_SD * prior_scores(family.dim + 2)[:, -1]
        later = np.array([np.interp(time - length, time, it, left=0) for it in responses])
        return (errors * shares)[:, None] * later

    def transfer_function(self) -> Any:
        """Return the linear part of the most typical member, for python-control.

        It is a discrete-time `control.TransferFunction` at the first log's sample time, from the
        output to the measurement, around the output at which that log ends. The dead time is exact.
        """
        import control

        plants = self._fit.plants.linear(self._fit.level)
        dt = self._fit.family.kept_dt
        responses = plants.frequency_response(dt, np.geomspace(1e-3, 0.3, 30))
        typical = np.median(responses.real, axis=0) + 1j * np.median(responses.imag, axis=0)
        distances = np.abs(responses / typical - 1).mean(axis=1)
        member = distances.argmin()
        top, bottom, delay = (part[..., member] for part in plants.polynomials(dt))
        # The polynomials are in powers of `1 / z`, and python-control's in powers of `z`.
        numerator = np.pad(top, (0, len(bottom) - len(top)))
        denominator = np.pad(bottom, (0, int(delay)))
        return control.tf(numerator, denominator, dt)

    def __str__(self) -> str:
        findings = self._fit.findings().items()
        return "\n".join(f"{name}: {np.median(it):.3g} +- {it.std():.2g}" for name, it in findings)


def fit_plant(
    logs: Any, *, columns: Mapping[str, str] | None = None, rest: float | None = None
) -> FittedPlant:
    """Fit 24 plants to one log of a loop, or to a list of logs. The loop may be open or closed.

    The plants spread until they hold the logs between them.

    Args:
        logs: A CSV, TSV or xlsx file, a DataFrame or a dict of arrays, with the columns `time`,
            `measurement` and `output`.
        columns: Other headers for those columns, as in `{"measurement": "T1"}`.
        rest: The output before a log that begins with the step. By default it is fitted.

    Returns:
        An object whose `simulate(time, output)` gives `members x samples`: the measurement's
        change from rest. `transfer_function()` gives python-control a typical member, and printing
        it gives the gain, the lag and the dead time.

    Raises:
        ValueError: If no such plants explain the logs, or if the logs begin in motion and leave
            the gain open. The message names the likely cause.
    """
    headers = checked_columns(columns)
    rest = None if rest is None else as_number(rest, "rest")
    is_list = isinstance(logs, list | tuple) and not _is_rows(logs)
    given = logs if is_list else [logs]
    kept = [read_plant_test(log, headers, rest) for log in given]
    tests = [Test.of(log, rest) for log in kept]
    if not tests:
        raise ValueError("logs is empty. Give at least one.")
    fit = fit_process(tests)
    if fit.refutation:
        raise ValueError(fit.refutation)
    if not any(_shows_rest(log, rest) for log in kept) and has_rival(fit, tests):
        cure = ", or give rest= if it begins exactly at the step" if rest is None else ""
        raise ValueError(
            "Nothing shows that the log begins at rest, and plants of quite different gains "
            f"explain it alike. Begin it a few rows before the step{cure}."
        )
    return FittedPlant(fit)


def _shows_rest(log: Log, rest: float | None) -> bool:
    """Say whether a log has rows at rest, or follows from the given `rest` as a step would."""
    test = Test.of(log, None)
    if test.is_rest_known:
        return True
    if rest is None:
        return False
    is_change = np.diff(test.output) != 0
    is_manual = is_change.mean() < _MANUAL and not is_change[0]
    return bool(is_manual or gathers_speed(test))


def _is_rows(logs: Any) -> bool:
    """Say whether a list is one log, with a dict of numbers for each row."""
    first = logs[0] if logs else None
    return isinstance(first, Mapping) and all(np.ndim(value) == 0 for value in first.values())
