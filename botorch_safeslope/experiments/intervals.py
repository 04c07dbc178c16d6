"""Estimates from the benchmark's runs, with 95 % intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

# An estimate, and the ends of its interval. All are NaN if no run had anything to say.
Interval: TypeAlias = tuple[float, float, float]


def percentage(hits: Sequence[bool]) -> Interval:
    """Return the share of hits, with Wilson's interval."""
    if not hits:
        return np.nan, np.nan, np.nan
    low, high = stats.binomtest(int(sum(hits)), len(hits)).proportion_ci(method="wilson")
    return 100 * sum(hits) / len(hits), 100 * low, 100 * high


def bootstrap(values: Any, statistic: Callable[[Any], Any]) -> Interval:
    """Return a statistic of the values, with the interval of 1,000 resamples."""
    if not len(values):
        return np.nan, np.nan, np.nan
    rng = np.random.default_rng(0)
    resampled = [statistic(rng.choice(values, len(values))) for _ in range(1000)]
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(statistic(values)), float(low), float(high)
