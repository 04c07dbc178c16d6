"""The tuned constants of the search on a grid. docs/tuner.md explains them."""

from __future__ import annotations

from dataclasses import dataclass, field

from botorch_safeslope.models.gridded.widths import GridWidths
from botorch_safeslope.study.policy import Policy


@dataclass(frozen=True)
class GridPolicy(Policy):
    """Lengths are shares of each axis. A saving is from the best seed to the best point."""

    # The model.
    prior: GridWidths = field(default_factory=GridWidths)
    refit_growth: float = 1.25  # The members are weighted anew once the points have grown so much.

    # Trusting it.
    mismatch_risk: float = 0.1  # That a right prior is ever contradicted, by the union bound.
    most_surprise: float = 10.0  # In sd. One wild reading should widen the bounds, not freeze them.
    rare_share: float = 0.02  # A first reading past all but this share of the members is repeated.
    seed_share: float = 0.5  # Under drift, fall back on a seed with this share of the best margin.
    robust_share: float = 0.95  # After an alarm, a margin must hold for this share of the members.

    # Moving, with simulators.
    stride: float = 0.12  # The longest move from a point measured safe; at least one step.
    short_stride: float = 0.04  # The same near a plausible cliff, and for a recommendation.
    same_place: float = 0.015  # A point this near to a measured one would tell nothing new.

    # The status.
    hysteresis: float = 4.0
    hope_sds: float = 2.0  # A point may be better than predicted by this much.
    # The sd is scaled to the errors at the last new points, of which there are this many for each
    # axis and two more: by the largest factor within this log likelihood of the likeliest.
    recent_per_axis: int = 2
    calibration_misfit: float = 1.5
    gain_noise_sds: float = 2.5  # A gain counts if it is above this much noise,
    gain_share: float = 1e-3  # and above this share of the saving.
    blocked_share: float = 0.05  # Missing less than this share of the saving is no stall.
    least_lesson: float = 0.03  # The share of a blocked point's variance that a trial must remove.
    resolution_noise: float = 0.5  # A point is settled if its sd is this share of the noise,
    resolution_scale: float = 1e-3  # or this share of the scale.
    known_resolutions: float = 4.0  # Within this many of those, only the limit holds a point back.
    tie: float = 1e-7  # Scores this close, over the cost's scale, tie: rounding decides nothing.
