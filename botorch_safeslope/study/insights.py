"""What a study has learned, in the form that an outlook's details hold for reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Value
from botorch_safeslope.study import codec
from botorch_safeslope.study.facts import Assessment


class Effect(NamedTuple):
    """How the outputs change as one parameter moves away from the recommendation.

    Attributes:
        values: `n` values of the parameter.
        outputs: By output, `n x 3`: the mean, and two standard deviations below and above it.
    """

    values: Sequence[Value]
    outputs: Mapping[str, Array]


class Finding(NamedTuple):
    """An uncertain parameter of the simulator, as the trials show it and as it was stated."""

    value: float
    sd: float
    guess: float
    guess_sd: float


@dataclass(frozen=True)
class Insights:
    """What the trials have shown. Printing it gives a summary.

    Attributes:
        parameters: For each uncertain parameter, its `value` and `sd` now, and the `guess` and
            `guess_sd` that the simulator was given. With a learner they are properties of the
            plant, and the guesses are 0.
        errors: For each simulated output, the root mean square by which the best-fitting
            simulator misses the readings, as a share of the output's typical change.
        noise: Each output's noise as a standard deviation, at the recommendation.
        effects: By parameter, the outputs along it through the recommendation.
        schedule: With contexts, the recommendation at several of them.
    """

    parameters: Mapping[str, Finding] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    effects: Mapping[str, Effect] = field(default_factory=dict, repr=False)
    schedule: Sequence[Assessment] = field(default=(), repr=False)
    units: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        def unit(name: str) -> str:
            return f" {self.units[name]}" if self.units.get(name) else ""

        lines = [
            f"{name}: {value:.3g} +- {sd:.2g}{unit(name)}"
            + f", you guessed {guess:.3g}" * (stated > 0)
            for name, (value, sd, guess, stated) in self.parameters.items()
        ]
        if self.errors:
            worst = max(self.errors, key=self.errors.__getitem__)
            lines.append(
                f"The simulator is most wrong about {worst}: by {self.errors[worst]:.0%} of its "
                "typical change."
            )
        lines += [f"Noise of {name}: {sd:.2g}{unit(name)}" for name, sd in self.noise.items()]
        return "\n".join(lines) or "Nothing has been learned yet."

    def describe(self) -> codec.Json:
        """Return the JSON values that `read` takes."""
        # Curves are most of a journal, and as text they take a fraction of the time to check.
        effects = {
            name: [list(values), {output: _text(rows) for output, rows in outputs.items()}]
            for name, (values, outputs) in self.effects.items()
        }
        rows = [codec.write_assessment(replace(row, tolerances={})) for row in self.schedule]
        return {
            "parameters": {name: list(found) for name, found in self.parameters.items()},
            "errors": dict(self.errors),
            "noise": dict(self.noise),
            "effects": effects,
            "schedule": rows,
        }

    @classmethod
    def read(cls, details: Mapping[str, Any], units: Mapping[str, str]) -> Insights:
        """Return the insights in an outlook's details. Older journals may hold none."""
        stored = details.get("insights")
        if stored is None:
            return cls()
        effects = {
            name: Effect(values, {output: _rows(text) for output, text in outputs.items()})
            for name, (values, outputs) in stored["effects"].items()
        }
        schedule = [codec.expect(codec.read_assessment(r), Assessment) for r in stored["schedule"]]
        found = {name: Finding(*row) for name, row in stored["parameters"].items()}
        return cls(found, stored["errors"], stored["noise"], effects, schedule, units)


def _text(rows: Array) -> str:
    return " ".join(f"{value:.6g}" for value in rows.ravel().tolist())


def _rows(text: str) -> Array:
    return np.array(text.split(), dtype=float).reshape(-1, 3)
