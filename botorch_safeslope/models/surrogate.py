"""The one model behind the risk certificate: all outputs, with or without a simulator."""

from __future__ import annotations

import math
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
    """`n` trials, in order.

    Attributes:
        positions: `n x d`, from 0 to 1 across each range.
        readings: By output, `n` values with NaN for the missing ones.
        age: How far the rig may have drifted since each, in stated variances; or `None`.
        drift_is_assumed: Whether `age` is a guess, which the readings may refute.
    """

    positions: Array
    readings: Mapping[str, Array]
    age: Array | None = None
    drift_is_assumed: bool = False


class _Fit(NamedTuple):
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
        return next(iter(self.outputs.values())).sd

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
        fits = {name: self._fit_warp(name, archive) for name in specs}
        self.table = None
        self.calibration = None
        members = None
        priors = {}
        if archive is not None:
            warps, corrections, misses = zip(*(fits[name] for name in self.simulated), strict=True)
            start = next(iter(archive.members.values()))[0]
            focus = data.positions[-1] if len(data.positions) else start
            self.table = MemberTable(archive, embed, warps, corrections, focus)
            members = self.table.at(data.positions)
            readings = [self._readings(name, fits[name].warp, members) for name in self.simulated]
            at_start = self.table.at(start[None]).values[0]
            self.calibration = Calibration(widths, readings, at_start, misses)
            priors = dict(zip(self.simulated, self.calibration.priors, strict=True))
        self._as_fitted = members
        keys = keys_of(data.positions)
        guessed = [] if members is None else np.flatnonzero(~members.ran).tolist()
        self._guessed = {keys[row]: row for row in guessed}
        self.outputs = self._fit_outputs(fits, priors, drifts=True)
        if data.drift_is_assumed:
            # A wrong simulator gives a run of errors too. Each output is judged by itself, or
            # those that stand still would outvote a limit that moves.
            for name, steady in self._fit_outputs(fits, priors, drifts=False).items():
                if steady.log_evidence - self.outputs[name].log_evidence > defaults.DRIFT_REFUTED:
                    self.outputs[name] = steady

    @property
    def is_blind(self) -> bool:
        """Whether some bounded output has no simulator."""
        return any(name not in self.simulated for name, _ in self.sides)

    @property
    def is_learned(self) -> Array:
        """For each trial, whether its readings are compared with members that ran there."""
        members = self._as_fitted
        return np.ones(len(self.data.positions), bool) if members is None else members.ran

    def predict(self, positions: Array, doubt: float = 1.0) -> Forecast:
        """Return the forecast at `n x d` positions. `doubt` scales the interpolation's error."""
        members = None if self.table is None else self.table.at(positions)
        if members is not None and self._as_fitted is not None:
            members.doubt[~members.ran] *= doubt
            # A reading corrects the guess that it was compared with, and no later one.
            for row, key in enumerate(keys_of(positions) if self._guessed else ()):
                if key in self._guessed and not members.ran[row]:
                    members.values[row] = self._as_fitted.values[self._guessed[key]]
                    members.doubt[row] = self._as_fitted.doubt[self._guessed[key]]
        points = self.embed(positions)
        outputs = {
            name: model.predict(self._simulated(name, points, members))
            for name, model in self.outputs.items()
        }
        name, spec = next(iter(self.specs.items()))
        return Forecast(positions, outputs, (spec.sign or 1.0) * outputs[name].mean, members)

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
            values[:, k] += (self.calibration.singly(k, at) - at.members)[:, member]
        return values

    def side_risks(self, forecast: Forecast) -> Array:
        """Return `k x n`: the chance that each of the `k` sides is broken at `n` points."""
        points = self.embed(forecast.positions)
        risks = []
        for name, output in forecast.outputs.items():
            risk = output.side_risks
            if output.model.levels and self.calibration is not None and name in self.simulated:
                at = self._simulated(name, points, forecast.members)
                cliff = cliff_risks(self.calibration, self.simulated.index(name), output, at)
                risk = np.maximum(risk, cliff)
            risks.append(risk)
        return np.vstack(risks)

    def _fit_outputs(
        self, fits: Mapping[str, _Fit], priors: Mapping[str, MemberPrior], *, drifts: bool
    ) -> dict[str, OutputModel]:
        outputs = {}
        for name, spec in self.specs.items():
            at, values, age = self._observed(name, self._as_fitted)
            warp = fits[name].warp
            prior = priors.get(name)
            outputs[name] = OutputModel(
                spec,
                warp,
                prior,
                at,
                values,
                age if drifts else None,
                stretch=self._stretch,
                notches=self._notches,
                widths=self._widths if prior is None else prior.widths,
                seed=self._seed,
            )
        return outputs

    def _fit_warp(self, name: str, archive: Archive | None) -> _Fit:
        """Choose an output's warp, and compare its first safe reading with the members."""
        spec = self.specs[name]
        seen = ~np.isnan(self.data.readings[name])
        sides = spec.sides
        sign = spec.sign
        readings = self.data.readings[name][seen]
        if archive is None or name not in archive.names:
            stand_in = np.array([sides[0][1] if sides else 0.0])
            extent = float(np.ptp(self.data.positions[seen], axis=0).max()) if seen.any() else 0.0
            return _Fit(
                fit_warp(sides, sign, readings if seen.any() else stand_in, np.empty(0), extent)
            )
        k = archive.names.index(name)
        nominal = np.array([values[k] for _, values in archive.nominal.values()])
        known = readings if seen.any() else nominal[:1]
        warp = fit_warp(sides, sign, known, nominal, is_measured=spec.is_measured)
        for key, read in zip(keys_of(self.data.positions[seen]), readings, strict=True):
            if key in archive.members and spec.margin(read) >= 0:
                members = archive.members[key][1][:, k]
                if len(members := members[np.isfinite(members)]):
                    nearest = np.clip(read, members.min(), members.max())
                    miss = float(abs(warp.straight(read) - warp.straight(nearest))) / warp.scale
                    if miss <= defaults.MOVED_BEYOND:
                        return _Fit(warp, miss=miss)
                    is_size = math.isfinite(warp.knee) and len(sides) < 2 and warp.blown * read > 0
                    move = Correction.onto(read, float(np.median(members)), is_size=is_size)
                    return _Fit(fit_warp(sides, sign, readings, move(nominal)), move, miss)
        return _Fit(warp)

    def _observed(
        self, name: str, members: MemberValues | None
    ) -> tuple[Simulated, Array, Array | None]:
        positions, readings, age, _ = self.data
        seen = ~np.isnan(readings[name])
        at = self._simulated(name, self.embed(positions), members)
        age = None if age is None else age[seen]
        return Simulated(*(field[seen] for field in at)), readings[name][seen], age

    def _readings(self, name: str, warp: Warp, members: MemberValues) -> Readings:
        at, values, age = self._observed(name, members)
        noise = np.full(len(values), self._widths.noise.median)
        if (known := self.specs[name].noise) is not None:
            noise = known * warp.slope(values)
        return Readings(at, warp(values), noise, age, self.specs[name].is_measured)

    def _simulated(self, name: str, points: Array, members: MemberValues | None) -> Simulated:
        if members is None or name not in self.simulated:
            points = points * self.shrinkage
            return Simulated(points, np.empty((len(points), 0)), np.zeros(len(points)))
        k = self.simulated.index(name)
        return Simulated(points, members.values[..., k], members.doubt[:, k])


def _shrinkage(steps: Array, tried: Array) -> Array:
    """Return `d` factors on positions, given each axis's step and the `n x d` points tried.

    Whoever sets a fine step expects no cliff within one from the start. Without that none could
    ever be taken. The allowance is withdrawn as the trials spread along the axis.
    """
    steps = np.maximum(steps, defaults.FINEST_NOTCH)
    taken = np.ptp(tried, axis=0) / steps if len(tried) else 0
    first = defaults.FIRST_NOTCH / steps * np.maximum(steps / defaults.COARSEST_NOTCH, 1) ** 2
    return np.minimum(first * (1 + taken), 1)
