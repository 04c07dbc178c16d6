"""What a search knows and has said, as plain values. The journal stores exactly these."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal, NamedTuple, TypeAlias

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.logs import has_signals
from botorch_safeslope.space.named import Point, describe_point

Source: TypeAlias = Literal["asked", "told", "imported"]
Outcome: TypeAlias = Literal["safe", "unchecked", "unsafe", "failed"]

# A reading of this size only says "blew up", whatever the output's scale.
HUGE = 1e30
# A reading of inf is stored as this stand-in for "blew up".
_BLOWN = 1e50


def storable(reading: float) -> float:
    """Return a reading as a finite float, which a journal can hold."""
    return float(reading) if math.isfinite(reading) else math.copysign(_BLOWN, reading)


class Status(StrEnum):
    """Where a search stands. `status_reason` says why, and what to do."""

    SEARCHING = "searching"
    CONVERGED = "converged"
    STALLED = "stalled"
    MODEL_MISMATCH = "model_mismatch"


class Cause(StrEnum):
    """Why a point is not certified, where the study acts on it. `reason` has it in words."""

    OTHER = ""
    FORBIDDEN = "forbidden"  # By the user's rule, be it a start.
    DOUBTFUL_START = "doubtful_start"  # The simulator expects it to break a limit.


class Estimate(NamedTuple):
    """The predicted noise-free value of a quantity, and the interval that certificates use.

    An end is infinite where the trials so far do not bound it.
    """

    mean: float
    lower: float
    upper: float

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "not yet known"
        if math.isinf(self.lower) and math.isinf(self.upper):
            return f"{self.mean:.4g} (a guess, with no interval yet)"
        # A large offset must not hide the interval.
        digits = 8 if 0 < self.upper - self.lower < 1e-3 * abs(self.mean) else 4
        return f"{self.mean:.{digits}g} (from {self.lower:.{digits}g} to {self.upper:.{digits}g})"


UNKNOWN = Estimate(math.nan, -math.inf, math.inf)


class Tolerance(NamedTuple):
    """How far one reading may lie from its estimate, in the output's units.

    Attributes:
        least: A lower reading contradicts the model.
        most: A higher one does.
        noise: The standard deviation of a reading about the true value.
        spread: Its standard deviation about the estimate's mean, noise included.
        scale: A typical change of the output across the safe region.
    """

    least: float = -math.inf
    most: float = math.inf
    noise: float = 0.0
    spread: float = math.inf
    scale: float = math.inf


@dataclass(frozen=True)
class Assessment:
    """What a study expects at one point. Printing it gives a short explanation.

    Attributes:
        parameters: The point by name, with its context if there is one.
        outputs: Each output's estimate, in the user's units and sign; the objective comes first.
        margins: For each bounded output, how far its interval stays inside its limits.
        certified: Whether the model shows the point to be safe.
        trusted: Whether it may be tried all the same, since the user gave it as a start or it
            was measured safe.
        reason: Why it is not certified; empty if it is.
        tolerances: For each output, how far a reading there may lie from its estimate.
        simulated: What the simulator gives there with its stated values, if it has run there.
    """

    parameters: Point
    outputs: Mapping[str, Estimate]
    margins: Mapping[str, float]
    certified: bool
    trusted: bool = False
    reason: str = ""
    tolerances: Mapping[str, Tolerance] = field(default_factory=dict, repr=False)
    simulated: Mapping[str, float] = field(default_factory=dict, repr=False)
    _cause: Cause = field(default=Cause.OTHER, repr=False, compare=False)

    @property
    def cost(self) -> float:
        """The objective's predicted value."""
        return next(iter(self.outputs.values())).mean

    @property
    def interval(self) -> tuple[float, float]:
        """The objective's `(lower, upper)`."""
        return next(iter(self.outputs.values()))[1:]

    @property
    def limits(self) -> dict[str, Estimate]:
        """The estimates of the other outputs."""
        return dict(list(self.outputs.items())[1:])

    @property
    def _may_be_tried(self) -> bool:
        return self.certified or self.trusted

    @property
    def standing(self) -> str:
        """One of "certified", "trusted" and "not certified"."""
        if self.certified:
            return "certified"
        return "trusted" if self.trusted else "not certified"

    def __str__(self) -> str:
        lines = [f"{describe_point(self.parameters)[1:-1]} ({self.standing})"]
        for name, estimate in self.outputs.items():
            margin = self.margins.get(name, -math.inf)
            remark = f", margin {margin:.4g}" if math.isfinite(margin) else ""
            lines.append(f"  {name}: {estimate}{remark}")
        if self.reason:
            lines.append(f"  {self.reason}")
        return "\n".join(lines)


