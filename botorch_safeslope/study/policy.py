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
    blind_stride: float = 0.1  # The same, if a limit has no simulator.
    cliff_share: float = 0.5  # The best-fitting members that must each be safe.
    doubt: float = 2.0  # The factor on the error of interpolating, where no member has run.
    widths: Widths = field(default_factory=Widths)
    casting: MemberSpread = MemberSpread(spread=1.3, shift=0.015)  # noqa: RUF009
    most_readings: int = 150  # That the model learns from.
    drift_window: int = 100  # The newest trials that count, if the plant drifts.
    assumed_drift: float = 20.0  # In trials, once an alarm has named drift.

    # Its choice of trial.
    curiosity: float = 0.5  # The worth of opening the way to a gain, against the gain itself.
    curious_loss: float = 0.25  # That worth fades over this much loss in the trial itself.
    pessimism: float = 0.5  # The sd that are added to a cost before it is recommended.
    spacing: float = 0.05  # Between the points of a batch.
    boldness: float = 0.3  # As `doubt`, while ranking.
    round_cost: float = 1.3  # The calls of one round of ranking and certifying, in ensembles.
    most_rounds: int = 8
    most_scouts: int = 40  # Runs of the nominal simulator in a round.
    passes: int = 2
    first_look: int = 60  # Runs of the nominal simulator all over the ranges.
    scouting: float = 0.15  # The share of a trial's calls that look for the destination.
    destination_risk: float = 0.35
    thrift: float = 0.5  # The power of its margins that weighs a trial's worth.
    wander: float = 0.1  # Without a simulator, the worth of a stride into new ground,
    wander_loss: float = 0.15  # which fades over this much loss.
    risk_price: float = 0.02  # The worth that is halved if it takes all the accepted risk.
    pull: float = 3.0  # The worth of getting there, against that of a gain now.

    # The status.
    hope: float = 0.5  # What may be gained is the expected gain, and this many sd.
    plausible_risk: float = 0.5  # A point counts for that up to this risk.
    least_lesson: float = 0.03  # It is blocked if no trial removes this share of its doubt.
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
