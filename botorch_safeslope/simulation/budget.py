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
    """

    calls: int = 0
    left: int = sys.maxsize

    def spend(self, calls: int) -> None:
        """Count calls. A negative number takes back some that were never made."""
        self.calls += calls
        self.left -= calls
