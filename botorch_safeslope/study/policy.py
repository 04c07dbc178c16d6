"""The tuned constants of the engine and of `Study`, in one place. docs/method.md explains them."""

from __future__ import annotations

import zlib
from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """Lengths are shares of a range. A gain is in the objective's units."""

    # Judging a reading.
    unsafe_sds: float = 3.0  # Past a bound by this many noise sd, it bans its point.
    blown_scales: float = 100.0  # This far past a bound, it only says "blew up".
    drift_allowance: float = 0.6  # The reference value and the limit of a CUSUM chart, in sd.
    drift_limit: float = 6.5

    # After an alarm.
    retreat_trials: int = 2  # Calm trials at the point with most margin.
    recovery_trials: int = 5  # Calm trials until the alarm is lifted.
    lasting_reserve: float = 0.25  # The share of that margin that is kept after a real danger.

    # The status.
    hysteresis: float = 2.0  # "Converged" lasts until this many tolerances may be gained.

    @property
    def digest(self) -> str:
        """Eight hex digits that change with any constant."""
        return f"{zlib.crc32(repr(self).encode()):08x}"
