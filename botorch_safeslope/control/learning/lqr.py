"""Learns `A` and `B` from the logs of state feedback."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, as_array, as_positive
from botorch_safeslope.control.learning.fitting import Fit, fit_members, prior_scores
from botorch_safeslope.control.lqr import LQRObjective
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.simulation.learner import Learner, Log, Logged, Members, Reading, Response
from botorch_safeslope.space.named import Point, by_name

MAX_STATES, MAX_SAMPLES = 12, 2_000_000
_KEPT_SAMPLES = 1_000
_LAG_SD = 0.3  # Of an actuator's lag that the design lacks, in samples.
_START_SD = 0.05  # Of the first state, as a share of its largest value.
_LEAST_SD = 0.05  # Of any entry, as a share of the largest in its row.
_HIDDEN = 1e-6  # The actuator's state is scaled by this, so that it counts in no norm.


class LQRLearner(Learner):
    """A simulator of the feedback `u = -K z` that is fitted to the logs of a `Study`'s trials.

    The study's parameters, in order, are the rows of `K` end to end. Its outputs are those of
    `LQRObjective.outputs`, such as "cost". A log is `{"states": Z, "inputs": U}`, with `T + 1`
    rows of states and `T` of inputs, at the design's sample time. It needs no dither.

    Examples:
        >>> study = Study(ranges, minimize="cost", ..., simulator=LQRLearner(design))
        >>> study.tell(x, {"cost": c}, log={"states": Z, "inputs": U})

    Args:
        design: A rough model, with up to 12 states. It also defines the cost.
        error: The standard deviation of each entry of `A - I` and of `B` before any log, as a
            share of that entry.
    """

    def __init__(self, design: LQRObjective, error: float = 0.5) -> None:
        if type(design) is not LQRObjective:
            raise TypeError(f"design must be an LQRObjective, got {design!r:.80}.")
        self._stack, self._error = design.stack, as_positive(error, "error")
        self._outputs, (self._states, self._inputs) = self._stack.quantities, design.B.shape
        if self._states > MAX_STATES:
            raise TooLargeError(f"design has {self._states} states; the limit is {MAX_STATES}.")

    def _describe(self) -> dict[str, Any]:
        content = repr([np.asarray(value).tolist() for value in vars(self._stack).values()])
        return {"code": hashlib.sha256(content.encode()).hexdigest()[:16], "error": self._error}

    def _require_parameters(self, names: Sequence[str]) -> None:
        if len(names) != self._stack.dim:
            raise ValueError(
                f"K has {self._inputs} x {self._states} entries, but the study has {len(names)} "
                "parameters and contexts. Give one for each entry, row by row, and no others."
            )

    def _read(self, x: Point, given: Any) -> Log:
        given = by_name(given, "log")
        if not given.keys() >= {"states", "inputs"}:
            raise ValueError(f"log must have 'states' and 'inputs', got {list(given)!r:.80}.")
        Z, U = (as_array(given[name], f"The log's {name}") for name in ("states", "inputs"))
        Z, U = (values[:, None] if values.ndim == 1 else values for values in (Z, U))
        shapes = ((len(U) + 1, self._states), (len(U), self._states)) if U.ndim == 2 else ()
        if Z.shape not in shapes or U.shape[1] != self._inputs or len(Z) < 5:
            raise ValueError(
                f"The log must have (T + 1) x {self._states} states and T x {self._inputs} inputs, "
                f"for T of 4 or more; got {Z.shape} and {U.shape}. Is it transposed?"
            )
        if len(U) > MAX_SAMPLES:
            raise TooLargeError(f"A log may have up to {MAX_SAMPLES:,} samples, got {len(U):,}.")
        if not np.ptp(Z, axis=0).any():
            raise ValueError("Nothing moves in this log. Start the plant away from rest.")
        Z = Z[: _KEPT_SAMPLES + 1]
        log = {"states": Z, "inputs": U[: len(Z) - 1]}
        self._require_own_gains(x, log)
        return log

    def _readings(self, x: Point, log: Log, earlier: Logged) -> dict[str, Reading]:
        members = self._members([*earlier, (x, log)])
        assert members is not None
        outputs = members.at({name: np.array([value]) for name, value in x.items()}, self._outputs)
        medians = {name: float(np.median(values)) for name, values in outputs.items()}
        return {name: Reading(value, value) for name, value in medians.items()}

    def _require_own_gains(self, x: Point, log: Log) -> None:
        """Raise if the inputs follow the states, but by other gains. Dither follows nothing."""
        Z, U = log["states"][:-1], log["inputs"]
        rest = U + Z @ self._gains(x).T
        is_free = (np.abs(U) < np.abs(U).max(axis=0)).all(axis=1)  # An input may be clipped.
        Z, U, rest = Z[is_free], U[is_free], rest[is_free]
        followed = np.linalg.norm(Z @ np.linalg.lstsq(Z, rest, rcond=None)[0])
        tolerance = max(0.1 * np.linalg.norm(U), 0.8 * np.linalg.norm(rest))
        if len(Z) > 3 * self._states and followed > tolerance:
            raise ValueError(
                "The log's inputs are not -K times its states, for this trial's gains. Is it "
                "another trial's log, or are the states in another order? Nothing was recorded."
            )

    def _gains(self, x: Point) -> Array:
        return np.array(list(x.values()), dtype=float).reshape(self._inputs, self._states)

    def _fit(self, logged: Logged) -> Members:
        n, design = self._states, np.hstack([self._stack.A, self._stack.B])[..., 0]
        sds = np.abs(design - np.eye(*design.shape))
        if logged:  # A first log shows the units, in which no entry is certain.
            units = np.abs(_regressors(logged[0][1])).max(axis=0)
            rows = (sds * units).max(axis=1, keepdims=True)
            sds = np.hypot(sds, _LEAST_SD * rows / np.where(units > 0, units, np.inf))

        def plants(scores: Array) -> tuple[Array, Array]:
            """Return `c` matrices `A` and `B`, with a state for each input's lag."""
            both = design + self._error * sds * scores[:, : design.size].reshape(-1, *design.shape)
            lag = _LAG_SD * np.abs(scores[:, design.size, None, None])
            pole, eye = lag / (1 + lag), np.eye(self._inputs)
            applied = np.concatenate(
                [both[..., n:] / _HIDDEN, np.broadcast_to(eye, (len(lag), *eye.shape))], axis=1
            )
            own = np.pad(both[..., :n], ((0, 0), (0, self._inputs), (0, 0)))
            return np.concatenate([own, pole * applied], axis=2), (1 - pole) * applied * _HIDDEN

        def paths(scores: Array) -> list[Array]:
            starts = scores[:, design.size + 1 :].reshape(len(scores), -1, n).swapaxes(0, 1)
            A, B = plants(scores)
            return [
                _path(A, B, self._gains(x), log, it)
                for (x, log), it in zip(logged, starts, strict=True)
            ]

        def errors(scores: Array) -> list[Array]:
            pairs = zip(paths(scores), logged, strict=True)
            return [error for path, (_, log) in pairs for error in path - log["states"].T[:, None]]

        fit = Fit(prior_scores(design.size + 1 + n * len(logged)), [], 0.0)
        if logged:
            largest = np.max([np.abs(log["states"]).max(axis=0) for _, log in logged], axis=0)
            sizes = np.tile(largest + 1e-12 * largest.max(), len(logged)).tolist()
            guess = np.full(fit.scores.shape[1], 0.01)
            guess[: design.size] = _one_step_fit(design, self._error * sds, logged, sizes).ravel()
            fit = fit_members(errors, fit.scores, sizes, guess)
        A, B = plants(fit.scores)
        findings = {f"A{i + 1},{j + 1}": A[:, i, j] for i, j in np.ndindex(n, n)}
        steady = A[:, :n, n:] * _HIDDEN + B[:, :n]
        findings |= {f"B{i + 1},{j + 1}": steady[:, i, j] for i, j in np.ndindex(n, self._inputs)}

        def responses() -> list[Response]:
            pairs = zip(paths(fit.scores), logged, strict=True)
            return [
                Response(np.arange(it.shape[2]), it[0], log["states"][:, 0])
                for it, (_, log) in pairs
            ]

        def predict(x: Point) -> Response:
            Z, K = logged[0][1]["states"], self._gains(x)
            path = _path(A, B, K, {"states": Z, "inputs": -Z[:-1] @ K.T}, 0.0)
            return Response(np.arange(len(Z)), path[0])

        return Members(partial(self._outputs_at, A, B), fit.misfit, findings, responses, predict)

    def _outputs_at(
        self, A: Array, B: Array, points: Mapping[str, Array], names: Sequence[Any]
    ) -> dict[str, Array]:
        stack, more = self._stack.repeated(len(A)), (0, self._inputs)
        stack = dataclasses.replace(
            stack.replaced({"A": np.moveaxis(A, 0, -1), "B": np.moveaxis(B, 0, -1)}),
            Q=np.pad(stack.Q, (more, more, (0, 0))),
            starts=np.pad(stack.starts, (more, (0, 0), (0, 0))),
        )
        K = np.column_stack(list(points.values())).reshape(-1, self._inputs, self._states)
        gains = np.pad(K, ((0, 0), (0, 0), more)).reshape(len(K), -1)
        return {name: stack.evaluate(gains, name).T.clip(max=1e30) for name in names}


