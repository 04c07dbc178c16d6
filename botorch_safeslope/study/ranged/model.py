"""The guard's surrogate and certifier, on a study's trials."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models import surrogate
from botorch_safeslope.models.output import Output
from botorch_safeslope.safety.certifier import Certificate, Certifier
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.ranged.trial_table import TrialTable


@dataclass(frozen=True)
class Forecast(surrogate.Forecast):
    """A forecast with its certificate."""

    certificate: Certificate


class RigModel(surrogate.Surrogate):
    """Fitted once for each set of trials."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        risk: float,
        trial_table: TrialTable,
        archive: Archive | None,
    ) -> None:
        self.problem, self.trial_table, self.risk, self._policy = problem, trial_table, risk, policy
        space, signs, age = problem.space, {problem.objective: problem.sign}, trial_table.age
        is_assumed = age is not None and problem.drift is None
        first = space.positions([space.middle_context() | problem.starts[0]])
        super().__init__(
            {
                name: Output(bound.sides, signs.get(name), problem.noise.get(name))
                for name, bound in problem.bounds.items()
            },
            surrogate.Data(trial_table.positions, trial_table.readings, age, is_assumed),
            embed=space.embedded,
            steps=space.embedded_steps(first),
            archive=archive,
            widths=policy.widths,
        )
        trial_table.hold_back_from_unlearned(self.is_learned)
        self._certifier = Certifier(self, risk)

    def judge(self, positions: Array, doubt: float = 1.0) -> Forecast:
        """Return the forecast and the certificate at `n x d` positions."""
        forecast = self.predict(positions, doubt)
        return Forecast(**vars(forecast), certificate=self._certifier.judge(forecast))

    def has_cliff(self, forecast: Forecast) -> Array:
        """Say where a member that fits the readings is unsafe, once moved onto the nearest one."""
        found = np.zeros(len(forecast.positions), dtype=bool)
        if (
            forecast.members is None
            or self.calibration is None
            or not len(self.trial_table.safe_observed)
        ):
            return found
        anchors, embed = self.at_safe_observed, self.problem.space.embedded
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
    def at_safe_observed(self) -> surrogate.Forecast:
        """The forecast at the points that were measured safe."""
        return self.predict(self.trial_table.safe_observed)
