"""Many sampled linear loops at once, as polynomials in the delay by one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from botorch_safeslope.checks import Array


@dataclass(frozen=True)
class Polynomials:
    """One polynomial for each of `n` loops: `terms` is `(degree + 1) x n`, in rising powers.

    One column stands for the same polynomial in all loops.
    """

    terms: Array

    def __add__(self, other: Polynomials) -> Polynomials:
        total = _zeros(max(len(self.terms), len(other.terms)), self, other)
        total[: len(self.terms)] += self.terms
        total[: len(other.terms)] += other.terms
        return Polynomials(total)

    def __neg__(self) -> Polynomials:
        return Polynomials(-self.terms)

    def __mul__(self, other: Polynomials) -> Polynomials:
        short, long = sorted((self.terms, other.terms), key=len)
        product = _zeros(len(short) + len(long) - 1, self, other)
        for power, term in enumerate(short):
            product[power : power + len(long)] += term * long
        return Polynomials(product)


def polynomials(*terms: Array | float) -> Polynomials:
    """Return the polynomials with these terms, each a number or one value for each loop."""
    return Polynomials(np.array(np.broadcast_arrays(*terms), dtype=float).reshape(len(terms), -1))


def delays(steps: Array) -> Polynomials:
    """Return delays that need not be whole, by interpolation between two samples."""
    powers = np.arange(int(steps.max()) + 2)[:, None]
    return Polynomials(np.maximum(1 - np.abs(powers - steps), 0))


def step_and_load(
    numerators: Sequence[tuple[Polynomials, Polynomials]], denominator: Polynomials, steps: int
) -> Array:
    """Return `signals x n x steps`: the response to a unit step, and to another at half time.

    Args:
        numerators: For each signal, the numerator from the first step and from the second.
        denominator: The closed loop's characteristic polynomial.
        steps: The length of the trial.
    """
    signals = np.zeros((len(numerators), denominator.terms.shape[1], steps))
    for signal, pair in zip(signals, numerators, strict=True):
        for first, numerator in zip((0, steps // 2), pair, strict=True):
            sums = numerator.terms[: steps - first].cumsum(axis=0).T
            signal[:, first : first + sums.shape[1]] += sums
            signal[:, first + sums.shape[1] :] += sums[:, -1:]
    for loop, terms in enumerate(denominator.terms.T):
        signals[:, loop] = lfilter([1.0], terms, signals[:, loop])
    return signals


def overshoot(output: Array) -> Array:
    """Return how far `n x steps` outputs rise above 1 before the load comes."""
    return np.maximum(output[:, : output.shape[1] // 2].max(axis=1) - 1, 0)


def _zeros(length: int, *operands: Polynomials) -> Array:
    return np.zeros((length, max(operand.terms.shape[1] for operand in operands)))
