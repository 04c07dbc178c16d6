"""The tuned constants of the engine and of `Study`, in one place. docs/method.md explains them."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

from botorch_safeslope.models.widths import Widths
from botorch_safeslope.simulation.ensemble import MemberSpread


@dataclass(frozen=True)
class Policy:
    """Lengths are shares of a range. A gain is in the objective's units."""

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
    stride: float = 0.15  # The longest move from a safe point.
    blind_stride: float = 0.1  # The reach of the candidates, if a limit has no simulator.
    cliff_share: float = 0.5  # The best-fitting members that must each be safe.
    doubt: float = 2.0  # The factor on the error of interpolating, where no member has run.
    widths: Widths = field(default_factory=Widths)
    member_spread: MemberSpread = MemberSpread(spread=1.3, shift=0.015)  # noqa: RUF009
    most_readings: int = 150  # That the model learns from.
    drift_window: int = 100  # The newest trials that count, if the plant drifts.
    assumed_drift: float = 20.0  # In trials, once an alarm has named drift.

    # The score of a candidate, whose first term is its expected improvement.
    curiosity: float = 0.5  # The weight of the variance that it removes from better points,
    curious_loss: float = 0.25  # times exp(-loss / this), for a candidate worse than the best.
    pull: float = 3.0  # The weight of its progress towards the simulator's best point.
    wander: float = 0.1  # Without a simulator, the weight of its distance beyond all trials,
    wander_loss: float = 0.15  # times exp(-loss / this).
    margin_exponent: float = 0.5  # The score is multiplied by prod(margins) ** this,
    risk_price: float = 0.02  # and by score / (score + this * risk / accepted risk).
    spacing: float = 0.05  # The score falls to 0 within about this distance of a pending point.
    pessimism: float = 0.5  # The recommendation has the least mean + this * sd.

    # Spending the simulator's calls.
    boldness: float = 0.3  # As `doubt`, while candidates are only ranked.
    round_cost: float = 1.3  # The calls of one round of ranking and certifying, per member.
    most_rounds: int = 8
    most_scouts: int = 40  # Runs of the nominal simulator in a round.
    passes: int = 2  # Refinements of the candidates in a round.
    first_look: int = 60  # Runs of the nominal simulator all over the ranges.
    scouting: float = 0.15  # The share of a trial's calls that look for its best point,
    destination_risk: float = 0.35  # among those with at most this risk.

    # The status.
    hope: float = 0.5  # What may be gained is the expected gain, and this many sd.
    plausible_risk: float = 0.5  # A point counts for that up to this risk.
    least_variance_reduction: float = 0.03  # It is blocked if no trial removes this share.
    patience: int = 8  # Nor is it while any of this many trials has reached new ground,
    new_ground: float = 0.02  # this far from all before it.
    blind_patience: int = 15  # The same, if the objective has no simulator. Then a plateau
    open_frontier: float = 0.1  # that leads on by this many strides leaves the gain unknown.
    flat_share: float = 0.1  # It stalls if a parameter explains less than this of the change,
    untried_share: float = 0.15  # and this much of its range lies on one side of all trials.
    worth_having: float = 0.035  # Of the saving so far.
    worth_having_noise: float = 0.5  # Of the noise.
    hysteresis: float = 2.0  # "Converged" lasts until this many tolerances may be gained.

    @property
    def digest(self) -> str:
        """Eight hex digits that change with any constant."""
        return f"{zlib.crc32(repr(self).encode()):08x}"
