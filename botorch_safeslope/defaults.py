"""The tuned numbers of the guard and the study. docs/method.md gives the reasons.

Lengths are shares of a range. Values are counted in an output's scale: its largest margin, or its
typical change across the safe region.
"""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array

# The step limit.
MAX_STEP = 0.15  # No trial lies further from a safe one,
FITTED_STEP = 0.4  # or than this, if the members were fitted to logs.
FIRST_STEP = 5e-4  # Without a simulator, the search begins with this step.
STEP_GROWTH = 2.5  # It grows by this factor on the extent of the safe trials,
STEP_PER_TRIAL = 0.04  # and by at most this for each of them.

# Parameters that move in steps, called notches here.
FINEST_NOTCH = 0.008  # One from this size
COARSEST_NOTCH = 0.03  # up to this holds no cliff beside the start,
FIRST_NOTCH = 0.004  # so at first it counts as a move of this length.
NOTCHES_TO_KINK = 6  # `Widths.kink` is at least this many notches.

# From `Widths.nearest_kink`, the length of a kink grows
KINK_GROWTH = 0.6  # by this share of the readings' extent in that direction,
KINK_PER_LENGTHSCALE = 0.19  # and up to this share of the output's lengthscale.

# The scale of an output.
BOUND_KNEE = 0.25  # It is logarithmic above this share of an upper bound,
COST_KNEE = 0.5  # or of the best reading of a cost,
LEAST_KNEE = 0.05  # which counts as at least this share of the median one.
GUESSED_CHANGE = 0.2  # The typical change before any has been seen, as a share of the level.
BAD_SIDE = 0.5  # Values this far past a bound,
GOOD_SIDE = 10.0  # or this far inside it, are squeezed
SQUEEZED_SPAN = 2.0  # into this span, so that an unstable run does not swamp the variances.
FARTHEST_PAST = 3.0  # Without a simulator, a reading counts as at most this far past a bound.

# A user's simulator that is fitted to logs. A misfit is the share of the logs that it leaves.
FITTED_SHIFT = 0.003  # As `MemberSpread.shift`.
LACKING = 0.7  # Its `Widths.lacking`, if it fits exactly.
WIDENING_MISFIT = 0.03  # This adds as much to its error as an exact fit has.
FULL_STEP_MISFIT = 0.017  # Beyond this the step falls with the cube of the misfit,
LATER_MISFIT_FACTOR = 1.5  # which counts this much more once the trials near the limits,
SHORTEST_FITTED_STEP = 0.05  # down to this step.
MOST_CAUTION = 10.0  # The largest factor on its price on risk,
EXACT_MISFIT = 0.001  # which is not raised below this misfit.
REFUTED_MISFIT = 0.2  # Beyond this the fit is set aside.

# Members that do not fit.
MOVED_BEYOND = 0.3  # If they all miss the first reading by this much, they are moved onto it.
DOUBLING_MISFIT = 0.02  # To leave this share of the logs unexplained doubles their error's sd.
_FITTED_NARROWING = 4  # Members that fit their logs err this many times less than stated ones.
DRIFT_REFUTED = 3.0  # Assumed drift is dropped if a steady rig has this much more log evidence.

# Cliffs in a tail of the stated uncertainty.
TAIL_STRETCH = 0.2  # The outermost members lie further out by this share.
FALLEN = 1.5  # A member this far past a bound has fallen off a cliff.
BRINK_SHARE = 0.1  # This share of the members, the worst of the rest, would fall next.
CLIFF_FACTOR = 2.0  # On the sd of a kink, since this cliff is known to be near.

# When a reading contradicts the model.
FIRST_SLACK = 0.15  # The first does, if it is beyond the members by their range and this much.
LEAST_SURPRISE = 0.1  # None does within this distance of its prediction,
HARMLESS_SHARE = 0.5  # or within this share of the predicted margin.
FAR_WIDTHS = 5.0  # Where the model only says "far", it takes this many widths of the interval.

