"""The compiled loops over time. Numba is slow to import, so import this module late.

There are `t` rows, `n` states, `k` inputs and `m` members. Several logs lie end to end, and
`steps` counts the rows from 0 within each.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from botorch_safeslope.checks import Array

_LARGEST = 1e100
_SETTLED = 1e-14  # A squared state, as a share of its peak, from which on nothing counts.


@njit(cache=True)
def actuate(inputs: Array, steps: Array, delay: float, lag: float, limits: Array) -> Array:
    """Return what reaches the plant of `t x k` inputs: clipped, delayed, and then lagged."""
    applied = np.zeros(inputs.shape)
    whole = int(delay)
    part = delay - whole
    pole = lag / (1 + lag)
    for t in range(len(inputs)):
        for j in range(len(limits)):
            late = 0.0
            if steps[t] >= whole:
                late += (1 - part) * min(max(inputs[t - whole, j], -limits[j]), limits[j])
            if steps[t] > whole:
                late += part * min(max(inputs[t - whole - 1, j], -limits[j]), limits[j])
            applied[t, j] = (1 - pole) * late
            if steps[t] > 0:
                applied[t, j] += pole * applied[t - 1, j]
    return applied


@njit(cache=True, fastmath=True)
def kalman_gains(A: Array, sensor: Array, process: Array, steps: Array) -> tuple[Array, Array]:
    """Return the `t x n x n` gains of a filter that takes in one state at a time.

    `sensor` and `process` are `t x n` variances. The second result is the `t x n` standard
    deviations of the innovations.
    """
    rows, n = sensor.shape
    gains = np.zeros((rows, n, n))
    sds = np.zeros((rows, n))
    P = np.zeros((n, n))
    AP = np.zeros((n, n))
    for t in range(rows):
        if steps[t] == 0:
            P[:] = 0.0
            for i in range(n):
                P[i, i] = sensor[t, i]
                gains[t, i, i] = 1.0
                sds[t, i] = 1.0
        else:
            for i in range(n):
                variance = max(P[i, i], 0.0) + sensor[t, i]
                sds[t, i] = np.sqrt(variance)
                for a in range(n):
                    gains[t, i, a] = P[a, i] / variance
                for a in range(n):
                    for b in range(n):
                        P[a, b] -= variance * gains[t, i, a] * gains[t, i, b]
        AP[:] = 0.0
        for a in range(n):
            for c in range(n):
                for b in range(n):
                    AP[a, b] += A[a, c] * P[c, b]
        for a in range(n):
            for b in range(a + 1):
                total = 0.0
                for c in range(n):
                    total += AP[a, c] * A[b, c]
                P[a, b] = total
                P[b, a] = total
            P[a, a] += process[t, a]
    return gains, sds


@njit(cache=True, fastmath={"contract", "reassoc"})
def innovations(
    both: Array, states: Array, applied: Array, steps: Array, gains: Array, effects: Array
) -> tuple[Array, Array]:
    """Return the `t x n` errors of the filter's predictions by `both = [A B]`, and their slopes.

    `effects` is `t x n x q`: how `q` values of the actuator move the next state. The slopes are
    `t x n x p`, for the entries of `both` and then those values. With `q = 0` there are none.
    """
    rows, n = states.shape
    width = both.shape[1]
    count = effects.shape[2]
    if count:
        count += both.size
    errors = np.zeros((rows, n))
    slopes = np.zeros((rows, n, count))
    known = np.zeros(width)
    z = np.zeros(n)
    dz = np.zeros((n, count))
    moved = np.zeros((n, count))
    for t in range(rows):
        for i in range(n):
            if steps[t] == 0:
                z[i] = states[t, i]
                dz[i] = 0.0
                continue
            errors[t, i] = states[t, i] - z[i]
            for p in range(count):
                slopes[t, i, p] = -dz[i, p]
            for a in range(n):
                gain = gains[t, i, a]
                z[a] += gain * errors[t, i]
                for p in range(count):
                    dz[a, p] += gain * slopes[t, i, p]
        for j in range(width):
            known[j] = z[j] if j < n else applied[t, j - n]
        for a in range(n):
            z[a] = 0.0
            for j in range(width):
                z[a] += both[a, j] * known[j]
        if not count:
            continue
        moved[:] = 0.0
        for a in range(n):
            for b in range(n):
                entry = both[a, b]
                for p in range(count):
                    moved[a, p] += entry * dz[b, p]
            for j in range(width):
                moved[a, a * width + j] += known[j]
            for q in range(effects.shape[2]):
                moved[a, both.size + q] += effects[t, a, q]
        dz, moved = moved, dz
    return errors, slopes


@njit(cache=True, fastmath=True)
def run_loops(
    both: Array,
    delay: Array,
    lag: Array,
    ends: Array,
    weight: Array,
    gains: Array,
    starts: Array,
    rows: int,
    dither: Array,
    noise: Array,
    path: Array,
) -> Array:
    """Run `c` closed loops on each member. Return `3 x c x m`: cost, peak input and `|z_rows|`.

    Args:
        both: `n x (n + k) x m`: `[A B]`. The members come last, so that they run side by side.
        delay: `m`, in samples.
        lag: `m`, in samples.
        ends: `2 x 2 x k x m`: the least and the greatest input. The first pair clips the input
            that is logged and counted, and the second what then reaches the plant.
        weight: `(n + k) x (n + k)`: `Q` and `R`, as blocks of the diagonal.
        gains: `c x k x n`.
        starts: `c x n`.
        rows: The number of terms in the cost.
        dither: `t x k`, added to the inputs. It is zero after its last row.
        noise: `t x 2 x n x m`, of the sensors and the process. It repeats, and may have no rows.
        path: `t x (n + k) x m`. It is filled with the first rows of the last loop's log.
    """
    n, width, m = both.shape
    k = width - n
    depth = int(delay.max()) + 2
    figures = np.zeros((3, len(gains), m))
    z = np.zeros((width, m))  # The states, and then the inputs that reach them.
    logged = np.zeros((width, m))
    sent = np.zeros((depth, k, m))
    moved = np.zeros((n, m))
    size = np.zeros(m)
    peak = np.zeros(m)
    cost = np.zeros(m)
    may_settle = len(dither) + len(noise) + len(path) == 0
    for c in range(len(gains)):
        z[:] = 0.0
        sent[:] = 0.0
        peak[:] = 0.0
        cost[:] = 0.0
        for a in range(n):
            z[a] = starts[c, a]
        for t in range(rows + 1):
            size[:] = 0.0
            for a in range(n):
                for i in range(m):
                    logged[a, i] = z[a, i]
                    size[i] += z[a, i] ** 2
                if len(noise):
                    for i in range(m):
                        logged[a, i] += noise[t % len(noise), 0, a, i]
            for j in range(k):
                logged[n + j] = dither[t, j] if t < len(dither) else 0.0
                for a in range(n):
                    gain = gains[c, j, a]
                    for i in range(m):
                        logged[n + j, i] -= gain * logged[a, i]
                for i in range(m):
                    u = min(max(logged[n + j, i], ends[0, 0, j, i]), ends[0, 1, j, i])
                    logged[n + j, i] = u
                    sent[t % depth, j, i] = min(max(u, ends[1, 0, j, i]), ends[1, 1, j, i])
            if t < len(path):
                for a in range(width):
                    for i in range(m):
                        path[t, a, i] = logged[a, i]
            is_over = may_settle and t >= depth
            for i in range(m):
                peak[i] = max(peak[i], size[i])
                is_over &= size[i] <= _SETTLED * peak[i] or size[i] >= _LARGEST
            if t == rows or is_over:
                break
            for a in range(width):
                for b in range(width):
                    entry = weight[a, b]
                    if entry:
                        for i in range(m):
                            cost[i] += entry * logged[a, i] * logged[b, i]
            now = t % depth
            for i in range(m):
                whole = int(delay[i])
                part = delay[i] - whole
                pole = lag[i] / (1 + lag[i])
                for j in range(k):
                    figures[1, c, i] = max(figures[1, c, i], abs(logged[n + j, i]))
                    # A negative index counts from the end, as the ring needs.
                    late = (1 - part) * sent[now - whole, j, i] + part * sent[now - whole - 1, j, i]
                    z[n + j, i] = pole * z[n + j, i] + (1 - pole) * late
            moved[:] = 0.0
            for a in range(n):
                for b in range(width):
                    for i in range(m):
                        moved[a, i] += both[a, b, i] * z[b, i]
                if len(noise):
                    for i in range(m):
                        moved[a, i] += noise[t % len(noise), 1, a, i]
            for a in range(n):
                for i in range(m):
                    # Subnormal numbers are very slow.
                    value = moved[a, i] if abs(moved[a, i]) > 1 / _LARGEST else 0.0
                    z[a, i] = min(max(value, -_LARGEST), _LARGEST)
        for i in range(m):
            figures[0, c, i] = cost[i]
            figures[2, c, i] = np.sqrt(size[i])
    return figures
