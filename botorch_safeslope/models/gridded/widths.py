"""The tuned constants of a grid's prior from simulators. docs/tuner.md gives the reasons."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GridWidths:
    """How far the rig may lie from what the simulators give."""

    # Shares of each axis, counted in grid steps.
    lengthscale: float = 0.12
    local_reach: float = 0.04  # Without members, the simulator's range this far around stands in.
    cliff_reach: float = 0.08  # A member that is unsafe this near marks a cliff.

    # Standard deviations, in multiples of the prior's scale.
    floor: float = 0.02  # Where the members agree,
    lone_floor: float = 0.1  # and without an ensemble.
    offset: float = 1.0  # Of a constant gap between rig and simulators.
    member_error: float = 0.05  # What a member may miss and still fit the readings.
    blind_slope: float = 2.0  # Across an axis that no simulator heeds.

    # The Matern amplitude.
    amplitude: float = 0.3  # For each unit of the members' spread,
    local_amplitude: float = 0.4  # or of a lone simulator's local range.

    # Values are clipped, in multiples of the scale,
    ceiling: float = 10.0  # this far past a limit,
    depth: float = 1000.0  # and this far below the best value.
    unbounded: float = 10.0  # Stands for the limit of a cost that has none.
    wild_margin: float = 20.0  # This many usual margins is a blow-up in the safe direction.
