"""The model of all of a rig's outputs, from which the risk of a point is computed.

Each output is modelled by itself, by a mixture of Gaussian processes (`models.output`). A
simulator, if there is one, comes as several *members*: copies with different values of its
uncertain quantities. They give the mixtures' priors, and their weights are all that the outputs
share. Let `P(x)` be the mixture's probability that a bound is broken at `x`, with an allowance for
a kink. Then the risk of breaking that bound is

    with a simulator    max(P(x), the members' risk of a cliff at x),
    without one         1 if the nearest trials' mean reading broke the bound or no reading kept it,
                        and else P(x).

`Surrogate.__init__` fits this in three steps, which are also the order in which to read:

    1. `scaling`, `warp`                 Put each output on a scale where 1 is a typical change.
    2. `member_table`, `member_prior`    Interpolate the members, and weigh them by the readings.
    3. `output`, `mixture`               Fit each output's mixture.

`Surrogate.predict` then gives a `Forecast`, and `Surrogate.side_risks` its risks.

Notation:
    N, n, d     The numbers of trials, of points to predict at, and of parameters.
    position    A setting of the parameters, each from 0 to 1 across its range.
    point       A position's embedding: the coordinates in which distances are measured.
    side        One bound of one output.
    blind       Without a simulator.
    notch       One step of a parameter that moves in steps.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.cliff_risk import cliff_risks
from botorch_safeslope.models.kernel import length_factor
from botorch_safeslope.models.member_prior import Calibration, MemberPrior, Readings, Simulated
from botorch_safeslope.models.member_table import MemberTable, MemberValues
from botorch_safeslope.models.output import OutputForecast, OutputModel
from botorch_safeslope.models.scaling import fit_scaling
from botorch_safeslope.models.warp import Output
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of

# Values of `emulator_sd_factor`; see `Surrogate.predict`.
AS_IF_EXACT = 0.0
AS_ESTIMATED = 1.0


class Data(NamedTuple):
    """`N` trials, in order.

    Attributes:
        positions: `N x d`, from 0 to 1 across each range.
        readings: By output, `N` values with NaN for the missing ones.
        age: How far the rig may have drifted since each, in stated variances; or `None`.
        drift_is_assumed: Whether `age` is a guess, which the readings may refute.
    """

    positions: Array
    readings: Mapping[str, Array]
    age: Array | None = None
    drift_is_assumed: bool = False


@dataclass(frozen=True)
class Forecast:
    """All outputs at `n x d` positions.

    Attributes:
        cost: The `n` warped means of the first output, signed so that low is good.
        members: What the simulator gives there, if there is one.
    """

    positions: Array
    outputs: Mapping[str, OutputForecast]
    cost: Array
    members: MemberValues | None

    @property
    def cost_sd(self) -> Array:
        """The `n` standard deviations of `cost`."""
        objective = next(iter(self.outputs.values()))
        return objective.sd

    @cached_property
    def margins(self) -> Array:
        """For each bound, the `n` warped distances from the means to it."""
        margins = [
            sign * (level - output.mean)
            for output in self.outputs.values()
            for sign, level in output.model.levels
        ]
        return np.array(margins)

    @property
    def margin(self) -> Array:
        """The least of those at each position. `Assessment.margins` are those of intervals."""
        return self.margins.min(axis=0)


class Surrogate:
    """A function of the trials and the simulations. Later simulations sharpen its interpolation.

    Args:
        specs: The outputs by name. An objective comes first.
        embed: Maps positions to the coordinates in which distances are measured.
        notches: The length of one step along each of those coordinates, or 0 where there is none.
        dim: How many of them can move by degrees; by default all.
        archive: The simulations, among them the members' at the start; or `None`.

    Attributes:
        sides: `(output, sign)` for each bound.
        simulated: The outputs that the simulator gives.
        outputs: Each output's model.
        shrinkage: The factors on the coordinates, for the outputs without a simulator.
    """

    def __init__(
        self,
        specs: Mapping[str, Output],
        data: Data,
        *,
        embed: Callable[[Array], Array] = np.asarray,
        notches: Array | None = None,
        dim: int | None = None,
        archive: Archive | None = None,
        seed: int = 0,
        widths: Widths = Widths(),  # noqa: B008
    ) -> None:
        self.specs = specs
        self.data = data
        self.embed = embed
        self.simulated = [] if archive is None else archive.names
        self.sides = [(name, sign) for name, spec in specs.items() for sign, _ in spec.sides]
        points = embed(data.positions)
        self._length_factor = length_factor(points.shape[1] if dim is None else dim)
        self._widths = widths
        self._seed = seed
        self._notches = np.zeros(points.shape[1]) if notches is None else notches
        self.shrinkage = _shrinkage(self._notches, points)
        self._scalings = {
            name: fit_scaling(name, spec, data.positions, data.readings[name], archive)
            for name, spec in specs.items()
        }

        self.table: MemberTable | None = None
        self.calibration: Calibration | None = None
        self._members_at_trials: MemberValues | None = None
        self._interpolated_trials: dict[bytes, int] = {}
        self._priors: dict[str, MemberPrior] = {}
        if archive is not None:
            self._calibrate(archive)

        self.outputs = {name: self._fit_output(name, drifts=True) for name in specs}
        if data.drift_is_assumed:
            self._drop_refuted_drift()

    @property
    def is_blind(self) -> bool:
        """Whether some bounded output has no simulator."""
        return any(name not in self.simulated for name, _ in self.sides)

    @property
    def is_learned(self) -> Array:
        """For each trial, true unless the members' values there are only interpolated."""
        if self._members_at_trials is None:
            return np.ones(len(self.data.positions), dtype=bool)
        return self._members_at_trials.ran

    def predict(self, positions: Array, emulator_sd_factor: float = AS_ESTIMATED) -> Forecast:
        """Return the forecast at `n x d` positions.

        `emulator_sd_factor` scales the error of interpolating, where the members have not run.
        Where they have, it changes nothing. A study uses four values:

            AS_IF_EXACT (0)                  To see what runs of the members could gain.
            Policy.boldness (0.3)            To guess where to run them.
            AS_ESTIMATED (1)                 To compare points. The guard uses only this one.
            Policy.emulator_sd_factor (2)    To certify a point.
        """
        members = self._members_at(positions, emulator_sd_factor)
        points = self.embed(positions)
        outputs = {
            name: model.predict(self._simulated(name, points, members))
            for name, model in self.outputs.items()
        }
        objective = next(iter(self.specs))
        sign = self.specs[objective].sign or 1.0
        return Forecast(positions, outputs, sign * outputs[objective].mean, members)

    def corrected(self, member: int, positions: Array, outputs: Array) -> Array:
        """Return a member's `n x k` outputs, warped and corrected by its misses of readings."""
        assert self.table is not None
        assert self.calibration is not None
        values = self.table.warped(outputs)
        if self._widths.are_fitted:
            return values
        members = self.table.at(positions)
        points = self.embed(positions)
        for k, name in enumerate(self.simulated):
            at = self._simulated(name, points, members)
            corrections = self.calibration.corrected_members(k, at) - at.members
            values[:, k] += corrections[:, member]
        return values

    def side_risks(self, forecast: Forecast) -> Array:
        """Return `k x n`: the chance that each of the `k` sides is broken at `n` points."""
        points = self.embed(forecast.positions)
        risks = []
        for name, output in forecast.outputs.items():
            risk = output.side_risks
            if output.model.levels and name in self.simulated:
                assert self.calibration is not None
                k = self.simulated.index(name)
                at = self._simulated(name, points, forecast.members)
                risk = np.maximum(risk, cliff_risks(self.calibration, k, output, at))
            risks.append(risk)
        return np.vstack(risks)

    def _calibrate(self, archive: Archive) -> None:
        """Interpolate the members, and weigh them by the readings."""
        positions = self.data.positions
        scalings = [self._scalings[name] for name in self.simulated]
        warps, corrections, misses = zip(*scalings, strict=True)
        start, _ = next(iter(archive.members.values()))
        focus = positions[-1] if len(positions) else start
        self.table = MemberTable(archive, self.embed, warps, corrections, focus)

        members = self.table.at(positions)
        self._members_at_trials = members
        for row, key in enumerate(keys_of(positions)):
            if not members.ran[row]:
                self._interpolated_trials[key] = row

        readings = [self._readings(name) for name in self.simulated]
        at_start = self.table.at(start[None]).values[0]
        self.calibration = Calibration(self._widths, readings, at_start, misses)
        self._priors = dict(zip(self.simulated, self.calibration.priors, strict=True))

    def _fit_output(self, name: str, *, drifts: bool) -> OutputModel:
        """Fit one output's mixtures, with or without the readings' ages."""
        at, values, age = self._observed(name)
        prior = self._priors.get(name)
        return OutputModel(
            self.specs[name],
            self._scalings[name].warp,
            prior,
            at,
            values,
            age if drifts else None,
            length_factor=self._length_factor,
            notches=self._notches,
            widths=self._widths if prior is None else prior.widths,
            seed=self._seed,
        )

    def _drop_refuted_drift(self) -> None:
        """Model an output without drift, if that explains its readings much better.

        Drift is assumed after a run of errors of one sign, but a wrong simulator gives such runs
        too. Each output is judged by itself, or the steady ones would outvote one that drifts.
        """
        for name in self.specs:
            steady = self._fit_output(name, drifts=False)
            lead = steady.log_evidence - self.outputs[name].log_evidence
            if lead > defaults.DRIFT_REFUTED:
                self.outputs[name] = steady

    def _members_at(self, positions: Array, emulator_sd_factor: float) -> MemberValues | None:
        """Return the members' values at `n x d` positions, or `None` without a simulator."""
        at_trials = self._members_at_trials
        if self.table is None or at_trials is None:
            return None
        members = self.table.at(positions)
        members.emulator_sd[~members.ran] *= emulator_sd_factor
        if not self._interpolated_trials:
            return members
        # At a trial where the members never ran, the GP has learned the reading's difference from
        # the interpolation of that time. Later runs change the interpolation, so use the old one.
        for row, key in enumerate(keys_of(positions)):
            if key in self._interpolated_trials and not members.ran[row]:
                trial = self._interpolated_trials[key]
                members.values[row] = at_trials.values[trial]
                members.emulator_sd[row] = at_trials.emulator_sd[trial]
        return members

    def _observed(self, name: str) -> tuple[Simulated, Array, Array | None]:
        """Return the members, the readings and their ages, at the trials that read an output."""
        data = self.data
        is_read = ~np.isnan(data.readings[name])
        at = self._simulated(name, self.embed(data.positions), self._members_at_trials)
        age = None if data.age is None else data.age[is_read]
        return at.take(is_read), data.readings[name][is_read], age

    def _readings(self, name: str) -> Readings:
        """Return one output's warped readings and their noise, to weigh the members by."""
        spec = self.specs[name]
        warp = self._scalings[name].warp
        at, values, age = self._observed(name)
        if spec.noise is None:
            noise = np.full(len(values), self._widths.noise.median)
        else:
            noise = spec.noise * warp.slope(values)
        return Readings(at, warp(values), noise, age, spec.is_measured)

    def _simulated(self, name: str, points: Array, members: MemberValues | None) -> Simulated:
        """Return one output's coordinates and members. A blind output has no members."""
        if members is None or name not in self.simulated:
            no_members = np.empty((len(points), 0))
            return Simulated(points * self.shrinkage, no_members, np.zeros(len(points)))
        k = self.simulated.index(name)
        return Simulated(points, members.values[..., k], members.emulator_sd[:, k])


