"""Costs and limits of many closed loops `z_{j+1} = F z_j` at once.

A batch of matrices is stored as `rows x columns x loops`. With the loops last, a product of
2 x 2 matrices is a few long vector operations and not thousands of tiny ones. Every function
returns logarithms, so that nothing overflows.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope._checks import Array

# A sum that came out this much smaller than its terms has lost six digits, and is redone.
_CANCELLATION = 1e6
# A loop that has not decayed after 2**44 steps is marginal, as far as float64 can tell.
_MOST_DOUBLINGS = 44
_BLOCK = 8


def product(left: Array, right: Array) -> Array:
    """Return `left @ right` for each loop."""
    return np.einsum("ij...,jk...->ik...", left, right)


def transposed(batch: Array) -> Array:
    """Return a view of each loop's transpose."""
    return batch.swapaxes(0, 1)


def inner(left: Array, right: Array) -> Array:
    """Return `trace(left' right)` for each loop."""
    return np.einsum("ij...,ij...->...", left, right)


def log_cost(F: Array, W: Array, starts: Array, horizon: int) -> Array:
    """Return `log sum_{j < horizon} trace(z_j' W z_j)`, where `z_0 = starts`."""
    # `gram` is the sum of z z' over the first n steps, and `power` is F**n. Each binary digit
    # of the horizon doubles n, and adds one if it is set.
    gram, power = product(starts, transposed(starts)), F
    digits = f"{horizon:b}"[1:]
    terms = np.zeros(1)
    for position, digit in enumerate(digits, start=1):
        last = position == len(digits)
        if last:
            terms = inner(power, power) * np.trace(gram)
        if position == 1 and starts.shape[1] < len(F):
            moved = product(F, starts)
            gram += product(moved, transposed(moved))
        else:
            gram += product(product(power, gram), transposed(power))
        if digit == "1" or not last:
            power = product(power, power)
        if digit == "1":
            moved = product(power, starts)
            gram += product(moved, transposed(moved))
            power = power if last else product(power, F)
    cost = inner(W, gram)
    result = np.log(cost)
    doubtful = ~(np.isfinite(result) & (terms <= _CANCELLATION * np.trace(gram)))
    if doubtful.any():
        F, W, starts = _select(doubtful, F, W, starts)
        total = np.full(F.shape[-1], -np.inf)
        z, scale = _normalised(starts)
        for _ in range(horizon):
            stage = np.maximum(inner(z, product(W, z)), 0)
            total = np.logaddexp(total, np.log(stage) + 2 * scale)
            z, scale = _advance(F, z, scale)
        result[doubtful] = total[: doubtful.sum()]
    return result


def log_infinite_cost(F: Array, W: Array, starts: Array) -> Array:
    """Return `log trace(W X)` with `X = F X F' + starts starts'`, or inf if `F` is unstable.

    The Lyapunov equation is solved by Smith's doubling.
    """
    result = np.full(F.shape[-1], np.inf)
    gram, power, rows = product(starts, transposed(starts)), F, np.arange(F.shape[-1])
    for _ in range(_MOST_DOUBLINGS):
        gram += product(product(power, gram), transposed(power))
        power = product(power, power)
        size = inner(power, power)
        settled = size < 1e-20
        result[rows[settled]] = np.log(np.maximum(inner(W, gram)[settled], 0))
        going = ~settled & (size < 1e100)
        if not going.any():
            break
        if not going.all():
            gram, power, W, rows = _select(going, gram, power, W, rows)
    return result


def log_peak_input(F: Array, K: Array, starts: Array, horizon: int) -> Array:
    """Return the log of the largest entry of `|K z_j|` over `j < horizon`."""
    # The rows K, K F, K F**2, ... turn one state into a block of inputs.
    rows, power, block = K, F, 1
    while block < min(_BLOCK, horizon // 4):
        rows = np.concatenate([rows, product(rows, power)])
        power, block = product(power, power), 2 * block
    peak, z = np.zeros(F.shape[-1]), starts
    for done in range(0, horizon, block):
        inputs = product(rows[: (horizon - done) * len(K)], z)
        peak = np.maximum(peak, np.abs(inputs, out=inputs).max(axis=(0, 1)))
        z = product(power, z)
    result = np.log(peak)
    overflowed = ~np.isfinite(peak)
    if overflowed.any():
        F, K, starts = _select(overflowed, F, K, starts)
        peak = np.full(F.shape[-1], -np.inf)
        z, scale = _normalised(starts)
        for _ in range(horizon):
            peak = np.maximum(peak, np.log(np.abs(product(K, z)).max(axis=(0, 1))) + scale)
            z, scale = _advance(F, z, scale)
        result[overflowed] = peak[: overflowed.sum()]
    return result


def log_decay(F: Array, starts: Array, horizon: int) -> Array:
    """Return the log of the largest `|z_horizon| / |z_0|` over the columns of `starts`."""
    starts = starts / np.sqrt((starts**2).sum(axis=0))
    z, power = starts, F
    for bit in range(horizon.bit_length()):
        power = product(power, power) if bit else power
        z = product(power, z) if horizon >> bit & 1 else z
    result = _log_longest_column(z)
    overflowed = ~(result < np.inf)
    if overflowed.any():
        F, z = _select(overflowed, F, starts)
        scale = np.zeros(F.shape[-1])
        for _ in range(horizon):
            z, scale = _advance(F, z, scale)
        result[overflowed] = (_log_longest_column(z) + scale)[: overflowed.sum()]
    return result


def _log_longest_column(z: Array) -> Array:
    return np.log((z**2).sum(axis=0).max(axis=0)) / 2


def _select(mask: Array, *batches: Array) -> list[Array]:
    # A lone loop is doubled: NumPy would sum it in another order, and change its last digit.
    rows = np.flatnonzero(mask)
    rows = rows.repeat(2) if len(rows) == 1 else rows
    return [batch.take(rows, axis=-1) for batch in batches]


def _normalised(z: Array) -> tuple[Array, Array]:
    """Split each loop's states into entries of at most 1 and the log of their scale."""
    size = np.abs(z).max(axis=(0, 1))
    size[size == 0] = 1
    return z / size, np.log(size)


def _advance(F: Array, z: Array, scale: Array) -> tuple[Array, Array]:
    z, growth = _normalised(product(F, z))
    return z, scale + growth
