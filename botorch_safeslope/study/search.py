"""What a search tells the engine of its prospects."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from botorch_safeslope.study.facts import Assessment


@dataclass(frozen=True)
class SearchReport:
    """What a search sees ahead. Gains are on `best`, in the objective's units, and not negative.

    Attributes:
        best: The recommendation, if there is one yet.
        start: The best start.
        gain: What may be gained at certified points; inf while that is not known.
        further: What may be gained at points that look safe, and are not certified.
        tolerance: A gain up to this is not worth further trials.
        saving: What `best` has gained on the start.
        is_improving: Whether the newest trials have gained more than the tolerance, or still
            explore where much may be gained.
        is_moving: Whether trials still reach new points, and so may certify more.
        obstacle: What blocks the further gain and what to do about it, in whole sentences.
        details: JSON values for `Outlook.details`.
        sees_far: Whether a simulator speaks for the objective away from the trials.
        refutation: Why a learner's members cannot explain their logs, if they cannot.
        lacks_log: Whether a learner still waits for its first log.
    """

    best: Assessment | None = None
    start: Assessment | None = None
    gain: float = math.inf
    further: float = 0.0
    tolerance: float = 0.0
    saving: float = 0.0
    is_improving: bool = False
    is_moving: bool = False
    obstacle: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)
    sees_far: bool = True
    refutation: str = ""
    lacks_log: bool = False

    @classmethod
    def blocked(cls, obstacle: str, best: Assessment | None = None) -> SearchReport:
        """Return the report of a search that cannot go on."""
        return cls(best, gain=0.0, further=math.inf, obstacle=obstacle)