@dataclass(frozen=True)
class Verdict:
    """What a trial showed. Unless it is provisional, it is never judged again.

    Attributes:
        unsafe: A reading passed its bound by more than noise explains.
        stand_in: A reading was so far out that it only says "blew up".
        doubted: It was the first trial and far from its estimate, so a repeat replaces it.
        alarm: The sentence that says how it contradicted the model, or nothing.
        contradicted: The outputs that did so.
        drift: A run of earlier readings leaned the same way.
        surprises: Standardised errors, of the readings whose true value was well known.
        provisional: No model was at hand when it was told. The next step compares it with one.
    """

    unsafe: bool = False
    stand_in: bool = False
    doubted: bool = False
    alarm: str = ""
    contradicted: tuple[str, ...] = ()
    drift: bool = False
    surprises: Mapping[str, float] = field(default_factory=dict)
    provisional: bool = False


@dataclass(frozen=True, eq=False)
class Trial:
    """What the user told, and how it was judged.

    Attributes:
        values: The readings by name, without the missing ones; `None` for a failure.
            A trial with a log may have none.
        time: When it was told, in ISO 8601; empty if that is not known.
        expected: What was predicted before it.
        verdict: `None` until it has been judged.
        dialled: The ask that it stands for, if its values were set a little off.
        log: What a learner keeps of the trial's signals, by name.
        told: Beside a log, the names of the readings that the user gave; `None` if that is unknown.
        is_stale: Its log was scored for another reference test, or by another learner.
        is_discounted: It broke a limit, and a later setting makes the model heed that less.
        is_source_guessed: Its journal did not store `source`, which then serves the search alone.
    """

    x: Point
    values: Mapping[str, float] | None
    note: str = ""
    source: Source = "told"
    time: str = ""
    expected: Assessment | None = None
    verdict: Verdict | None = None
    dialled: Assessment | None = None
    log: Mapping[str, Array] | None = None
    told: tuple[str, ...] | None = None
    is_stale: bool = False
    is_discounted: bool = False
    is_source_guessed: bool = False

    @property
    def known_source(self) -> Source | Literal["unknown"]:
        """The source that a report or an export may state."""
        return "unknown" if self.is_source_guessed else self.source

    @property
    def readings(self) -> Mapping[str, float]:
        """The `values`. A failure has none."""
        return self.values or {}

    @property
    def aim(self) -> Point:
        """The point that it was meant to be."""
        return self.x if self.dialled is None else self.dialled.parameters

    @property
    def was_certified(self) -> bool:
        """Whether the model had shown its point to be safe."""
        return self.expected is not None and self.expected.certified

    @property
    def has_alarm(self) -> bool:
        """Whether it contradicted the model."""
        return self.verdict is not None and bool(self.verdict.alarm)

    @property
    def is_doubted(self) -> bool:
        """Whether it is a first reading that a repeat is to replace."""
        return self.verdict is not None and self.verdict.doubted

    @property
    def blew_up(self) -> bool:
        """Whether it failed or gave a stand-in, so that its readings mean nothing."""
        if self.values is None or (self.verdict is not None and self.verdict.stand_in):
            return True
        return any(abs(value) >= HUGE for value in self.values.values())


def logs_of(
    trials: Iterable[Trial], *, of_simulator: bool = False
) -> list[tuple[Point, Mapping[str, Array]]]:
    """Return the parameters and the log of each trial that has a learner's, or a simulator's."""
    logged = [(trial.x, trial.log) for trial in trials if trial.log is not None]
    return [(x, log) for x, log in logged if has_signals(log) == of_simulator]


@dataclass(frozen=True)
class Outlook:
    """Where the search stood after some trials.

    Attributes:
        best: The recommendation.
        start: The best start, as it is known now.
        next: The point to ask, if one was chosen.
        details: JSON values for figures.
        unfinished: The simulator failed, so it is worked out again once that may be mended.
    """

    status: Status
    reason: str
    best: Assessment | None = None
    start: Assessment | None = None
    next: Assessment | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    unfinished: bool = False
