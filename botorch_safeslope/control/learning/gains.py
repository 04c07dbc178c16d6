"""What a study's parameters mean to a PID controller. This module loads quickly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array

# From the set point and the measurement to the output, all as changes from rest.
Step = Callable[[Any, Array], Array]
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


class Gains(NamedTuple):
    """`u = kp e + ki integral(e) - kd dy/dt`, in the log's unit of time. Each may be an array.

    Attributes:
        may_interact: They were stated as `ti` and `td`, so the controller may be a series one.
    """

    kp: Any
    ki: Any
    kd: Any
    may_interact: bool


@dataclass(frozen=True)
class Stated:
    """What the user has said of the controller. The rest is learned.

    Attributes:
        ends: The least and the greatest output, which may be infinite.
        seconds: The length of the gains' unit of time, in the log's.
    """

    ends: Array
    derivative_filter: float | None = None
    controller: Callable[..., Step] | None = None
    rest: float | None = None
    seconds: float = 1.0
    span: float | None = None
    sample_time: float | None = None

    def require_parameters(self, names: Sequence[str]) -> None:
        """Raise unless a PID controller has these parameters."""
        if self.controller is not None:
            return
        if "pb" in names and "kp" not in names and self.span is None:
            raise ValueError(
                "pb is a proportional band in percent of the measurement's span, so the learner "
                "needs that span, as in PIDLearner(span=50)."
            )
        given = [name if name != "pb" else "kp" for name in names]
        is_ideal = {"kp"} <= set(given) <= {"kp", "ti", "td"}
        is_pid = is_ideal or set(given) <= {"kp", "ki", "kd"}
        if not is_pid or len(set(given)) < len(given):
            raise ValueError(
                "A PIDLearner takes the parameters kp (or pb), ti and td, or kp, ki and kd, and no "
                f"context; got {', '.join(names):.200}. For anything else, give it controller=."
            )

    @np.errstate(divide="ignore")
    def gains(self, x: Mapping[str, Any]) -> Gains:
        """Return the gains at parameters by name, each a number or an array."""
        kp = np.asarray(x.get("kp", 0.0), dtype=float)
        if "pb" in x:
            # An error of one band moves the output across its range, which is 100 if not given.
            output_range = np.ptp(self.ends) if np.isfinite(self.ends).all() else 100.0
            band = np.asarray(x["pb"], dtype=float) / 100 * self.span
            kp = output_range / band
        if "ki" in x or "kd" in x:
            ki = x.get("ki", 0.0) / self.seconds
            kd = x.get("kd", 0.0) * self.seconds
            return Gains(kp, ki, kd, may_interact=False)
        ti = np.asarray(x.get("ti", np.inf), dtype=float) * self.seconds
        kd = kp * x.get("td", 0.0) * self.seconds
        return Gains(kp, kp / ti, kd, may_interact=True)
