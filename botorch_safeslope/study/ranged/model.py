"""The rig as the trials and the simulations show it, and the certificate that follows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_prior import shrinkage
from botorch_safeslope.models.member_prior import Calibration, MemberPrior, Readings, Simulated
from botorch_safeslope.models.output import OutputForecast, OutputModel, fit_warp
from botorch_safeslope.models.warp import Correction, Warp
from botorch_safeslope.safety.certificate import Certificate, certify
from botorch_safeslope.simulation.archive import Archive, keys_of
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.ranged.members import MemberTable, MemberValues
from botorch_safeslope.study.ranged.trial_table import TrialTable

_GUESSED_NOISE = 0.02
# Members that all miss the first reading by this share of the scale are moved onto it.
_MOVED_BEYOND = 0.3


class _Fit(NamedTuple):
    warp: Warp
    correction: Correction = Correction()
    miss: float = 0.0


@dataclass(frozen=True)
class Forecast:
    """All outputs at `n x d` positions.

    Attributes:
        cost: The `n` warped means of the objective, signed so that low is good.
        certificate: Its risks run over `RigModel.sides`.
        members: What the simulator gives there, if there is one.
    """

    positions: Array
    outputs: Mapping[str, OutputForecast]
    cost: Array
    certificate: Certificate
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


class RigModel:
    """Fitted once for each set of trials. Later simulations only sharpen its interpolation.

    Args:
        archive: The simulations, among them the members' at the start; or `None`.

    Attributes:
        sides: `(output, sign)` for each bound.
        is_blind: Whether some bounded output has no simulator.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        risk: float,
        trial_table: TrialTable,
        archive: Archive | None,
    ) -> None:
        self.problem, self.trial_table, self.risk, self._policy = problem, trial_table, risk, policy
        self.simulated = [] if archive is None else archive.names
        self.sides = [(name, s) for name, bound in problem.bounds.items() for s, _ in bound.sides]
        self.is_blind = not set(problem.limited) <= set(self.simulated)
        first = problem.space.positions([problem.space.middle_context() | problem.starts[0]])
        self._shrinkage = shrinkage(
            problem.space.embedded_steps(first), problem.space.embedded(trial_table.positions)
        )
        fits = {name: self._fit_warp(name, archive) for name in problem.bounds}
        self.table, self.calibration, members, priors = None, None, None, {}
        if archive is not None:
            warps, corrections, misses = zip(*(fits[name] for name in self.simulated), strict=True)
            start = next(iter(archive.members.values()))[0]
            focus = trial_table.positions[-1] if len(trial_table.positions) else start
            self.table = MemberTable(archive, problem.space, warps, corrections, focus)
            members = self.table.at(trial_table.positions)
            readings = [self._readings(name, fits[name].warp, members) for name in self.simulated]
            at_start = self.table.at(start[None]).values[0]
            self.calibration = Calibration(policy.widths, readings, at_start, misses)
            priors = dict(zip(self.simulated, self.calibration.priors, strict=True))
        self._as_fitted = members
        keys = keys_of(trial_table.positions)
        trial_table.hold_back_from_unlearned(
            np.ones(len(keys), bool) if members is None else members.ran
        )
        guessed = [] if members is None else np.flatnonzero(~members.ran).tolist()
        self._guessed = {keys[row]: row for row in guessed}
        self.outputs = self._fit_outputs(fits, priors, drifts=True)
        if trial_table.age is not None and problem.drift is None:
            # An alarm has only guessed at drift. A wrong simulator gives a run of errors too.
            steady = self._fit_outputs(fits, priors, drifts=False)
            leads = [steady[n].log_evidence - it.log_evidence for n, it in self.outputs.items()]
            if min(leads) > policy.drift_refuted:
                self.outputs = steady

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
        points = self.problem.space.embedded(positions)
        outputs = {
            name: model.predict(self._simulated(name, points, members))
            for name, model in self.outputs.items()
        }
        risks = [risk for output in outputs.values() for risk in output.side_risks]
        cost = self.problem.sign * outputs[self.problem.objective].mean
        return Forecast(positions, outputs, cost, certify(risks, self.risk), members)

    def has_cliff(self, forecast: Forecast) -> Array:
        """Say where a member that fits the readings is unsafe, once moved onto the nearest one."""
        found = np.zeros(len(forecast.positions), dtype=bool)
        if (
            forecast.members is None
            or self.calibration is None
            or not len(self.trial_table.footholds)
        ):
            return found
        anchors, embed = self.at_footholds, self.problem.space.embedded
        assert anchors.members is not None
        nearest = cdist(embed(forecast.positions), embed(anchors.positions)).argmin(axis=1)
        weights = self.calibration.weights
        fitting = np.argsort(-weights, kind="stable")[
            : round(self._policy.cliff_share * len(weights))
        ]
        changes = (forecast.members.values - anchors.members.values[nearest])[:, fitting]
        for k, name in enumerate(self.simulated):
            moved = anchors.outputs[name].mean[nearest, None] + changes[..., k]
            for sign, level in self.outputs[name].levels:
                found |= (sign * (moved - level) > 0).any(axis=1)
        return found

    @cached_property
    def at_footholds(self) -> Forecast:
        """The forecast at the points that were measured safe."""
        return self.predict(self.trial_table.footholds)

    def _fit_outputs(
        self, fits: Mapping[str, _Fit], priors: Mapping[str, MemberPrior], *, drifts: bool
    ) -> dict[str, OutputModel]:
        problem, outputs = self.problem, {}
        for name, bound in problem.bounds.items():
            at, values, age = self._observed(name, self._as_fitted)
            noise, age = problem.noise.get(name), age if drifts else None
            detail = self._policy.widths.detail * (noise is None and name != problem.objective)
            outputs[name] = OutputModel(
                bound.sides, fits[name].warp, priors.get(name), at, values, noise, age, detail
            )
        return outputs

    def _fit_warp(self, name: str, archive: Archive | None) -> _Fit:
        """Choose an output's warp, and compare its first safe reading with the members."""
        problem, seen = self.problem, ~np.isnan(self.trial_table.readings[name])
        sides, readings = problem.bounds[name].sides, self.trial_table.readings[name][seen]
        sign = problem.sign if name == problem.objective else None
        if archive is None or name not in archive.names:
            stand_in = np.array([sides[0][1] if sides else 0.0])
            return _Fit(fit_warp(sides, sign, readings if seen.any() else stand_in, np.empty(0)))
        k = archive.names.index(name)
        nominal = np.array([values[k] for _, values in archive.nominal.values()])
        warp = fit_warp(sides, sign, readings if seen.any() else nominal[:1], nominal)
        for key, read in zip(keys_of(self.trial_table.positions[seen]), readings, strict=True):
            if key in archive.members and problem.bounds[name].margin(read) >= 0:
                members = archive.members[key][1][:, k]
                if len(members := members[np.isfinite(members)]):
                    nearest = np.clip(read, members.min(), members.max())
                    miss = float(abs(warp.straight(read) - warp.straight(nearest))) / warp.scale
                    if miss <= _MOVED_BEYOND:
                        return _Fit(warp, miss=miss)
                    is_size = math.isfinite(warp.knee) and len(sides) < 2 and warp.blown * read > 0
                    move = Correction.onto(read, float(np.median(members)), is_size=is_size)
                    return _Fit(fit_warp(sides, sign, readings, move(nominal)), move, miss)
        return _Fit(warp)

    def _observed(
        self, name: str, members: MemberValues | None
    ) -> tuple[Simulated, Array, Array | None]:
        trial_table = self.trial_table
        seen = ~np.isnan(trial_table.readings[name])
        at = self._simulated(name, self.problem.space.embedded(trial_table.positions), members)
        age = None if trial_table.age is None else trial_table.age[seen]
        return Simulated(*(field[seen] for field in at)), trial_table.readings[name][seen], age

    def _readings(self, name: str, warp: Warp, members: MemberValues) -> Readings:
        at, values, age = self._observed(name, members)
        noise = np.full(len(values), _GUESSED_NOISE)
        if name in self.problem.noise:
            noise = self.problem.noise[name] * warp.slope(values)
        return Readings(at, warp(values), noise, age)

    def _simulated(self, name: str, points: Array, members: MemberValues | None) -> Simulated:
        if members is None or name not in self.simulated:
            points = points * self._shrinkage
            return Simulated(points, np.empty((len(points), 0)), np.zeros(len(points)))
        k = self.simulated.index(name)
        return Simulated(points, members.values[..., k], members.doubt[:, k])
