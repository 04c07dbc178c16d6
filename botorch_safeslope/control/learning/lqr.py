"""Learns a plant from the logs of state feedback."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_safeslope.checks import Array, as_positive
from botorch_safeslope.control.learning.feedback.log import Run, column_names, kept_log, read_rows
from botorch_safeslope.control.learning.feedback.pace import samples_in_row
from botorch_safeslope.control.learning.feedback.poles import slowest_poles
from botorch_safeslope.control.learning.feedback.readings import as_outputs, readings_of, shown_by
from botorch_safeslope.control.lqr import LQRObjective
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.simulation.learner import (
    Learner,
    Log,
    Logged,
    Members,
    Reading,
    RefusedLogError,
    Response,
)
from botorch_safeslope.space.named import Point, by_name, require_known

if TYPE_CHECKING:
    from botorch_safeslope.control.learning.feedback.coverage import Fitted
    from botorch_safeslope.control.learning.feedback.plants import Plants

MAX_STATES = 12
# Journals store a digest of these. Another one would have their logs scored again.
_DESCRIBED = ("A", "B", "Q", "R", "starts", "horizon", "log", "continuous", "dt")


class LQRLearner(Learner):
    """A simulator of the feedback `u = -K z` that is fitted to the logs of a `Study`'s trials.

    The study's parameters, in order, are the rows of `K` end to end. Its outputs are those of
    `LQRObjective.outputs`, such as "cost". They are measured on each log, and stated for the
    design's initial states and horizon. The plant may be late, and may clip its inputs.

    A log has a row for each sample of the controller, from the one at which it is switched on. It
    is a file or a DataFrame with the columns `z1`, `z2`, ..., `u1`, ... and perhaps `time`; or
    `{"states": Z, "inputs": U}`, with `T + 1` rows of states and `T` of inputs; or python-control's
    `TimeResponseData`. It needs no dither.

    Examples:
        >>> study = Study(ranges, minimize="cost", ..., simulator=LQRLearner(design))
        >>> study.tell(x, log={"states": Z, "inputs": U})

    Args:
        design: A rough model, with up to 12 states. It also defines the cost.
        error: The standard deviation of each entry of `A - I` and of `B` before any log, as a
            share of that entry.
        columns: A log's headers where they differ from ours, such as `{"z1": "speed"}`.
    """

    def __init__(
        self, design: LQRObjective, error: float = 0.5, *, columns: Mapping[str, str] | None = None
    ) -> None:
        if type(design) is not LQRObjective:
            raise TypeError(f"design must be an LQRObjective, got {design!r:.80}.")
        self._stack = design.stack
        self._error = as_positive(error, "error")
        self._outputs = self._stack.quantities
        self._states, self._inputs = design.B.shape
        if self._states > MAX_STATES:
            raise TooLargeError(f"design has {self._states} states; the limit is {MAX_STATES}.")
        names = column_names(self._states, self._inputs)
        given = by_name({} if columns is None else columns, "columns")
        require_known(given, dict.fromkeys(names), "columns")
        self._headers = {name: str(given.get(name, name)) for name in names}

    def _describe(self) -> dict[str, Any]:
        content = repr([np.asarray(getattr(self._stack, name)).tolist() for name in _DESCRIBED])
        return {"code": hashlib.sha256(content.encode()).hexdigest()[:16], "error": self._error}

    def _require_parameters(self, names: Sequence[str]) -> None:
        if len(names) != self._stack.dim:
            raise ValueError(
                f"K has {self._inputs} x {self._states} entries, but the study has {len(names)} "
                "parameters and contexts. Give one for each entry, row by row, and no others."
            )

    def _gains(self, x: Point) -> Array:
        return np.array(list(x.values()), dtype=float).reshape(self._inputs, self._states)

    def _read(self, x: Point, given: Any) -> Log:
        K = self._gains(x)
        dt = None if self._stack.dt is None else float(self._stack.dt[0])
        rows, interval = read_rows(given, self._headers, K, dt)
        run = Run(rows, K)
        if run.follows_other_gains():
            cause = "Is it another trial's log, or are the states in another order?"
            if run.has_flat_top:
                cause = "A state stays at the end of its logged range. Log it with a wider one."
            raise RefusedLogError(
                f"The log's inputs are not -K times its states, for this trial's gains. {cause}",
                shown_by(self._stack, run),
            )
        stride = samples_in_row(self._stack, self._error, run, interval)
        if stride > 1:
            raise RefusedLogError(
                f"A row of the log seems to span {stride} samples of the design. Log every sample "
                "of the controller. If this log does, give it a time that counts them: 0, 1, 2, "
                "and so on.",
                shown_by(self._stack, run),
            )
        return kept_log(rows, K)

    def _readings(self, x: Point, log: Log, earlier: Logged) -> dict[str, Reading]:
        members = self._members([*earlier, (x, log)])
        assert members is not None
        assert isinstance(members.at, _Outputs)
        with np.errstate(all="ignore"):  # Members may be unstable.
            return readings_of(Run.of(log, self._gains(x)), members.at.fitted)

    def _fit(self, logged: Logged) -> Members:
        # Numba is slow to import.
        from botorch_safeslope.control.learning.feedback.coverage import fit_plants, replayed

        runs = [Run.of(log, self._gains(x)) for x, log in logged]
        fitted = fit_plants(self._stack, self._error, runs)
        plants = fitted.plants

        def responses() -> list[Response]:
            return [
                Response(np.arange(len(run.rows)), replayed(plants, run)[:, 0].T, run.rows[:, 0])
                for run in runs
            ]

        def foresee(x: Point) -> Response:
            Z = runs[0].states
            path = plants.replay(self._gains(x), Z[0], len(Z) - 1, len(Z)).path
            return Response(np.arange(len(Z)), path[:, 0].T)

        def poles(x: Point) -> Array:
            return slowest_poles(plants.both, plants.delay, plants.lag, self._gains(x))

        findings = _findings(plants)
        at = _Outputs(fitted)
        return Members(
            at, fitted.misfit, findings, responses, foresee, fitted.refutation, poles=poles
        )


@dataclass(frozen=True, eq=False)
class _Outputs:
    """`Members.at`, which also holds the fit for the readings."""

    fitted: Fitted

    def __call__(self, points: Mapping[str, Array], names: Sequence[str]) -> dict[str, Array]:
        plants = self.fitted.plants
        states, inputs = plants.design.B.shape[:2]
        entries = np.column_stack(list(points.values())).astype(float)
        gains = entries.reshape(-1, inputs, states)
        with np.errstate(all="ignore"):
            outputs = as_outputs(plants.design, plants.figures(gains))
        return {name: outputs[name].clip(max=1e30) for name in names}


def _findings(plants: Plants) -> dict[str, Array]:
    """Return the entries of `A` and `B`, the delay with the lag, and the limits that show."""
    states, inputs = plants.design.B.shape[:2]
    A, B = np.hsplit(plants.both, [states])
    findings = {f"A{i + 1},{j + 1}": A[i, j] for i, j in np.ndindex(states, states)}
    findings |= {f"B{i + 1},{j + 1}": B[i, j] for i, j in np.ndindex(states, inputs)}
    findings["delay"] = plants.delay + plants.lag
    tightest_limits = np.abs(plants.ends).min(axis=(0, 1))  # k x m
    for j, limits in enumerate(tightest_limits):
        # Limits that no log has reached are spread over orders of magnitude.
        if limits.max() < min(3 * limits.min(), 1e100):
            findings[f"limit{j + 1}"] = limits
    return findings
