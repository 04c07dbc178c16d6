"""The constants of the prior on top of a simulator's members."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

# The arguments of `Ladder.around`: the centre, the sd of its logarithm, the ends, and the count.
Rungs: TypeAlias = tuple[float, float, float, float, int]


@dataclass(frozen=True)
class Widths:
    """How far the rig may lie from all that the members can do, in warped units."""

    spread: float = 0.3  # The Matern amplitude, for each unit of the members' spread,
    floor: float = 0.08  # where they all agree,
    miss: float = 0.4  # for each unit by which they all missed the first reading,
    change: float = 0.15  # and for each unit of their change from the start.
    gain: float = 0.3  # The doubt about the size of that change: the paper's rho.
    offset: float = 0.1  # The doubt about the level of all values.
    detail: float = 0.7  # The share of a limit's learned noise that may be real, fine detail.
    effective_share: float = 0.4  # Weighting leaves at least this share of the members in play.
    share: bool = True  # Whether each output's readings inform the others' members.
    local: Rungs = (1.5, 0.9, 0.4, 12.0, 4)  # The factor on the Matern amplitude.
    lengthscale: Rungs = (0.35, 1.0, 0.12, 1.0, 3)
    scale: Rungs = (1.0, 0.5, 1.0, 2.5, 2)  # The factor on the whole prior.
    noise: Rungs = (0.02, 1.5, 0.0007, 0.18, 6)
    temper: float = 0.7  # The power of the likelihood that weighs these.
