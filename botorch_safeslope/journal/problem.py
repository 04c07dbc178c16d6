"""What is tuned, and what is safe."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.codec import Json, expect, finite_or_none, read_number, read_point
from botorch_safeslope.journal.facts import Outcome, Trial
from botorch_safeslope.journal.markup import number
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.named import Point, Space


@dataclass(frozen=True, eq=False)
class Problem:
    """A tuning problem in the user's names, units and signs.

    Attributes:
        bounds: One for every output, the objective first. The objective's may be free.
        starts: Points known to be safe. One that lacks a context is safe at any value of it.
        noise: The standard deviations that the user knows, by output.
        drift: The trials over which the plant may change by its stated uncertainty.
        tolerance: The gain that is not worth another trial, if the user has stated it.
        unmeasured: The outputs that only the simulator gives.
        recorded: Further readings, which are kept and not modelled.
    """

    space: Space
    maximize: bool
    bounds: Mapping[str, Bound]
    starts: Sequence[Point]
    noise: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    drift: float | None = None
    tolerance: float | None = None
    unmeasured: Sequence[str] = ()
    recorded: Sequence[str] = ()

    @property
    def objective(self) -> str:
        """The name of the output that is minimised or maximised."""
        return next(iter(self.bounds))

    @property
    def sign(self) -> float:
        """The factor that makes a low objective good."""
        return -1.0 if self.maximize else 1.0

    @property
    def outputs(self) -> list[str]:
        """The objective, the bounded outputs and the recorded ones."""
        return [*self.bounds, *self.recorded]

    @cached_property
    def limited(self) -> list[str]:
        """The outputs that have a bound."""
        return [name for name, bound in self.bounds.items() if bound.sides]

    @cached_property
    def measured(self) -> list[str]:
        """The outputs that a trial should give."""
        return [name for name in self.bounds if name not in self.unmeasured]

    @cached_property
    def checked(self) -> list[str]:
        """Those of them that have a bound."""
        return [name for name in self.measured if name in self.limited]

    def outcome(self, trial: Trial) -> Outcome:
        """Say whether the readings, noise and all, are within today's bounds.

        A trial that broke none, but lacks the reading of a bounded output, is "unchecked".
        """
        if trial.values is None:
            return "failed"
        within = all(
            bound.lower <= trial.values[name] <= bound.upper
            for name, bound in self.bounds.items()
            if name in trial.values
        )
        if not within or trial.blew_up:
            return "unsafe"
        return "safe" if all(name in trial.values for name in self.checked) else "unchecked"

    def went_wrong(self, trial: Trial) -> bool:
        """Say whether a trial failed, or broke a bound."""
        return self.outcome(trial) in ("unsafe", "failed")

    def bans(self, trial: Trial) -> bool:
        """Say whether a trial rules its point out for good. Relaxing its bound lifts that."""
        if trial.blew_up:
            return True
        return (trial.verdict is None or trial.verdict.unsafe) and self.outcome(trial) == "unsafe"

    def credible(self, trial: Trial) -> dict[str, float]:
        """Return the readings to learn from. One that is far too good must not certify anything."""
        values = {} if trial.blew_up else dict(trial.readings)
        if trial.verdict is not None and trial.expected is not None:
            for name in set(trial.verdict.contradicted) & set(values) & set(self.limited):
                tolerance = trial.expected.tolerances.get(name)
                if tolerance is not None:
                    clipped = min(max(values[name], tolerance.least), tolerance.most)
                    values[name] = min(values[name], clipped, key=self.bounds[name].margin)
        return values

    def first_start(self) -> Array:
        """Return the `1 x d` position of the first start, in the middle context if it has none."""
        return self.space.positions([self.space.middle_context() | self.starts[0]])

    def context_of(self, x: Point) -> Point:
        """Return those of a point's values that are given, and not chosen."""
        return {name: x[name] for name in self.space.context}

    def is_start(self, x: Point) -> bool:
        """Say whether the user vouched for a point."""
        return any(matches(start, x) for start in self.starts)

    def label(self, name: str) -> str:
        """Return a name with its unit, such as "iae (K s)"."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

    def amount(self, name: str, value: float, digits: int = 3) -> str:
        """Return a value of an output as text, with its unit."""
        return f"{number(value, digits)} {self.units.get(name, '')}".strip()

    def limit_text(self, name: str, sign: float) -> str:
        """Return one side of a bound as text, such as "overshoot <= 1 K"."""
        relation = "<="
        bound = self.bounds[name].upper
        if sign < 0:
            relation = ">="
            bound = self.bounds[name].lower
        return f"{name} {relation} {bound + 0.0:.6g} {self.units.get(name, '')}".strip()

    def breach_text(self, shown: Mapping[str, float]) -> str:
        """Return values beyond their limits as text, such as "overshoot of at least 2 K"."""
        parts = []
        for name, value in shown.items():
            is_low = name in self.bounds and value < self.bounds[name].lower
            side = "at most" if is_low else "at least"
            parts.append(f"{name} of {side} {self.amount(name, value)}")
        return " and ".join(parts)

    def describe(self) -> Json:
        """Return the JSON values that `read` takes."""
        space = self.space
        optional = {name: getattr(self, name) for name in ("tolerance", "unmeasured", "recorded")}
        return {
            "parameters": [[name, kind.describe()] for name, kind in space.parameters.items()],
            "context": [[name, kind.describe()] for name, kind in space.context.items()],
            "maximize": self.maximize,
            "outputs": [[name, *finite_or_none(bound)] for name, bound in self.bounds.items()],
            "starts": list(self.starts),
            "noise": dict(self.noise),
            "units": dict(self.units),
            "drift": self.drift,
            **{name: value for name, value in optional.items() if value},
        }

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Problem:
        """Rebuild the problem from a journal's settings."""
        bounds = {expect(name, str): Bound.checked(*pair) for name, *pair in settings["outputs"]}
        if not bounds:
            raise ValueError("it names no output")
        return cls(
            Space(dict(settings["parameters"]), dict(settings["context"])),
            expect(settings["maximize"], bool),
            bounds,
            [read_point(start) for start in settings["starts"]],
            {name: read_number(sd) for name, sd in settings["noise"].items()},
            {name: expect(unit, str) for name, unit in settings["units"].items()},
            None if settings["drift"] is None else read_number(settings["drift"]),
            read_number(settings["tolerance"]) if "tolerance" in settings else None,
            [expect(name, str) for name in settings.get("unmeasured", ())],
            [expect(name, str) for name in settings.get("recorded", ())],
        )


def matches(part: Point, x: Point) -> bool:
    """Say whether `x` has all the values of `part`, but for rounding."""
    for name, value in part.items():
        other = x[name]
        if value != other and (
            isinstance(value, str)
            or isinstance(other, str)
            or not math.isclose(value, other, rel_tol=1e-12)
        ):
            return False
    return True
