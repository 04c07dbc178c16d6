"""A linear model, with its uncertainty, from measurements of the whole state."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sized
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array
from botorch_safeslope.control.arguments import member_generator
from botorch_safeslope.control.lqr import LQREnsemble, LQRObjective, split_system, stacked_ensemble
from botorch_safeslope.errors import TooLargeError, warn

_MAX_SNAPSHOT_VALUES = 2_000
_MAX_LOGGED_STATES = 12
_MAX_JACOBIAN_ENTRIES = 2_000_000
_MOST_HANKEL_ROWS = 20
# With fewer spare measurements for each state, the error of the estimate has no variance.
_MIN_DEGREES_OF_FREEDOM = 3
_RANK_TOLERANCE = 1e-9
# The prior sd of each log noise level about the least-squares residual. It matters on short logs.
_LOG_NOISE_SPREAD = 1.5
_MAX_DEAD_TIME = 50
_MAX_JUMPS = 4  # That are tested together.
_MAX_REFITS = 8
# The p-value below which a term that the model lacks is believed. Dozens are tried on each log.
_SIGNIFICANCE = 1e-6
# To fit an offset that is not there does little harm, so less evidence is enough.
_OFFSET_SIGNIFICANCE = 1e-3
_NO_TEST_SIGNAL = (
    "states and inputs are linearly dependent, to within their noise and rounding, so A cannot be "
    "told from B. Under feedback, add a test signal to each input, or pass runs with different "
    "gains (as lists: stacked runs jump); drop states that never move."
)
_REFUSALS = {
    "offset": (
        "The log has an offset, and its inputs vary too little to tell that from A and B. Subtract "
        "the values at rest from states and inputs, or add a test signal to each input."
    ),
    "shift": (
        "The log's offset changes near {}, as after a change of load. Use the part on one side, "
        "or subtract each part's own values at rest and pass the parts as lists of runs."
    ),
    "dead time": (
        "The inputs act with a dead time of about {} samples, or through a state that is not "
        "logged. Add the delayed inputs, or that state, to states."
    ),
    "jump": (
        "The state jumps too often, as after {}. If new runs start there, pass states and inputs "
        "as lists of runs. If readings are bad, split the log around them."
    ),
}


class _Steps(NamedTuple):
    """`t` steps of a log, from the states and inputs `before` to the states `after`.

    Attributes:
        age: The steps since the last break: a run's start, or a step that was left out.
        run: The number of each step's run.
        row: Its row in that run.
    """

    before: Array
    after: Array
    age: Array
    run: Array
    row: Array

    def without(self, left_out: Array) -> _Steps:
        """Return all but the steps at these places."""
        is_kept = ~np.isin(np.arange(len(self.age)), left_out)
        is_first = ((self.age == 0) | ~np.roll(is_kept, 1))[is_kept]
        places = np.arange(len(is_first))
        age = places - np.maximum.accumulate(np.where(is_first, places, 0))
        return _Steps(*(values[is_kept] for values in self))._replace(age=age)

    def places(self, steps: Array) -> list[str]:
        """Name some steps by the user's rows."""
        if not self.run.any():
            return [f"row {self.row[i]}" for i in steps]
        return [f"row {self.row[i]} of states[{self.run[i]}]" for i in steps]


class _Fault(NamedTuple):
    """A term that the model lacks, with the log of its p-value, and its steps or its delay."""

    log_p: float
    kind: Literal["offset", "shift", "dead time", "jump"]
    at: Array


class _Estimate(NamedTuple):
    """`[A B]`, the covariance of its entries, and the faults that were tried, the offset first."""

    both: Array
    covariance: Array
    freedom: float
    faults: list[_Fault]

    @property
    def fault(self) -> _Fault | None:
        """The fault that explains most, if it is significant."""
        likeliest = min(self.faults, key=lambda fault: fault.log_p)
        return likeliest if likeliest.log_p < math.log(_SIGNIFICANCE) else None


