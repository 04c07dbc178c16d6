"""The tuned constants of the engine and of `Study`, in one place. docs/method.md explains them."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace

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
    doubt: float = 2.0  # The factor on the error of interpolating, where no member has run.
    widths: Widths = field(default_factory=Widths)
    member_spread: MemberSpread = MemberSpread(spread=1.5, shift=0.015)  # noqa: RUF009
    most_readings: int = 150  # That the model learns from.
    drift_window: int = 100  # The newest trials that count, if the plant drifts.
    assumed_drift: float = 20.0  # In trials, once an alarm has named drift.

    # The score of a trial, in the objective's scale.
    optimism: float = 2.0  # It is the predicted gain and this many sd,
    barrier: float = 0.1  # plus this times the log of each margin,
    fade: float = 15.0  # which is down to a quarter after this many trials,
    wander: float = 0.25  # plus this times the distance from the nearest trial,
    risk_price: float = 0.01  # less this at the accepted risk.
    lookahead: float = 3.3  # It also rises towards its best point within this many steps.
    spacing: float = 0.05  # The score falls within about this distance of a pending point.
    pessimism: float = 0.5  # The recommendation has the least mean + this * sd.

    # Spending the simulator's calls, in rounds of ranking and certifying.
    boldness: float = 0.3  # As `doubt`, while candidates are only ranked.
    round_cost: float = 1.4  # The calls of one round, per member.
    most_rounds: int = 6
    most_singles: int = 60  # Runs of the nominal simulator in a round.
    worth_a_round: float = 0.003  # The score that a further round must promise.
    shrink: float = 0.4  # The factor on the search's reach after a round that gained nothing.

    # The status.
    patience: int = 6  # The search is moving while any of this many trials has reached new ground,
    new_ground: float = 0.02  # this far from all before it.
    worth_having: float = 0.035  # A gain counts above this share of the saving so far,
    worth_present: float = 0.05  # or of the objective's value,
    worth_having_noise: float = 0.5  # if it is above this share of the noise.
    stall_share: float = 0.05  # To miss less than this share of the saving is no stall.
    hysteresis: float = 2.0  # "Converged" lasts until this many tolerances may be gained.

    def for_learner(self) -> Policy:
        """Return the policy for fitted members. Each log teaches them about every setting."""
        return replace(
            self, optimism=1.0, barrier=self.barrier / 10, wander=0.0, lookahead=0.0, patience=2
        )

    @property
    def digest(self) -> str:
        """Eight hex digits that change with any constant."""
        return f"{zlib.crc32(repr(self).encode()):08x}"
