"""The result of a survey (see `surveying`), from which `status` decides how the search stands.

It has three measures of what is left. `gain` is what certified points promise, and `further` what
points promise that look safe but are not certified; both are compared with `tolerance`. `most` is
an optimistic bound on all of it, and is compared with `allowance`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import Assessment


class Earlier(NamedTuple):
    """What the last outlook had shown, under the same settings.

    Attributes:
        searched: How many of the likeliest members it had found to gain little.
    """

    was_converged: bool = False
    searched: int = 0


@dataclass(frozen=True)
class SearchReport:
    """What a search sees ahead. Gains are on `best`, in the objective's units, and not negative.

    Attributes:
        best: The recommendation, if there is one yet.
        start: The best start.
        gain: What may be gained at certified points; inf while that is not known.
        further: What may be gained at points that look safe, and are not certified.
        most: A bound on what may be gained anywhere in reach, if one was worked out.
        searched: How many members were searched for that bound, in this and the trials before.
        tolerance: An expected gain up to this is not worth further trials.
        allowance: The same for `most`, which is optimistic.
        saving: What `best` has gained on the start.
        recent: What the newest trials have gained.
        recent_trials: The number of those trials.
        is_improving: Whether that is too much to stop at.
        is_moving: Whether trials still reach new points, and so may certify more.
        obstacle: What blocks the further gain and what to do about it, in whole sentences.
        details: JSON values for `Outlook.details`.
        sees_far: Whether a simulator speaks for the objective away from the trials.
        refutation: Why a learner's members cannot explain their logs, if they cannot.
        lacks_log: Whether a learner still waits for its first log.
        unfitted: Why a user's simulator is not fitted to the logs that were told.
    """

    best: Assessment | None = None
    start: Assessment | None = None
    gain: float = math.inf
    further: float = 0.0
    most: float | None = None
    searched: int = 0
    tolerance: float = 0.0
    allowance: float = 0.0
    saving: float = 0.0
    recent: float = 0.0
    recent_trials: int = Policy.patience
    is_improving: bool = False
    is_moving: bool = False
    obstacle: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)
    sees_far: bool = True
    refutation: str = ""
    lacks_log: bool = False
    unfitted: str = ""

    @property
    def is_shown(self) -> bool:
        """Whether a bound on what is left was worked out, and is small enough to stop at."""
        return self.most is not None and self.most <= self.allowance

    def openness(self) -> tuple[bool, bool, float]:
        """Return a key that is highest for the report that is furthest from convergence."""
        has_gain_left = self.gain > self.tolerance
        in_tolerances = max(self.gain, self.further) / self.tolerance
        return has_gain_left, not self.is_shown, in_tolerances

    @classmethod
    def blocked(cls, obstacle: str, best: Assessment | None = None) -> SearchReport:
        """Return the report of a search that cannot go on."""
        return cls(best, gain=0.0, further=math.inf, obstacle=obstacle)
