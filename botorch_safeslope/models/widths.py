"""The constants of the prior on top of a simulator's members."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Widths:
    """How far the rig may lie from all that the members can do."""

    spread: float = 0.3  # The Matern amplitude, for each unit of the members' spread,
    floor: float = 0.08  # where they all agree,
    miss: float = 0.4  # for each unit by which they all missed the first reading,
    change: float = 0.15  # and for each unit of their change from the start.
    gain: float = 0.3  # The doubt about the size of that change: the paper's rho.
    detail: float = 0.5
    offset: float = 0.1
    effective_share: float = 0.4  # Weighting leaves at least this share of the members in play.
    local: tuple[float, float, float, float, int] = (1.5, 0.9, 0.4, 12.0, 4)
    lengthscale: tuple[float, float, float, float, int] = (0.35, 1.0, 0.12, 1.0, 3)
    scale: tuple[float, float, float, float, int] = (1.0, 0.5, 1.0, 2.5, 2)
    noise: tuple[float, float, float, float, int] = (0.02, 1.5, 0.0007, 0.18, 6)
    temper: float = 0.7
    share: bool = True
