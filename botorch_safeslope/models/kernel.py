"""The prior covariance of one Gaussian process, for a batch of hyperparameters.

    k(x, x') = amplitude^2 a(x) a(x') (Matern52(r) + rough^2 exp(-sqrt(5) r))     (local)
               + basis_scale^2 b(x) . b(x')                                       (shared)
               + own_sd(x)^2 [x = x']                                             (independent)

with `r = |(x - x') / lengthscales|`. The local term is a smooth function, plus a small one with
corners. The shared term is a linear model in the basis functions `b`, through which a simulator
says how the whole function may be off. The independent term is what no other point can tell of,
such as the error of interpolating that simulator. Without a simulator, only the first is there.

`Features` holds what depends on the point (`a`, `b`, `own_sd`), and `Hyperparameters` the rest.

Notation:
    c    The number of samples of the hyperparameters.
    n    The number of points.
    d    The number of coordinates of a point.
    m    The number of basis functions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array

_BLOCK_ENTRIES = 8_000  # Blocks that fit the processor's cache are several times faster.


class Features(NamedTuple):
    """The parts of the prior that depend on the point, at `n` points.

    Attributes:
        points: The `n x d` coordinates `x`.
        mean: The `n` prior means.
        amplitude: `a(x)`: `n` factors on the standard deviation of the local term.
        basis: `b(x)`: the `n x m` values of the basis functions. `m` may be 0.
        own_sd: The `n` standard deviations of the independent term. Unlike noise, that term has
            one value for all readings at a point, so repeats do not average it out.
    """

    points: Array
    mean: Array
    amplitude: Array
    basis: Array
    own_sd: Array

    @classmethod
    def constant(cls, points: Array, mean: float = 0.0, amplitude: float = 1.0) -> Features:
        """Return a stationary prior: a constant mean and amplitude, and only the local term."""
        count = len(points)
        return cls(
            points=points,
            mean=np.full(count, mean, dtype=float),
            amplitude=np.full(count, amplitude, dtype=float),
            basis=np.empty((count, 0)),
            own_sd=np.zeros(count),
        )

    def take(self, rows: Any) -> Features:
        """Return some of the points."""
        return Features(*(field[rows] for field in self))


class Hyperparameters(NamedTuple):
    """`c` samples of the hyperparameters. Each field has the shape `c`, but for the first.

    Attributes:
        lengthscales: `c x d`, one for each coordinate.
        amplitude: The standard deviation of the smooth part of the local term, where `a(x) = 1`.
        rough: That of the part with corners, as a share of `amplitude`.
        basis_scale: The standard deviation of each basis function's coefficient.
        noise: The standard deviation of a reading.
        bend: The curvature of the transform under which the function is Gaussian; see `mixture`.
        bend_factor: Makes up for how that transform changes the distance to the bound; see
            `hyperprior`. `amplitude` includes it already, and `marginals` applies it to a kink.
    """

    lengthscales: Array
    amplitude: Array
    rough: Array
    basis_scale: Array
    noise: Array
    bend: Array
    bend_factor: Array


def covariance(hyper: Hyperparameters, first: Features, second: Features) -> Array:
    """Return the `c x n x n'` prior covariances `k(x, x')`."""
    result = _squared_distances(first.points, second.points, hyper.lengthscales)
    amplitudes = np.outer(first.amplitude, second.amplitude)

    # The local term overwrites the squared distances, a block of samples at a time.
    block_size = _BLOCK_ENTRIES // (amplitudes.size + 1) + 1
    for start in range(0, len(result), block_size):
        samples = slice(start, start + block_size)
        distances = np.sqrt(np.abs(result[samples]))
        variances = hyper.amplitude[samples, None, None] ** 2 * amplitudes
        rough = hyper.rough[samples, None, None]
        result[samples] = variances * matern(distances, rough=rough)

    if first.basis.shape[1]:
        shared = first.basis @ second.basis.T
        result += hyper.basis_scale[:, None, None] ** 2 * shared
    if first.own_sd.any() and second.own_sd.any():
        rows, columns = _equal_pairs(first.points, second.points)
        result[:, rows, columns] += first.own_sd[rows] * second.own_sd[columns]
    return result


def paired_covariance(hyper: Hyperparameters, first: Features, second: Features) -> Array:
    """Return the `c x n` prior covariances `k(x_i, x'_i)` of `n` pairs of different points."""
    squared_offsets = (first.points - second.points) ** 2
    distances = np.sqrt(squared_offsets @ hyper.lengthscales.T**-2).T
    correlations = matern(distances, rough=hyper.rough[:, None])
    local = first.amplitude * second.amplitude * correlations
    shared = (first.basis * second.basis).sum(axis=1)
    return hyper.amplitude[:, None] ** 2 * local + hyper.basis_scale[:, None] ** 2 * shared


def prior_variances(hyper: Hyperparameters, features: Features) -> Array:
    """Return the `c x n` prior variances `k(x, x)`."""
    shared = hyper.basis_scale[:, None] ** 2 * (features.basis**2).sum(axis=1)
    amplitudes = hyper.amplitude[:, None] * features.amplitude
    local = (1 + hyper.rough[:, None] ** 2) * amplitudes**2
    return shared + local + features.own_sd**2


def matern(distance: Any, exp: Callable[[Any], Any] = np.exp, rough: Any = 0.0) -> Any:
    """Return Matern 5/2 plus `rough^2` Matern 1/2, at distances `r` in lengthscales.

    That is `(1 + rough^2 + s + s^2 / 3) exp(-s)` with `s = sqrt(5) r`. Tensors need `torch.exp`.
    """
    s = 5**0.5 * distance
    return (1 + rough**2 + s * (1 + s / 3)) * exp(-s)


def length_factor(dim: int) -> float:
    """Return how much longer distances are in `dim` dimensions than in the unit square.

    The unit cube's diagonal grows as `sqrt(dim)`, so lengths that were tuned in two dimensions are
    multiplied by `sqrt(dim / 2)`.
    """
    return (max(dim, 2) / 2) ** 0.5


def _equal_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rows of `first` and of `second` at which their points are equal."""
    is_same = np.ones((len(first), len(second)), dtype=bool)
    # NumPy is slow to reduce over a short last axis.
    for axis in range(first.shape[1]):
        is_same &= first[:, axis, None] == second[:, axis]
    rows, columns = np.nonzero(is_same)
    return rows, columns


def _squared_distances(first: Array, second: Array, lengthscales: Array) -> Array:
    """Return `c x n x n'` values of `r^2`. Rounding may take them just below 0.

    One matrix product gives them all: `|u - v|^2 = (-2 u, |u|^2, 1) . (v, 1, |v|^2)`.
    """
    # Centring keeps the digits of short distances.
    centre = second[0] if len(second) else 0.0
    u = (first - centre) / lengthscales[:, None]
    v = (second - centre) / lengthscales[:, None]
    u_squared = row_dots(u, u)[..., None]
    v_squared = row_dots(v, v)[..., None]
    left = np.concatenate([-2 * u, u_squared, np.ones_like(u_squared)], axis=2)
    right = np.concatenate([v, np.ones_like(v_squared), v_squared], axis=2)
    return left @ transposed(right)


def row_dots(first: Array, second: Array) -> Array:
    """Return the `c x n` dot products of the rows of two `c x n x k` stacks."""
    return np.einsum("cij,cij->ci", first, second)


def transposed(stack: Array) -> Array:
    """Return a stack of matrices with each one transposed."""
    return stack.transpose(0, 2, 1)