@dataclasses.dataclass(frozen=True, eq=False)
class IdentifiedModel:
    """An estimate of `z_{j+1} = A z_j + B u_j`, in the coordinates of the measured state.

    Attributes:
        A: `states x states`.
        B: `states x inputs`.
        covariance: The covariance of the estimate's error, over the rows of `[A B]` end to end.
        degrees_of_freedom: The spare measurements of each state, from which the noise was
            estimated; inf if the noise was given.
    """

    A: Tensor
    B: Tensor
    covariance: Tensor
    degrees_of_freedom: float

    def ensemble(self, design: LQRObjective, *, size: int = 256, seed: int = 0) -> LQREnsemble:
        """Return noise-free copies of `design`, each on a plant that is plausible given the data.

        The plants follow Student's t about the estimate, which widens the ensemble when the
        noise is itself uncertain.

        Args:
            design: Supplies all but `A` and `B`: weights, initial states and horizon.
            size: The number of members.
            seed: The same seed gives the same members.
        """
        if not isinstance(design, LQRObjective):
            raise TypeError(f"design must be an LQRObjective, got {design!r:.80}.")
        if design.B.shape != self.B.shape:
            raise ValueError(
                f"design has {tuple(design.B.shape)} states and inputs, but the model has "
                f"{tuple(self.B.shape)}."
            )
        members = design.stack.repeated(size)
        generator = member_generator(seed)
        # The root is taken of the correlations, since the entries' units may differ widely.
        sd = np.sqrt(self.covariance.numpy().diagonal()) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(self.covariance.numpy() / np.outer(sd, sd))
        root = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        errors = root @ generator.standard_normal((len(sd), len(members)))
        freedom = self.degrees_of_freedom
        if math.isfinite(freedom):
            errors *= np.sqrt(freedom / generator.chisquare(freedom, len(members)))
        estimate = torch.cat([self.A, self.B], dim=1).numpy()
        both = estimate[..., None] + errors.reshape(*estimate.shape, -1)
        return stacked_ensemble(type(design), members.replaced(split_system(both)))


def ho_kalman(snapshots: ArrayLike, *, noise_sd: ArrayLike | None = None) -> IdentifiedModel:
    """Realise a model from noisy snapshots of the state's impulse response.

    The covariance is the noise carried through the algorithm to first order.

    python-control's discrete impulse is `1 / dt` high, and its response starts at rest, with time
    last. From `r = control.impulse_response(system, squeeze=False)`, pass
    `dt * r.states.transpose(2, 0, 1)[1:]`.

    Args:
        snapshots: `N x states x inputs`, or `N x states` for one input. `snapshots[j, :, i]` is
            the state `j + 1` steps after a unit pulse on input `i` from rest, so that
            `snapshots[j] = A**j B`. Divide by the pulse's size if it was not 1.
        noise_sd: The snapshots' noise: one number, or one for each state. By default it is
            estimated from the misfit.
    """
    data = as_array(snapshots, "snapshots")
    data = data[..., None] if data.ndim == 2 else data
    if data.ndim != 3 or 0 in data.shape[1:]:
        raise ValueError(
            f"snapshots must have shape N x states or N x states x inputs, got {data.shape}."
        )
    if data.size > _MAX_SNAPSHOT_VALUES:
        raise TooLargeError(
            f"snapshots has {data.size:,} values; the limit is {_MAX_SNAPSHOT_VALUES:,}. "
            "Drop the late ones, or use identify."
        )
    count, states, inputs = data.shape
    if inputs > max(count, states) or states > count * inputs:
        raise ValueError(
            f"Too few snapshots: the shape {data.shape} means {count} of them, for {states} states "
            f"and {inputs} inputs. Is it transposed? Time must be the first axis."
        )
    spare = _MIN_DEGREES_OF_FREEDOM if noise_sd is None else 0
    least = math.ceil((states + spare) / inputs) + 1
    if count < least:
        cure = f", or {math.ceil(states / inputs) + 1} with noise_sd" if spare else ""
        raise ValueError(
            f"Too few snapshots: {states} states and {inputs} inputs need at least {least}{cure}, "
            f"got {count}."
        )
    if not _full_rank(np.concatenate(list(data[:-1]), axis=1).T):
        raise ValueError(
            "snapshots do not span the state space, so part of A cannot be found. "
            "Drop the states that the inputs do not move independently."
        )
    if (np.abs(data[0]).max(axis=1) <= 0.1 * np.abs(data[1]).max(axis=1)).all():
        raise ValueError(
            "snapshots[0] is still at rest, but must be the state one step after the pulse. Drop "
            "it. If this is python-control's impulse response, also multiply by dt."
        )
    estimate = _realise(data)
    if noise_sd is None:
        freedom = float(count * inputs - states - inputs)
        A = estimate[:, :states]
        B = estimate[:, states:]
        misfit = data - np.stack([np.linalg.matrix_power(A, j) @ B for j in range(count)])
        noise = np.sqrt((misfit**2).sum(axis=(0, 2)) / freedom)
    else:
        freedom = math.inf
        noise = as_array(noise_sd, "noise_sd")
        if noise.shape not in ((), (states,)) or (noise <= 0).any():
            raise ValueError(
                f"noise_sd must be one positive number or {states}, got {noise.tolist()}."
            )
    noise = np.broadcast_to(noise, states)
    steps = 1e-6 * np.abs(data).max(axis=(0, 2))
    effects = np.empty((data.size, estimate.size))
    for row, index in enumerate(np.ndindex(data.shape)):
        moved = data.copy()
        state = index[1]
        moved[index] += steps[state]
        effects[row] = (_realise(moved) - estimate).ravel() * noise[state] / steps[state]
    return _model(estimate, effects.T @ effects, freedom)


