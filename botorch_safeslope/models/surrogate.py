"""The one model behind the risk certificate: all outputs, with or without a simulator.

It chooses each output's warp, weighs the members by the readings of all outputs, and then fits an
`OutputModel` for each.

Notation:
    N, n, d     The numbers of trials, of points to predict at, and of parameters.
    position    A point, from 0 to 1 across each range.
    point       Its embedding: the coordinates in which distances are measured.
    side        One bound of one output.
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
from botorch_safeslope.models.member_prior import Calibration, MemberPrior, Readings, Simulated
from botorch_safeslope.models.member_table import MemberTable, MemberValues
from botorch_safeslope.models.mixture import stretch
from botorch_safeslope.models.output import OutputForecast, OutputModel
from botorch_safeslope.models.warp import Correction, Output, Warp, fit_warp
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of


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


class _Scaling(NamedTuple):
    """An output's warp, its members' move onto the first reading, and their miss of it."""

    warp: Warp
    correction: Correction = Correction()
    miss: float = 0.0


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
        """The least of those, at each position."""
        return self.margins.min(axis=0)


class Surrogate:
    """A function of the trials and the simulations. Later simulations sharpen its interpolation.

    Args:
        specs: The outputs by name. An objective comes first.
        embed: Maps positions to the coordinates in which distances are measured.
        steps: The length of one step along each of those coordinates, or 0 where there is none.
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
        steps: Array | None = None,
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
        self._stretch = stretch(points.shape[1] if dim is None else dim)
        self._widths = widths
        self._seed = seed
        self._notches = np.zeros(points.shape[1]) if steps is None else steps
        self.shrinkage = _shrinkage(self._notches, points)
        self._scalings = {name: self._scaling(name, archive) for name in specs}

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
        """For each trial, whether its readings are compared with members that ran there."""
        if self._members_at_trials is None:
            return np.ones(len(self.data.positions), dtype=bool)
        return self._members_at_trials.ran

    def predict(self, positions: Array, emulator_sd_factor: float = 1.0) -> Forecast:
        """Return the forecast at `n x d` positions.

        `emulator_sd_factor` scales the error of interpolating, where the members have not run.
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
            corrections = self.calibration.singly(k, at) - at.members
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

    def _scaling(self, name: str, archive: Archive | None) -> _Scaling:
        spec = self.specs[name]
        is_read = ~np.isnan(self.data.readings[name])
        positions = self.data.positions[is_read]
        readings = self.data.readings[name][is_read]
        if archive is None or name not in archive.names:
            return _Scaling(_blind_warp(spec, positions, readings))
        return _simulated_scaling(spec, positions, readings, archive, archive.names.index(name))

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
        at, values, age = self._observed(name)
        prior = self._priors.get(name)
        return OutputModel(
            self.specs[name],
            self._scalings[name].warp,
            prior,
            at,
            values,
            age if drifts else None,
            stretch=self._stretch,
            notches=self._notches,
            widths=self._widths if prior is None else prior.widths,
            seed=self._seed,
        )

    def _drop_refuted_drift(self) -> None:
        """A wrong simulator gives a run of errors too, so a steady rig may explain them better.

        Each output is judged by itself, or those that stand still would outvote a limit that moves.
        """
        for name in self.specs:
            steady = self._fit_output(name, drifts=False)
            lead = steady.log_evidence - self.outputs[name].log_evidence
            if lead > defaults.DRIFT_REFUTED:
                self.outputs[name] = steady

    def _members_at(self, positions: Array, emulator_sd_factor: float) -> MemberValues | None:
        at_trials = self._members_at_trials
        if self.table is None or at_trials is None:
            return None
        members = self.table.at(positions)
        members.emulator_sd[~members.ran] *= emulator_sd_factor
        if not self._interpolated_trials:
            return members
        # A reading corrects the interpolation that it was compared with, and no later one.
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
        spec = self.specs[name]
        warp = self._scalings[name].warp
        at, values, age = self._observed(name)
        if spec.noise is None:
            noise = np.full(len(values), self._widths.noise.median)
        else:
            noise = spec.noise * warp.slope(values)
        return Readings(at, warp(values), noise, age, spec.is_measured)

    def _simulated(self, name: str, points: Array, members: MemberValues | None) -> Simulated:
        if members is None or name not in self.simulated:
            no_members = np.empty((len(points), 0))
            return Simulated(points * self.shrinkage, no_members, np.zeros(len(points)))
        k = self.simulated.index(name)
        return Simulated(points, members.values[..., k], members.emulator_sd[:, k])


def _blind_warp(spec: Output, positions: Array, readings: Array) -> Warp:
    """Return the warp of an output without a simulator."""
    if len(readings):
        extent = float(np.ptp(positions, axis=0).max())
    else:
        extent = 0.0
        stand_in = spec.sides[0][1] if spec.sides else 0.0
        readings = np.array([stand_in])
    return fit_warp(spec.sides, spec.sign, readings, simulated=np.empty(0), extent=extent)


def _simulated_scaling(
    spec: Output, positions: Array, readings: Array, archive: Archive, k: int
) -> _Scaling:
    """Choose the warp of the archive's output `k`, and move members that miss a reading by far."""
    nominal = np.array([values[k] for _, values in archive.nominal.values()])
    known = readings if len(readings) else nominal[:1]
    warp = fit_warp(spec.sides, spec.sign, known, nominal, is_measured=spec.is_measured)
    first = _first_safe_reading(spec, positions, readings, archive, k)
    if first is None:
        return _Scaling(warp)

    reading, members = first
    nearest = np.clip(reading, members.min(), members.max())
    miss = float(abs(warp.straight(reading) - warp.straight(nearest))) / warp.scale
    if miss <= defaults.MOVED_BEYOND:
        return _Scaling(warp, miss=miss)

    is_size = not warp.is_linear and len(spec.sides) < 2 and warp.blown * reading > 0
    correction = Correction.onto(reading, float(np.median(members)), is_size=is_size)
    warp = fit_warp(spec.sides, spec.sign, readings, correction(nominal))
    return _Scaling(warp, correction, miss)


def _first_safe_reading(
    spec: Output, positions: Array, readings: Array, archive: Archive, k: int
) -> tuple[float, Array] | None:
    """Return the first safe reading at which members have finite values, and those values."""
    for key, reading in zip(keys_of(positions), readings, strict=True):
        if key not in archive.members or spec.margin(reading) < 0:
            continue
        _, values = archive.members[key]
        members = values[:, k]
        members = members[np.isfinite(members)]
        if len(members):
            return reading, members
    return None


def _shrinkage(steps: Array, tried: Array) -> Array:
    """Return `d` factors on positions, given each axis's step and the `N x d` points tried.

    Whoever sets a fine step expects no cliff within one from the start. Without that none could
    ever be taken. The allowance is withdrawn as the trials spread along the axis.
    """
    steps = np.maximum(steps, defaults.FINEST_NOTCH)
    coarseness = np.maximum(steps / defaults.COARSEST_NOTCH, 1)
    at_first = defaults.FIRST_NOTCH / steps * coarseness**2
    steps_taken = np.ptp(tried, axis=0) / steps if len(tried) else 0
    return np.minimum(at_first * (1 + steps_taken), 1)
