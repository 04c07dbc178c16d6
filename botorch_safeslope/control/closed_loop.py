"""Costs and limits of many closed loops `z_{j+1} = F z_j` at once.

A batch of matrices is stored as `rows x columns x loops`. With the loops last, a product of
2 x 2 matrices is a few long vector operations and not thousands of tiny ones. Every function
returns logarithms, so that nothing overflows.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array

Quantity: TypeAlias = Literal["cost", "peak_input", "terminal_decay", "log_terminal_decay"]

# A sum that came out this much smaller than its terms has lost six digits, and is redone.
_CANCELLATION = 1e6
# A loop that has not decayed after 2**44 steps is marginal, as far as float64 can tell.
_MOST_DOUBLINGS = 44
_BLOCK = 8
# From this size on, one BLAS call for each loop is the faster way.
_BLAS_SIZE = 12


def product(left: Array, right: Array) -> Array:
    """Return `left @ right` for each loop."""
    if min(len(left), *right.shape[:2]) < _BLAS_SIZE:
        return np.einsum("ij...,jk...->ik...", left, right)
    left, right = (np.moveaxis(batch, (0, 1), (-2, -1)).copy() for batch in (left, right))
    return np.moveaxis(left @ right, (-2, -1), (0, 1)).copy()


def transposed(batch: Array) -> Array:
    """Return a view of each loop's transpose."""
    return batch.swapaxes(0, 1)


def inner(left: Array, right: Array) -> Array:
    """Return `trace(left' right)` for each loop."""
    return np.einsum("ij...,ij...->...", left, right)


def log_cost(F: Array, W: Array, starts: Array, horizon: int) -> Array:
    """Return `log sum_{j < horizon} trace(z_j' W z_j)`, where `z_0 = starts`."""
    result = _doubled_cost(F, W, starts, horizon)
    # Each method is slower and more accurate than the last, and gets the loops where that failed.
    for way in (_rescaled_cost, _stepped_cost):
        left = ~np.isfinite(result)
        if left.any():
            F_left, W_left, starts_left = _select(left, F, W, starts)
            result[left] = way(F_left, W_left, starts_left, horizon)[: left.sum()]
    return result


def _doubled_cost(F: Array, W: Array, starts: Array, horizon: int) -> Array:
    # `gram` is the sum of z z' over the first n steps, and `power` is F**n. Each binary digit
    # of the horizon doubles n, and adds one if it is set.
    gram = product(starts, transposed(starts))
    power = F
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
    return np.where(terms <= _CANCELLATION * np.trace(gram), np.log(inner(W, gram)), np.nan)


def _rescaled_cost(F: Array, W: Array, starts: Array, horizon: int) -> Array:
    """The same doubling, with the log of each matrix's scale kept beside it."""
    first, first_scale = normalised(product(starts, transposed(starts)))
    gram = first
    gram_scale = first_scale
    power, power_scale = normalised(F)
    cancelled = np.zeros(F.shape[-1], dtype=bool)
    for digit in f"{horizon:b}"[1:]:
        for doubling in (True, False)[: 1 + int(digit)]:
            part, part_scale = (gram, gram_scale) if doubling else (first, first_scale)
            part_scale = part_scale + 2 * power_scale
            part = product(product(power, part), transposed(power))
            common = np.maximum(gram_scale, part_scale)
            gram = gram * np.exp(gram_scale - common) + part * np.exp(part_scale - common)
            gram, growth = normalised(gram)
            cancelled |= (growth < -np.log(_CANCELLATION)) | ~gram.any(axis=(0, 1))
            gram_scale = common + growth
            power, growth = normalised(product(power, power if doubling else F))
            power_scale = power_scale * (1 + doubling) + growth
    return np.where(cancelled, np.nan, np.log(inner(W, gram)) + gram_scale)


def _stepped_cost(F: Array, W: Array, starts: Array, horizon: int) -> Array:
    total = np.full(F.shape[-1], -np.inf)
    z, scale = normalised(starts)
    for _ in range(horizon):
        stage = np.maximum(inner(z, product(W, z)), 0)
        total = np.logaddexp(total, np.log(stage) + 2 * scale)
        z, scale = _advance(F, z, scale)
    return total


def log_infinite_cost(F: Array, W: Array, starts: Array) -> Array:
    """Return `log trace(W X)` with `X = F X F' + starts starts'`, or inf if `F` is unstable.

    The Lyapunov equation is solved by Smith's doubling.
    """
    result = np.full(F.shape[-1], np.inf)
    gram = product(starts, transposed(starts))
    power = F
    rows = np.arange(F.shape[-1])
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
    rows = K
    power = F
    block = 1
    while block < min(_BLOCK, horizon // 4):
        rows = np.concatenate([rows, product(rows, power)])
        power = product(power, power)
        block = 2 * block
    peak = np.zeros(F.shape[-1])
    z = starts
    for done in range(0, horizon, block):
        inputs = product(rows[: (horizon - done) * len(K)], z)
        peak = np.maximum(peak, np.abs(inputs, out=inputs).max(axis=(0, 1)))
        z = product(power, z)
    result = np.log(peak)
    overflowed = ~np.isfinite(peak)
    if overflowed.any():
        F, K, starts = _select(overflowed, F, K, starts)
        peak = np.full(F.shape[-1], -np.inf)
        z, scale = normalised(starts)
        for _ in range(horizon):
            peak = np.maximum(peak, np.log(np.abs(product(K, z)).max(axis=(0, 1))) + scale)
            z, scale = _advance(F, z, scale)
        result[overflowed] = peak[: overflowed.sum()]
    return result


def log_decay(F: Array, starts: Array, horizon: int, states: int) -> Array:
    """Return the log of the largest `|z_horizon| / |z_0|` over the columns of `starts`.

    Only the first `states` entries of `z` count.
    """
    starts = starts / np.sqrt((starts**2).sum(axis=0))
    z = starts
    power = F
    for bit in range(horizon.bit_length()):
        power = product(power, power) if bit else power
        z = product(power, z) if horizon >> bit & 1 else z
    result = _log_longest_column(z[:states])
    overflowed = ~(result < np.inf)
    if overflowed.any():
        F, z = _select(overflowed, F, starts)
        scale = np.zeros(F.shape[-1])
        for _ in range(horizon):
            z, scale = _advance(F, z, scale)
        result[overflowed] = (_log_longest_column(z[:states]) + scale)[: overflowed.sum()]
    return result


def _log_longest_column(z: Array) -> Array:
    return np.log((z**2).sum(axis=0).max(axis=0)) / 2


def _select(mask: Array, *batches: Array) -> list[Array]:
    # A lone loop is doubled: NumPy would sum it in another order, and change its last digit.
    rows = np.flatnonzero(mask)
    rows = rows.repeat(2) if len(rows) == 1 else rows
    return [batch.take(rows, axis=-1) for batch in batches]


def normalised(z: Array) -> tuple[Array, Array]:
    """Split each loop's states into entries of at most 1 and the log of their scale."""
    size = np.abs(z).max(axis=(0, 1))
    size[size == 0] = 1
    return z / size, np.log(size)


def _advance(F: Array, z: Array, scale: Array) -> tuple[Array, Array]:
    z, growth = normalised(product(F, z))
    return z, scale + growth
