"""The count of a simulator's calls."""

from __future__ import annotations

import sys
from dataclasses import dataclass


@dataclass
class Budget:
    """One call is one point on one member.

    Attributes:
        calls: The calls so far.
        left: The calls that may still be made. Those who spend keep to it.
        recorded: Those of the calls that a study's record has heard of.
    """

    calls: int = 0
    left: int = sys.maxsize
    recorded: int = 0

    @property
    def unrecorded(self) -> int:
        """The calls that a study's next event must report."""
        return self.calls - self.recorded

    def spend(self, calls: int) -> None:
        """Count calls. A negative number takes back some that were never made."""
        self.calls += calls
        self.left -= calls