def _regressors(log: Log) -> Array:
    return np.hstack([log["states"][:-1], log["inputs"]])


def _one_step_fit(design: Array, sds: Array, logged: Logged, sizes: Sequence[float]) -> Array:
    """Return the scores of `[A B]` by ridge regression. That is biased, but has no local minima."""
    before = np.vstack([_regressors(log) for _, log in logged])
    misses = np.vstack([log["states"][1:] for _, log in logged]) - before @ design.T
    scores = []
    for sd, miss, size in zip(sds, misses.T, sizes, strict=False):
        effects = before * sd / (size / 100)
        normal = effects.T @ effects + np.eye(len(sd))
        scores.append(np.linalg.solve(normal, effects.T @ miss / (size / 100)))
    return np.array(scores)


def _path(A: Array, B: Array, K: Array, log: Log, start: Array | float) -> Array:
    """Return the `states x c x (T + 1)` states of `c` closed loops, with the log's dither.

    The feedback acts on the simulated states, so noise on the logged ones brings no bias.
    """
    Z, n = log["states"], K.shape[1]
    closed = A - B @ np.pad(K, ((0, 0), (0, len(K))))
    pushes = np.einsum("cij,tj->tci", B, log["inputs"] + Z[:-1] @ K.T)
    path = np.zeros((len(Z), *B.shape[:2]))
    path[0, :, :n] = Z[0] + _START_SD * np.abs(Z).max(axis=0) * start
    for t, push in enumerate(pushes):
        path[t + 1] = np.einsum("cij,cj->ci", closed, path[t]) + push
    return path[..., :n].T
