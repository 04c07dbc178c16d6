"""The simulator's uncertain parameters, and the members that stand for them."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array

_NUMBER = r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)"
_STATED = re.compile(rf"\s*{_NUMBER}\s*(?:(?:\+/?-|±)\s*{_NUMBER}\s*(%?))?\s*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d)")
_NORMAL = NormalDist()
# A value that is clearly not zero keeps its sign, and at least this share of its size.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Uncertain:
    """One uncertain parameter.

    Attributes:
        guess: Its median.
        error: The standard deviation: of its logarithm if `relative`, else in its own units.
        distribution: A frozen SciPy distribution, in place of `error`.
    """

    guess: float
    error: float = 0.0
    relative: bool = False
    distribution: Any = None

    @classmethod
    def read(cls, given: Any, name: str) -> Uncertain:
        """Read "0.6 +- 10%", "145 +- 20", a plain number or a distribution."""
        quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
        if callable(quantile):
            try:
                median = float(quantile(0.5))
            except (TypeError, ValueError):
                median = math.nan
            if not math.isfinite(median) or callable(given):
                raise ValueError(
                    f"The distribution of {name} cannot be used. Give one with its parameters "
                    "set, such as scipy.stats.norm(145, 20)."
                )
            return cls(median, distribution=quantile)
        if isinstance(given, numbers.Real) and math.isfinite(given):
            return cls(int(given) if isinstance(given, numbers.Integral) else float(given))
        match = _STATED.fullmatch(given) if isinstance(given, str) else None
        if match is None or _THOUSANDS.search(given):
            raise ValueError(
                f"uncertain[{name!r}] is {given!r:.80}. Write it as '145 +- 20' or '0.6 +- 10%', "
                "with a decimal point, or give a scipy.stats distribution."
            )
        guess, error = (float((text or "0").replace(",", ".")) for text in match.group(1, 2))
        if error < 0 or not math.isfinite(guess + error) or (match[3] and not guess):
            raise ValueError(
                f"uncertain[{name!r}] is {given!r}. The error must be zero or more, and around 0 "
                "it cannot be a percentage."
            )
        return cls(guess, error / 100 if match[3] else error, bool(match[3]))

    @property
    def varies(self) -> bool:
        """Whether it is uncertain at all."""
        return self.error > 0 or self.distribution is not None

    def at(self, scores: Array) -> Array:
        """Return the values that lie these many standard deviations from the median."""
        if self.distribution is not None:
            return np.array([self.distribution(_NORMAL.cdf(z)) for z in scores], dtype=float)
        if not self.varies:
            return np.full(len(scores), self.guess)
        if self.relative:
            return self.guess * np.exp(self.error * scores)
        values = self.guess + self.error * scores
        if abs(self.guess) >= 2 * self.error:
            return self.guess * np.maximum(values / self.guess, _LEAST_SHARE)
        return values


def balanced_scores(members: int, dim: int, rng: np.random.Generator) -> Array:
    """Return `members x dim` standard normal scores, in opposite pairs.

    Each column holds the normal's even quantiles, so every tail is there, and the columns are
    ordered to be all but uncorrelated.
    """
    half = members // 2
    sizes = np.array([_NORMAL.inv_cdf(0.5 + (i + 0.5) / members) for i in range(half)])
    columns = np.empty((half, 0))
    for _ in range(dim):
        shuffled = rng.permuted(np.tile(sizes, (256, 1)), axis=1)
        signs = rng.choice([-1, 1], shuffled.shape)
        tries = shuffled * signs
        overlap = ((tries @ columns) ** 4).sum(axis=1)
        columns = np.column_stack([columns, tries[overlap.argmin()]])
    return np.stack([columns, -columns], axis=1).reshape(2 * half, dim)
