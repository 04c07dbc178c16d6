"""A linear model, with its uncertainty, from measurements of the whole state."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array
from botorch_safeslope.control.arguments import member_generator
from botorch_safeslope.control.lqr import LQREnsemble, LQRObjective, stacked_ensemble
from botorch_safeslope.errors import TooLargeError

_MAX_SNAPSHOT_VALUES = 2_000
_MAX_LOGGED_STATES = 12
_MAX_JACOBIAN_ENTRIES = 2_000_000
_MOST_HANKEL_ROWS = 20
# With fewer spare measurements for each state, the error of the estimate has no variance.
_LEAST_FREEDOM = 3
_RANK_TOLERANCE = 1e-9
# The prior sd of each log noise level about the least-squares residual. It matters on short logs.
_LOG_NOISE_SPREAD = 1.5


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
        members, generator = design.stack.repeated(size), member_generator(seed)
        # The root is taken of the correlations, since the entries' units may differ widely.
        sd = np.sqrt(self.covariance.numpy().diagonal()) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(self.covariance.numpy() / np.outer(sd, sd))
        root = sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        errors = root @ generator.standard_normal((len(sd), len(members)))
        if math.isfinite(freedom := self.degrees_of_freedom):
            errors *= np.sqrt(freedom / generator.chisquare(freedom, len(members)))
        estimate = torch.cat([self.A, self.B], dim=1).numpy()
        both = estimate[..., None] + errors.reshape(*estimate.shape, -1)
        arrays = {"A": both[:, : len(both)], "B": both[:, len(both) :]}
        return stacked_ensemble(type(design), members.replaced(arrays))


def ho_kalman(snapshots: ArrayLike, *, noise_sd: ArrayLike | None = None) -> IdentifiedModel:
    """Realise a model from noisy snapshots of the state's impulse response.

    The covariance is the noise carried through the algorithm to first order.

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
    spare = _LEAST_FREEDOM if noise_sd is None else 0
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
    estimate = _realise(data)
    if noise_sd is None:
        freedom = float(count * inputs - states - inputs)
        A, B = estimate[:, :states], estimate[:, states:]
        misfit = data - np.stack([np.linalg.matrix_power(A, j) @ B for j in range(count)])
        noise = np.sqrt((misfit**2).sum(axis=(0, 2)) / freedom)
    else:
        freedom, noise = math.inf, as_array(noise_sd, "noise_sd")
        if noise.shape not in ((), (states,)) or (noise <= 0).any():
            raise ValueError(
                f"noise_sd must be one positive number or {states}, got {noise.tolist()}."
            )
    noise, steps = np.broadcast_to(noise, states), 1e-6 * np.abs(data).max(axis=(0, 2))
    effects = np.empty((data.size, estimate.size))
    for row, index in enumerate(np.ndindex(data.shape)):
        moved, state = data.copy(), index[1]
        moved[index] += steps[state]
        effects[row] = (_realise(moved) - estimate).ravel() * noise[state] / steps[state]
    return _model(estimate, effects.T @ effects, freedom)