def identify(states: ArrayLike, inputs: ArrayLike) -> IdentifiedModel:
    """Fit a model to logged runs with any inputs, by maximum likelihood.

    Each state has process noise and measurement noise of unknown sizes. The plant may be
    unstable and under feedback, if the inputs also carry a signal of their own or the runs have
    different gains. A constant offset is fitted where the log shows one; `A` and `B` then hold
    for deviations from rest. Steps at which the state jumps are left out, and named in a warning.

    Args:
        states: `(T + 1) x states`: the measured `z_0, ..., z_T`.
            For several runs, a list of such matrices, whose lengths may differ.
        inputs: `T x inputs`: `u_j` takes `z_j` to `z_{j+1}`.
            A further last row is ignored. A vector stands for one input. For several runs, a list.

    Raises:
        ValueError: If the log has a dead time, an offset that changes, or no test signal.
    """
    runs = _as_runs(states, inputs)
    z, u = (np.concatenate(logs) for logs in zip(*runs, strict=True))
    before = np.hstack([np.concatenate([run[:-1] for run, _ in runs]), u])
    after = np.concatenate([run[1:] for run, _ in runs])
    rows = np.concatenate([np.arange(len(run) - 1) for run, _ in runs])
    numbers = np.repeat(np.arange(len(runs)), [len(run) - 1 for run, _ in runs])
    size = z.shape[1]
    width = before.shape[1]
    if size > _MAX_LOGGED_STATES:
        raise TooLargeError(
            f"states has {size} columns; the limit is {_MAX_LOGGED_STATES}. Is it transposed? "
            "Runs of one state must each be a column."
        )
    if len(z) > (most := _MAX_JACOBIAN_ENTRIES // (size * size * (width + 2))):
        raise TooLargeError(
            f"states has {len(z):,} rows; the limit for {size} states and {u.shape[1]} inputs is "
            f"{most:,}. Use a part of the log."
        )
    if len(z) < (least := width + _MIN_DEGREES_OF_FREEDOM + len(runs)):
        raise ValueError(
            f"Too few snapshots: states needs at least {least} rows for "
            f"{size} states and {u.shape[1]} inputs, got {len(z)}."
        )
    estimate = _estimate_past_jumps(_Steps(before, after, rows, numbers, rows))
    return _model(estimate.both, estimate.covariance, estimate.freedom)


def _estimate_past_jumps(steps: _Steps) -> _Estimate:
    """Fit, and leave out jumps, until no fault is left. Raise at a fault that is no jump."""
    left_out: list[str] = []
    fewest = steps.before.shape[1] + _MIN_DEGREES_OF_FREEDOM + _MAX_JUMPS
    for _ in range(_MAX_REFITS):
        estimate = _estimate_with_any_offset(steps)
        fault = _wild_reading(steps, estimate.faults) or estimate.fault
        if fault is None:
            if left_out:
                warn(
                    f"The state jumps after {' and '.join(left_out):.300}. Those steps are left "
                    "out. If new runs start there, pass states and inputs as lists of runs."
                )
            return estimate
        if fault.kind == "dead time":
            raise ValueError(_REFUSALS[fault.kind].format(fault.at[0]))
        places = steps.places(fault.at)
        if fault.kind != "jump" or len(steps.age) <= fewest:
            break
        left_out += places
        steps = steps.without(fault.at)
    assert fault is not None
    raise ValueError(_REFUSALS[fault.kind].format(" and ".join(places)))


def _wild_reading(steps: _Steps, faults: list[_Fault]) -> _Fault | None:
    """Return a jump to a state far outside all others, and back. It can mimic any other fault."""
    for fault in faults:
        is_pair = fault.kind == "jump" and np.diff(fault.at).tolist() == [1]
        if is_pair and fault.log_p < math.log(_SIGNIFICANCE):
            others = np.delete(steps.after, fault.at[0], axis=0)
            distance = np.abs(steps.after[fault.at[0]] - others.mean(axis=0))
            if (distance > 2 * np.ptp(others, axis=0)).any():
                return fault
    return None


def _estimate_with_any_offset(steps: _Steps) -> _Estimate:
    plain = _estimate(steps, has_offset=False)
    if plain is None:
        raise ValueError(_NO_TEST_SIGNAL)
    if plain.faults[0].log_p > math.log(_OFFSET_SIGNIFICANCE):
        return plain
    return _estimate(steps, has_offset=True) or plain


def _estimate(steps: _Steps, *, has_offset: bool) -> _Estimate | None:
    """Return the fit in the log's units, or `None` if the log cannot tell its entries apart."""
    before = steps.before
    after = steps.after
    size = after.shape[1]
    width = before.shape[1]
    if has_offset:
        mean = before.mean(axis=0)
        before = np.column_stack([before - mean, np.ones(len(before))])
        after = after - mean[:size]
    if len(before) <= before.shape[1] + 2 or not _full_rank(before):
        return None
    scale = np.sqrt((before**2).mean(axis=0))
    before = before / scale
    after = after / scale[:size]
    if any(_lacks_test_signal(before, after, steps.age, column) for column in range(size, width)):
        return None
    both, covariance, faults = _maximum_likelihood(before, after, steps.age, width)
    units = scale[:size, None] / scale
    entries = np.arange(both.size).reshape(both.shape)[:, :width].ravel()
    covariance = (covariance * np.outer(units, units))[np.ix_(entries, entries)]
    return _Estimate((both * units)[:, :width], covariance, len(after) - before.shape[1], faults)


def _realise(data: Array) -> Array:
    """Return `[A B]` from the Hankel matrix of the snapshots."""
    count, states, inputs = data.shape
    rows = min(count // 2, count - math.ceil(states / inputs), _MOST_HANKEL_ROWS)
    blocks = data[np.add.outer(np.arange(rows), np.arange(count - rows + 1))]
    both = blocks.transpose(0, 2, 1, 3).reshape(rows * states, -1)
    hankel = both[:, :-inputs]
    shifted = both[:, inputs:]
    U, values, Vt = np.linalg.svd(hankel, full_matrices=False)
    U = U[:, :states]
    values = values[:states]
    Vt = Vt[:states]
    # In these coordinates the measured state is C times the realised one.
    C = U[:states]
    A = U.T @ shifted @ Vt.T / values
    B = values[:, None] * Vt[:, :inputs]
    return np.hstack([np.linalg.solve(C.T, (C @ A).T).T, C @ B])


def _maximum_likelihood(
    before: Array, after: Array, steps: Array, width: int
) -> tuple[Array, Array, list[_Fault]]:
    """Return `M`, its covariance and its faults, for `after = before M' + correlated errors`.

    The first `width` columns of `before` are the states and inputs; a further one is constant.
    `steps` counts the rows from 0 within each run.
    """
    start = np.linalg.lstsq(before, after)[0].T
    level = np.maximum(np.sqrt(((after - before @ start.T) ** 2).mean(axis=0)), 1e-12)
    count, size = after.shape
    diagonals, columns = np.ogrid[: 2 * size, :size]
    # The last error of a run is independent of the first of the next.
    same_run = np.tile(diagonals + columns < size, count) | np.roll(steps > 0, -1).repeat(size)

    def whitened(parameters: Array, errors: Array) -> Array:
        # The error w_j + v_{j+1} - A v_j is correlated with its neighbours in time only, so its
        # covariance is banded. Least squares ignores that, and shrinks A by the sensors' noise.
        process, sensor = (level * np.exp(parameters[start.size :].reshape(2, size))) ** 2
        A = parameters[: start.size].reshape(start.shape)[:, :size]
        same_step = np.diag(process + sensor) + (A * sensor) @ A.T
        stacked = np.vstack([same_step, -A * sensor, np.zeros_like(A)])
        band = np.tile(stacked[diagonals + columns, columns], count) * same_run
        root = scipy.linalg.cholesky_banded(band, lower=True)
        white: Array = scipy.linalg.lapack.dtbtrs(root, errors, uplo="L")[0]
        # With the noise's overall size solved for, the likelihood is the sum of these squares.
        return white * float(np.exp(np.log(root[0] / np.tile(level, count)).mean()))

    def residuals(parameters: Array) -> Array:
        errors = after - before @ parameters[: start.size].reshape(start.shape).T
        white = whitened(parameters, errors.reshape(-1, 1))[:, 0]
        return np.concatenate([white, parameters[start.size :] / _LOG_NOISE_SPREAD])

    first = np.concatenate([start.ravel(), np.zeros(2 * size)])
    fit = scipy.optimize.least_squares(residuals, first, x_scale="jac", ftol=1e-7, max_nfev=100)
    variance = (fit.fun[: after.size] ** 2).sum() / (after.size - start.size)
    norms = np.linalg.norm(fit.jac, axis=0)
    root = (np.linalg.pinv(fit.jac / norms) / norms[:, None])[: start.size]
    # States without noise, such as delayed inputs, would dilute the variance in the tests.
    noisy = level > 1e-6
    rows = np.tile(noisy, count).nonzero()[0]
    entries = noisy.repeat(start.shape[1]).nonzero()[0]
    faults = [_Fault(0.0, "offset", np.zeros(0, dtype=int))]
    if noisy.any():
        faults = _faults(
            fit.fun[rows],
            fit.jac[np.ix_(rows, entries)],
            lambda regressors: whitened(fit.x, np.kron(regressors, np.eye(size)[:, noisy]))[rows],
            before[:, size:width],
            steps,
            floor=min(_resolution(after[:, i]) / level[i] for i in noisy.nonzero()[0]) ** 2 / 6,
        )
    # A state that stays far from zero stands in for the constant, and hides it from that test.
    if (noisy & (np.abs(after).min(axis=0) > 5 * np.ptp(after, axis=0))).any():
        faults[0] = faults[0]._replace(log_p=-np.inf)
    return fit.x[: start.size].reshape(start.shape), variance * root @ root.T, faults


def _faults(
    errors: Array,
    jacobian: Array,
    whiten: Callable[[Array], Array],
    u: Array,
    steps: Array,
    floor: float,
) -> list[_Fault]:
    """Test how well each omitted regressor explains the whitened errors, the offset first.

    `whiten` maps regressors, with a row for each step, to their whitened effect on each state.
    `floor` is the variance due to rounding, relative to that of the errors. It is added to them,
    since a rounded log that has settled looks far quieter than it is while it moves.
    """
    count = len(steps)
    size = len(errors) // len(steps)
    basis = np.linalg.qr(jacobian)[0]
    errors = errors - basis @ (basis.T @ errors)

    def log_p_value(regressors: Array) -> float:
        # A score test in its F form. Only what the fitted entries cannot absorb is evidence.
        columns = whiten(regressors)
        columns -= basis @ (basis.T @ columns)
        left = (_residual(errors, columns) ** 2).sum() / (errors**2).sum()
        left = min((left + floor) / (1 + floor), 1)
        freedom = max(len(errors) - basis.shape[1] - columns.shape[1], 0) / 2
        p = scipy.special.betainc(freedom, columns.shape[1] / 2, left) if freedom else 1
        # Where p underflows, its leading term still ranks the causes.
        return float(np.log(p) if p else freedom * np.log(left + 1e-300))

    faults = [_Fault(log_p_value(np.ones((count, 1))), "offset", np.zeros(0, dtype=int))]
    for lag in range(1, min(steps.max() // 2, _MAX_DEAD_TIME) + 1):
        delayed = np.roll(u, lag, axis=0) * (steps >= lag)[:, None]
        faults.append(_Fault(log_p_value(delayed), "dead time", np.array([lag])))
    by_step = errors.reshape(count, size)
    places = np.arange(count)[:, None]
    # Rows that are chosen for their errors have p multiplied by the number of choices.
    worst = np.argsort(-(by_step**2).sum(axis=1))
    choices = [np.sort(worst[:number]) for number in range(1, _MAX_JUMPS + 1)]
    # A bad reading spoils the step to it and the step from it.
    choices += [np.array([row, row + 1]) for row in worst[:_MAX_JUMPS] if row + 1 < count]
    for rows in choices:
        log_p = log_p_value(places == rows) + math.log(math.comb(count, len(rows)))
        faults.append(_Fault(log_p, "jump", rows))
    sums = np.cumsum(by_step - by_step.mean(axis=0), axis=0)
    turn = np.argmax((sums**2).sum(axis=1), keepdims=True)
    log_p = log_p_value(np.hstack([places <= turn, places > turn])) + math.log(count)
    return [*faults, _Fault(log_p, "shift", turn)]


def _lacks_test_signal(before: Array, after: Array, steps: Array, column: int) -> bool:
    """Return whether an input is a linear function of the other columns, to within noise."""
    u = before[:, column]
    others = np.delete(before, column, axis=1)
    rest = _residual(u, others)
    # The residual is small under 3 % of the range, or up to 8 % where rounding explains it.
    if np.abs(rest).max() >= np.clip(0.75 * _resolution(u), 0.03 * np.ptp(u), 0.08 * np.ptp(u)):
        return False
    runs = np.split(np.arange(len(u)), np.flatnonzero(steps == 0)[1:])
    if 10 * sum((_residual(u[run], others[run]) ** 2).sum() for run in runs) < (rest**2).sum():
        return False  # The runs have different gains.
    # Rounding alone lets the residual explain half the variance. A test signal must explain more.
    without, with_it = (
        (_residual(after, x) ** 2).sum(axis=0) / (len(x) - x.shape[1]) for x in (others, before)
    )
    return bool((without < 4 * with_it + 1e-24).all())


def _resolution(values: Array) -> float:
    """Return the least gap between unequal values: the step to which they were rounded, if any."""
    return float(np.diff(np.unique(values)).min(initial=np.ptp(values)))


def _residual(values: Array, regressors: Array) -> Array:
    return values - regressors @ np.linalg.lstsq(regressors, values)[0]


def _as_runs(states: Any, inputs: Any) -> list[tuple[Array, Array]]:
    """Return `(T + 1) x states` and `T x inputs` for each run."""
    listed = isinstance(states, list | tuple) and len(states) > 0
    if as_array(states[:1] if listed else states, "states").ndim != 3:
        states = [states]
        inputs = [inputs]
    elif not isinstance(inputs, Sized) or len(inputs) != len(states):
        raise ValueError(f"states has {len(states)} runs, so inputs must be a list of as many.")
    runs = []
    for i, pair in enumerate(zip(states, inputs, strict=True)):
        run = f"[{i}]" if len(states) > 1 else ""
        z = _as_log(pair[0], f"states{run}")
        u = _as_log(pair[1], f"inputs{run}")
        if len(u) not in (len(z) - 1, len(z)):
            raise ValueError(
                f"inputs{run} must have {len(z) - 1} or {len(z)} rows to match states{run}, got "
                f"{len(u)}. Pass several runs as two lists of matrices."
            )
        runs.append((z, u[: len(z) - 1]))
    if len({(z.shape[1], u.shape[1]) for z, u in runs}) != 1:
        raise ValueError("There must be runs, and all must have the same states and inputs.")
    return runs


def _as_log(value: ArrayLike, name: str) -> Array:
    log = as_array(value, name)
    if log.ndim not in (1, 2) or log.size == 0:
        raise ValueError(f"{name} must have one row for each step, got shape {log.shape}.")
    return log.reshape(len(log), -1)


def _full_rank(columns: Array) -> bool:
    norms = np.linalg.norm(columns, axis=0)
    return bool(norms.all() and scipy.linalg.svdvals(columns / norms)[-1] > _RANK_TOLERANCE)


def _model(both: Array, covariance: Array, freedom: float) -> IdentifiedModel:
    if not (np.isfinite(both).all() and np.isfinite(covariance).all()):
        raise ValueError("The data fit no linear model with a finite error; is it all noise?")
    A = both[:, : len(both)]
    B = both[:, len(both) :]
    return IdentifiedModel(torch.tensor(A), torch.tensor(B), torch.tensor(covariance), freedom)
