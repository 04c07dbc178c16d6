"""The tuned constants of the surrogate's prior. docs/method.md gives the reasons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_safeslope.checks import Array


@dataclass(frozen=True)
class LogNormal:
    """The prior of a positive setting: its median, and the standard deviation of its log."""

    median: float
    sd: float

    def at(self, scores: Array) -> Array:
        """Return the values that lie these many standard deviations from the median."""
        return self.median * np.exp(self.sd * scores)


@dataclass(frozen=True)
class Widths:
    """Lengths are shares of a range, and values are counted in an output's scale."""

    # The settings that are sampled.
    lengthscale: LogNormal = LogNormal(0.4, 1.0)
    axis: LogNormal = LogNormal(1.0, 0.6)  # Each axis's own factor on the lengthscale.
    amplitude: LogNormal = LogNormal(3.7, 0.7)  # Without a simulator, at a lengthscale of 1.
    rough: LogNormal = LogNormal(0.06, 1.0)  # The part with kinks, as a share of the amplitude.
    noise: LogNormal = LogNormal(0.015, 1.1)
    pole: LogNormal = LogNormal(1.5, 1.5)  # From the best value to that of the warp's logarithm.
    local: LogNormal = LogNormal(1.5, 0.7)  # The factor on the Matern term on top of a simulator.
    scale: LogNormal = LogNormal(1.0, 0.4)  # The factor on the members' covariance; at least 1.
    temper: float = 0.8  # The power of the likelihood under which they are sampled.

    degrees: float = 8  # Of the Student-t tails that give the risk.
    kink: float = 0.07  # Without a simulator, this far beyond the readings adds an sd of 1.

    # The Matern amplitude on top of a simulator,
    spread: float = 0.3  # for each unit of the members' spread,
    floor: float = 0.08  # where they all agree,
    miss: float = 0.4  # for each unit by which they all missed the first reading,
    change: float = 0.15  # and for each unit of their change from the start.
    gain: float = 0.3  # The doubt about the size of that change: the paper's rho.
    offset: float = 0.1  # The doubt about the level of all values.

    # The members.
    effective_share: float = 0.4  # Weighting leaves at least this share of them in play.
    veto: float = 0.1  # The power of the likelihood that weighs those which break a limit.
    share: bool = True  # Whether each output's readings inform the others' members.
    are_fitted: bool = False  # To the trials already, whose readings must not count twice.

    def fitted(self, doubt: float) -> Widths:
        """Return the widths for members that were fitted to logs, with a factor on the doubt."""
        return replace(
            self,
            **{
                name: doubt * getattr(self, name) / 4
                for name in ("spread", "floor", "change", "gain", "offset")
            },
            scale=LogNormal(1.0, 0.0),
            degrees=30,
            effective_share=1.0,
            veto=0.0,
            are_fitted=True,
        )

    def members_only(self) -> Widths:
        """Return the widths for an output that no reading will correct."""
        exact = replace(self, spread=0.0, floor=self.floor / 8, change=0.0, gain=0.0, offset=0.0)
        return replace(exact, scale=LogNormal(1.0, 0.0), degrees=1e6)