def identify(states: ArrayLike, inputs: ArrayLike) -> IdentifiedModel:
    """Fit a model to one logged run with any inputs, by maximum likelihood.

    Each state has process noise and measurement noise of unknown sizes. The plant may be
    unstable and under feedback, if the inputs also carry a signal of their own.

    Args:
        states: `(T + 1) x states`: the measured `z_0, ..., z_T`, as deviations from rest.
        inputs: `T x inputs`: `u_j` takes `z_j` to `z_{j+1}`. A further last row is ignored.
            A vector stands for one input.
    """
    z, u = _as_log(states, "states"), _as_log(inputs, "inputs")
    if len(u) not in (len(z) - 1, len(z)):
        raise ValueError(
            f"inputs must have {len(z) - 1} or {len(z)} rows to match states, got {len(u)}."
        )
    before, after = np.hstack([z[:-1], u[: len(z) - 1]]), z[1:]
    size, width = z.shape[1], before.shape[1]
    if size > _MAX_LOGGED_STATES:
        raise TooLargeError(
            f"states has {size} columns; the limit is {_MAX_LOGGED_STATES}. Is it transposed?"
        )
    if len(z) > (most := _MAX_JACOBIAN_ENTRIES // (size * size * (width + 2))):
        raise TooLargeError(
            f"states has {len(z):,} rows; the limit for {size} states and {u.shape[1]} inputs is "
            f"{most:,}. Use a part of the log."
        )
    if len(after) < width + _LEAST_FREEDOM:
        raise ValueError(
            f"Too few snapshots: states needs at least {width + _LEAST_FREEDOM + 1} rows for "
            f"{size} states and {u.shape[1]} inputs, got {len(z)}."
        )
    if not _full_rank(before):
        raise ValueError(
            "states and inputs are linearly dependent, so A cannot be told from B. "
            "Under feedback, add a test signal to each input; drop states that never move."
        )
    scale = np.sqrt((before**2).mean(axis=0))
    estimate, covariance = _most_likely(before / scale, after / scale[:size])
    units = scale[:size, None] / scale
    return _model(estimate * units, covariance * np.outer(units, units), len(after) - width)


def _realise(data: Array) -> Array:
    """Return `[A B]` from the Hankel matrix of the snapshots."""
    count, states, inputs = data.shape
    rows = min(count // 2, count - math.ceil(states / inputs), _MOST_HANKEL_ROWS)
    blocks = data[np.add.outer(np.arange(rows), np.arange(count - rows + 1))]
    both = blocks.transpose(0, 2, 1, 3).reshape(rows * states, -1)
    hankel, shifted = both[:, :-inputs], both[:, inputs:]
    U, values, Vt = np.linalg.svd(hankel, full_matrices=False)
    U, values, Vt = U[:, :states], values[:states], Vt[:states]
    # In these coordinates the measured state is C times the realised one.
    C, A, B = U[:states], U.T @ shifted @ Vt.T / values, values[:, None] * Vt[:, :inputs]
    return np.hstack([np.linalg.solve(C.T, (C @ A).T).T, C @ B])


def _most_likely(before: Array, after: Array) -> tuple[Array, Array]:
    """Return `[A B]` and its covariance, for `after = before [A B]' + correlated errors`."""
    start = np.linalg.lstsq(before, after)[0].T
    level = np.maximum(np.sqrt(((after - before @ start.T) ** 2).mean(axis=0)), 1e-12)
    count, size = after.shape
    diagonals, columns = np.ogrid[: 2 * size, :size]

    def whitened(parameters: Array) -> tuple[Array, float]:
        # The error w_j + v_{j+1} - A v_j is correlated with its neighbours in time only, so its
        # covariance is banded. Least squares ignores that, and shrinks A by the sensors' noise.
        both = parameters[: start.size].reshape(start.shape)
        process, sensor = (level * np.exp(parameters[start.size :].reshape(2, size))) ** 2
        A = both[:, :size]
        same_step = np.diag(process + sensor) + (A * sensor) @ A.T
        stacked = np.vstack([same_step, -A * sensor, np.zeros_like(A)])
        band = np.tile(stacked[diagonals + columns, columns], count)
        root = scipy.linalg.cholesky_banded(band, lower=True)
        errors = (after - before @ both.T).reshape(-1, 1)
        white = scipy.linalg.lapack.dtbtrs(root, errors, uplo="L")[0][:, 0]
        return white, float(np.exp(np.log(root[0] / np.tile(level, count)).mean()))

    def residuals(parameters: Array) -> Array:
        # With the noise's overall size solved for, the likelihood is this sum of squares.
        white, volume = whitened(parameters)
        return np.concatenate([white * volume, parameters[start.size :] / _LOG_NOISE_SPREAD])

    first = np.concatenate([start.ravel(), np.zeros(2 * size)])
    fit = scipy.optimize.least_squares(residuals, first, x_scale="jac", ftol=1e-7, max_nfev=100)
    variance = (fit.fun[: after.size] ** 2).sum() / (after.size - start.size)
    norms = np.linalg.norm(fit.jac, axis=0)
    root = (np.linalg.pinv(fit.jac / norms) / norms[:, None])[: start.size]
    return fit.x[: start.size].reshape(start.shape), variance * root @ root.T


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
    A, B = both[:, : len(both)], both[:, len(both) :]
    return IdentifiedModel(torch.tensor(A), torch.tensor(B), torch.tensor(covariance), freedom)
