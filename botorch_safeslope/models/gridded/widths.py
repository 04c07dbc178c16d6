"""The tuned constants of a grid's prior from simulators. docs/loop.md gives the reasons."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GridWidths:
    """How far the rig may lie from what the simulators give.

    Lengths are shares of each axis, counted in grid steps. The *scale* is the gap from the limit
    to the best simulated value.
    """

    lengthscale: float = 0.25
    effective: float = 10  # The weights are flattened until they leave this many members in play.

    # Standard deviations, in scales.
    floor: float = 0.03  # Where the members agree.
    offset: float = 1.0  # Of a constant gap between rig and simulators.
    member_error: float = 0.05  # What a member may miss and still fit the readings.
    blind_slope: float = 2.0  # Across an axis that no simulator depends on.

    # The Matern amplitude,
    spread: float = 0.3  # for each unit of the weighted members' spread,
    rise: float = 0.45  # and of the members' rise from a safe trial,
    most_rise: float = 4.0  # each of which counts up to this many scales.
    neighbours: int = 3  # The least rise from this many nearest trials counts.

    step_slope: float = 10.0  # Past one grid step and the step limit, the sd grows at this slope.

    # Values are clipped, in scales,
    ceiling: float = 10.0  # this far past a limit,
    depth: float = 1000.0  # and this far below the best value.
    unbounded: float = 10.0  # Stands for the limit of a cost that has none.
    wild_margin: float = 20.0  # This many usual margins is a blow-up in the safe direction.