def _shrinkage(notches: Array, tried: Array) -> Array:
    """Return `d` factors that shorten distances at first, above all along axes with steps.

    Without a simulator, the first move that can be certified is tiny, so a parameter with steps
    could never leave the start. Whoever sets a fine step expects no cliff within one, so at first
    it counts as a move of `FIRST_NOTCH`. The factor returns to 1 as the trials spread out:

        factor = min((FIRST_NOTCH / notch) coarseness^2 (1 + the trials' extent in notches), 1),
        coarseness = max(notch / COARSEST_NOTCH, 1).

    A step above `COARSEST_NOTCH` may hold a cliff. With `coarseness` to the power 1, every such
    step would be shortened by the same factor, however long it is. With the square, the factor
    grows with the step, up to 1. A continuous axis counts as having steps of `FINEST_NOTCH`.

    Args:
        notches: The length of one step along each axis, or 0.
        tried: The `N x d` points of the trials.
    """
    notches = np.maximum(notches, defaults.FINEST_NOTCH)
    coarseness = np.maximum(notches / defaults.COARSEST_NOTCH, 1)
    at_first = defaults.FIRST_NOTCH / notches * coarseness**2
    steps_taken = np.ptp(tried, axis=0) / notches if len(tried) else 0
    return np.minimum(at_first * (1 + steps_taken), 1)
