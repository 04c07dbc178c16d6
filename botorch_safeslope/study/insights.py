"""What a study has learned, in the form that an outlook's details hold for reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.space.parameters import Value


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


class Pole(NamedTuple):
    """A pole `z = exp(s)` of a sampled closed loop. Of a pair, it is the upper one.

    Attributes:
        damping: `-Re(s) / |s|`, which is negative if it is unstable.
        least_damping: With `most_damping`, the members' range for the pole of the same rank in
            `|z|`.
    """

    real: float
    imag: float
    damping: float
    least_damping: float
    most_damping: float

    @property
    def place(self) -> str:
        """Text such as "0.8 +- 0.2j"."""
        return f"{self.real:.4g} +- {self.imag:.3g}j" if self.imag else f"{self.real:.4g}"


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
        law: With a `PIDLearner`, the controller's equation, and then a sentence on each feature.
        poles: With an `LQRLearner`, a typical member's slowest poles at the recommendation.
        signals: With a simulator that is fitted to logs, the root mean square by which it misses
            each signal beyond the noise, as a share of the signal's range.
    """

    parameters: Mapping[str, Finding] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    effects: Mapping[str, Effect] = field(default_factory=dict, repr=False)
    schedule: Sequence[Assessment] = field(default=(), repr=False)
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    law: Sequence[str] = ()
    poles: Sequence[Pole] = ()
    signals: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        def unit(name: str) -> str:
            return f" {self.units[name]}" if self.units.get(name) else ""

        lines = []
        for name, found in self.parameters.items():
            guessed = f", you guessed {found.guess:.3g}" if found.guess_sd > 0 else ""
            lines.append(f"{name}: {found.value:.3g} +- {found.sd:.2g}{unit(name)}{guessed}")
        if self.law:
            lines.append(f"The controller's law: {self.law[0]}")
            lines += [f"  {sentence}" for sentence in self.law[1:]]
        if self.poles:
            lines.append("The closed loop's slowest poles at the recommendation:")
            lines += [
                f"  z = {it.place}, damping {it.damping:.2f} "
                f"({it.least_damping:.2f} to {it.most_damping:.2f} among the members)"
                for it in self.poles
            ]
        if self.signals:
            worst = max(self.signals, key=self.signals.__getitem__)
            lines.append(
                f"Of the logs, the simulator explains {worst} worst: it misses by "
                f"{self.signals[worst]:.1%} of its range."
            )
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
        effects = {}
        for name, effect in self.effects.items():
            curves = {output: codec.write_numbers(band) for output, band in effect.outputs.items()}
            effects[name] = [list(effect.values), curves]
        rows = [codec.write_assessment(replace(row, tolerances={})) for row in self.schedule]
        return {
            "parameters": {name: list(found) for name, found in self.parameters.items()},
            "errors": dict(self.errors),
            "noise": dict(self.noise),
            "effects": effects,
            "schedule": rows,
            "signals": dict(self.signals),
            "law": list(self.law),
            "poles": [list(pole) for pole in self.poles],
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
        return cls(
            parameters=found,
            errors=stored["errors"],
            noise=stored["noise"],
            effects=effects,
            schedule=schedule,
            units=units,
            signals=stored.get("signals", {}),
            law=tuple(stored.get("law", ())),
            poles=tuple(Pole(*row) for row in stored.get("poles", ())),
        )


def typical_poles(poles: Array) -> tuple[Pole, ...]:
    """Return the poles of the most central of `m` members, from `m x p` of them, slowest first."""
    upper = poles.real + 1j * np.abs(poles.imag)
    # A pole at 0 has no logarithm, and is as well damped as any real one.
    rates = np.log(np.where(upper == 0, 1e-300, upper))
    damping = -rates.real / np.maximum(np.abs(rates), 1e-300)
    distances = np.abs(upper[:, None] - upper).sum(axis=(1, 2))
    typical = distances.argmin()
    found: dict[complex, Pole] = {}
    for z, members in zip(upper[typical].tolist(), damping.T.tolist(), strict=True):
        found.setdefault(z, Pole(z.real, z.imag, members[typical], min(members), max(members)))
    return tuple(found.values())


def _rows(text: str) -> Array:
    return codec.read_numbers(text).reshape(-1, 3)