# The guard looks along a limit if its best point is within this share of a step of a trial.
REPEAT_SHARE = 0.13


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
    """The surrogate's prior."""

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
    kink: float = 0.07  # Without a simulator, this far beyond the readings adds an sd of 1,
    nearest_kink: float = 0.03  # or this far, where they span nothing or have bent sharply.
    lacking: float = math.inf  # The same, for what a fit to logs has hidden in its values.

    # The Matern amplitude on top of a simulator,
    spread: float = 0.3  # for each unit of the members' spread,
    floor: float = 0.08  # where they all agree,
    miss: float = 0.4  # for each unit by which they all missed the first reading,
    change: float = 0.15  # and for each unit of their change from the start.
    gain: float = 0.3  # The sd of the factor on that change: the paper's rho.
    offset: float = 0.1  # The sd of an offset of all values.

    # The members.
    effective_share: float = 0.4  # Weighting leaves at least this share of them in play.
    veto: float = 0.1  # The power of the likelihood that weighs those which break a limit.
    are_fitted: bool = False  # To the trials already, whose readings must not count twice.

    def fitted(self, sd_factor: float) -> Widths:
        """Return the widths for members that were fitted to logs, with a factor on their error."""
        return replace(
            self,
            spread=sd_factor * self.spread / _FITTED_NARROWING,
            floor=sd_factor * self.floor / _FITTED_NARROWING,
            change=sd_factor * self.change / _FITTED_NARROWING,
            gain=sd_factor * self.gain / _FITTED_NARROWING,
            offset=sd_factor * self.offset / _FITTED_NARROWING,
            scale=LogNormal(1.0, 0.0),
            degrees=30,
            effective_share=1.0,
            veto=0.0,
            are_fitted=True,
        )

    def members_only(self) -> Widths:
        """Return the widths for an output that no reading will correct."""
        return replace(
            self,
            spread=0.0,
            floor=self.floor / 8,
            change=0.0,
            gain=0.0,
            offset=0.0,
            scale=LogNormal(1.0, 0.0),
            degrees=1e6,
        )


class MemberSpread(NamedTuple):
    """How members differ from a simulator whose uncertainty is stated.

    Attributes:
        spread: The factor on the stated uncertainties.
        shift: The standard deviation of a shift of each parameter, as a share of its range.
    """

    spread: float
    shift: float


@dataclass(frozen=True)
class Policy:
    """How a study judges, certifies and chooses its trials, and when it is done."""

    # Judging a reading.
    unsafe_sds: float = 3.0  # Past a bound by this many noise sd, it bans its point.
    blown_scales: float = 100.0  # This far past a bound, it only says "blew up".
    drift_allowance: float = 0.6  # The reference value and the limit of a CUSUM chart, in sd.
    drift_limit: float = 6.5

    # After an alarm.
    retreat_trials: int = 2  # Calm trials at the point with most margin.
    recovery_trials: int = 5  # Calm trials until the alarm is lifted.
    lasting_reserve: float = 0.25  # The share of that margin that is kept after a real danger.

    # The certificate of a `Study`.
    risk: float = 1e-3  # Of one trial, unless the user gives another.
    measured_risk: float = 0.01  # A point that read safe may be recommended up to this risk.
    false_alarm: float = 1e-5  # Of one reading, on each side.
    emulator_sd_factor: float = 2.0  # On the error of interpolating, where no member has run.
    widths: Widths = field(default_factory=Widths)
    member_spread: MemberSpread = MemberSpread(spread=1.5, shift=0.015)  # noqa: RUF009
    most_readings: int = 150  # That the model learns from.
    drift_window: int = 100  # The newest trials that count, if the plant drifts.
    assumed_drift: float = 20.0  # In trials, once an alarm has named drift.

    # The score of a trial, in the objective's scale.
    optimism: float = 2.0  # It is the predicted gain and this many sd,
    barrier: float = 0.1  # plus this times the log of each margin,
    fade: float = 15.0  # which is down to a quarter after this many trials,
    risk_price: float = 0.01  # less this at the accepted risk.
    lookahead: float = 3.3  # It also rises towards its best point within this many steps.
    spacing: float = 0.05  # The score falls within about this distance of a pending point.

    # Spending the simulator's calls, in rounds of ranking and certifying.
    boldness: float = 0.3  # As `emulator_sd_factor`, while candidates are only ranked.
    round_cost: float = 1.4  # The calls of one round, per member.
    most_rounds: int = 6
    most_singles: int = 60  # Runs of the nominal simulator in a round.
    worth_a_round: float = 0.003  # The score that a further round must promise.
    shrink: float = 0.4  # The factor on the search's reach after a round that gained nothing.

    # The status.
    patience: int = 6  # The search is moving while any of this many trials has reached new ground,
    new_ground: float = 0.01  # this far from all before it.
    worth_having: float = 0.035  # A gain counts above this share of the saving so far,
    worth_present: float = 0.05  # or of the objective's value,
    worth_having_noise: float = 0.5  # if it is above this share of the noise.
    stall_share: float = 0.05  # To miss less than this share of the saving is no stall.
    shown_share: float = 0.07  # "Converged" needs a bound on what is left below this share.
    recent_share: float = 0.015  # With members, the newest trials must have gained less than this.
    hysteresis: float = 2.0  # "Converged" lasts until this many tolerances may be gained.

    def for_fitted_members(self) -> Policy:
        """Return the policy for fitted members. Each log teaches them about every setting."""
        return replace(self, optimism=1.0, barrier=self.barrier / 10, lookahead=0.0, patience=2)

    @property
    def digest(self) -> str:
        """Eight hex digits that change with any of its fields."""
        return f"{zlib.crc32(repr(self).encode()):08x}"
