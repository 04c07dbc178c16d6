"""The paper's loop, run over a journal's trials: fit the priors, then take one step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.models.gridded.fitted import UNSAFE_SDS, MeanReadings, OutputSide
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.safety.incremental import IncrementalGP
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.lattice import find_keys
from botorch_safeslope.study.facts import Assessment, Tolerance, Trial, Verdict
from botorch_safeslope.tuning.exclusions import Exclusions, Index
from botorch_safeslope.tuning.setup import GridSetup

# In sd. One wild reading should widen the bounds, and not freeze the search.
_MOST_ERROR = 10.0


class GridTrials:
    """What the trials so far have shown, without any model.

    Attributes:
        tried: The points that have had a trial.
        since_alarm: Those that have read safe since the last alarm.
        last_safe: The newest point that was not banned.
        is_doubted: Whether the first reading waits for its repeat.
        repeats: The trials since the last one at a new point.
        told: By output and point, the readings as they were told.
        credible: The same, as the models learn them.
        unexplained: The unsafe readings of certified points, which are in neither.
        errors: By output, the errors of its predictions at new points, in sd.
    """

    def __init__(self, setup: GridSetup) -> None:
        self._setup, self.tried, self.repeats = setup, set[Index](), 0
        self.since_alarm, self.is_doubted = set[Index](), False
        self.last_safe: Index = tuple(setup.seeds[0].tolist())
        self.exclusions = Exclusions(setup.grid.lattice, setup.seeds)
        names = list(setup.problem.bounds)
        self.told: dict[str, dict[Index, list[float]]] = {name: {} for name in names}
        self.credible: dict[str, dict[Index, list[float]]] = {name: {} for name in names}
        self.unexplained: dict[str, dict[Index, list[float]]] = {name: {} for name in names}
        self.errors: dict[str, list[float]] = {name: [] for name in names}
        self._squares: dict[str, list[float]] = {name: [1.0] for name in setup.problem.limited}

    def add(self, trial: Trial, number: int) -> None:
        """Take in a judged trial."""
        problem, index = self._setup.problem, self._setup.index_of(trial.x)
        is_new, suspect = index not in self.tried, trial.blew_up
        self.tried.add(index)
        self.repeats = 0 if is_new else self.repeats + 1
        verdict = trial.verdict or Verdict()
        self.is_doubted |= verdict.doubted
        for name, value in problem.credible(trial).items():
            told = (trial.values or {})[name]
            if trial.expected is not None and len(self.tried) + self.repeats > 1:
                self._score(trial.expected, name, told, is_new)
            is_past = problem.bans(trial) and problem.bounds[name].margin(value) < 0
            if is_past and name in verdict.contradicted:
                suspect = True
                if trial.expected is not None and trial.expected.certified:
                    self.unexplained[name][index] = [value]
            else:
                self.told[name].setdefault(index, []).append(told)
                self.credible[name].setdefault(index, []).append(value)
        if problem.bans(trial):
            self.exclusions.ban(index, number, suspect=suspect)
            if is_new and any(index in points for points in self.unexplained.values()):
                self.exclusions.mark_edge(index)
        else:
            self.exclusions.trust(index)
            self.since_alarm.add(index)
            self.last_safe = index
        if verdict.alarm:
            self.since_alarm.clear()

    @property
    def widening(self) -> float:
        """The factor on all bounds: the largest root mean square of errors, and at least 1."""
        return max(1.0, *(math.sqrt(np.mean(squares)) for squares in self._squares.values()))

    def margin(self, index: Index, noise_sds: float = 0.0) -> float:
        """Return how far the mean readings at a point are inside all bounds, less some noise."""
        problem = self._setup.problem
        margins = [
            problem.bounds[name].margin(sum(values) / len(values))
            - noise_sds * problem.noise[name] / math.sqrt(len(values))
            for name in problem.limited
            if (values := self.told[name].get(index))
        ]
        return float(min(margins, default=math.inf))

    def _score(self, expected: Assessment, name: str, reading: float, is_new: bool) -> None:
        spread, mean = (
            expected.tolerances.get(name, Tolerance()).spread,
            expected.outputs[name].mean,
        )
        if not (0 < spread < math.inf and math.isfinite(mean)):
            return
        error = min(max((reading - mean) / spread, -_MOST_ERROR), _MOST_ERROR)
        self.errors[name] += [error] * is_new
        if sides := self._setup.problem.bounds[name].sides:
            # Priors lean to the unsafe side on purpose, so a new point that reads well is no error.
            adverse = max(0.0, *(sign * error for sign, _ in sides)) if is_new else error
            self._squares[name].append(adverse**2)


class SideModel:
    """The posterior of one side of one output. Its values are oriented: low is good and safe."""

    def __init__(self, name: str, prior: Prior, side: OutputSide, record: GridTrials) -> None:
        self.name, self.side, self.readings = name, side, _means(side, record.credible[name])
        # An unexplained reading would mislead a smooth posterior, but it does weigh the members.
        self.prior = prior._fit(
            side, _means(side, record.credible[name] | record.unexplained[name])
        )
        points, means, counts = self.readings
        self.noise_variance = self.prior.noise_variance(side)
        data = points, self.prior.saturation(means), self.noise_variance / counts
        self.gp = IncrementalGP(self.prior.process, side.grid.lattice, *data)

    def at(self, indices: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations at `n x d` indices."""
        return self.gp.at(self.gp.lattice.keys(indices))

    def downward_sd(self, indices: Array) -> Array:
        """Return the sd without the part that guards against cliffs, which only lie above."""
        guard = self.prior.step_sd(self.side.grid.lattice.coordinates(indices))
        return np.sqrt(np.maximum(self.at(indices)[1] ** 2 - guard**2, 0))


def _means(side: OutputSide, rows: dict[Index, list[float]]) -> MeanReadings:
    lattice, counts = side.grid.lattice, np.array([len(values) for values in rows.values()])
    points = lattice.coordinates(np.array(list(rows), dtype=int).reshape(-1, lattice.dim))
    sums = np.array([sum(values) for values in rows.values()])
    return MeanReadings(points, side.sign * sums / counts, counts)


class Step:
    """The models and the safe set after some trials.

    Args:
        before: The state after the trial before the last.

    Attributes:
        models: The cost's, then those of the limits' sides.
        guards: Those of them that have a bound.
        acquisition: `None` until all seeds are measured, and if nothing is safe.
        state: The safe set, over oriented values.
        safe_keys: The sorted keys of the points that are certified or trusted.
    """

    def __init__(self, setup: GridSetup, record: GridTrials, before: SafeState) -> None:
        self.setup, self.record, self.lattice = setup, record, setup.grid.lattice
        self.models = [
            SideModel(name, prior, side, record)
            for name, prior, sides in setup.quantities
            for side in sides
        ]
        self.cost = self.models[0]
        self.guards = [model for model in self.models if math.isfinite(model.side.limit)]
        self.seeds: list[Index] = list(map(tuple, setup.seeds.tolist()))
        self.acquisition: SafeAcquisition | None = None
        self.state, usable = before, []
        if record.tried.issuperset(self.seeds) and not record.is_doubted:
            self._certify()
        else:
            usable = [seed for seed in self.seeds if seed not in record.exclusions.banned]
        self.safe_keys = self.state.safe_keys if self.acquisition else self.keys(usable)

    def keys(self, indices: Sequence[Index]) -> Array:
        """Return the sorted keys of some points."""
        rows = np.array(indices, dtype=np.int64).reshape(-1, self.lattice.dim)
        return np.unique(self.lattice.keys(rows))

    def is_safe(self, indices: Array) -> Array:
        """Say which of `n x d` indices are in the safe set."""
        return find_keys(self.safe_keys, self.lattice.keys(indices))[1]

    def is_trusted(self, index: Index) -> bool:
        """Say whether a point is a seed, or has read safe by more than noise explains."""
        is_clear = index in self.record.tried and self.record.margin(index, UNSAFE_SDS) > 0
        return index in self.seeds or (is_clear and index not in self.record.exclusions.banned)

    def _neighbours(self) -> Array:
        """Return the last trial's neighbours, which the step keeps if their own bounds allow.

        A narrow valley across the axes has no path of safe axis steps, and on many axes the
        acquisition's budget may be spent before it looks here.
        """
        setup, lattice = self.setup, self.lattice
        is_signed = setup.aims_at_the_optimum and setup.options.get("signed", True)
        if not (is_signed and any(guard.prior.simulated for guard in self.guards)):
            return setup.seeds[:0]
        moves = np.vstack([lattice.axis_moves(), lattice.two_axis_moves()])
        return lattice.moved(np.array(self.record.last_safe), moves)

    def _allows(self, X: Tensor) -> Array:
        return self.record.exclusions.allows(self.lattice.nearest(X.numpy()))

    def _certify(self) -> None:
        state, exclusions = self.state, self.record.exclusions
        if state.nested is None:
            # Trusted points count as seeds, so that wide bounds cannot drop them.
            offered = self.lattice.keys(np.vstack([exclusions.trusted, self._neighbours()]))
            state = replace(
                state,
                seed_keys=self.keys(list(filter(self.is_trusted, self.record.tried))),
                safe_keys=np.union1d(state.safe_keys, offered),
            )
        constraints = [
            SafetyConstraint(model.gp, upper=model.side.limit) for model in self.models[1:]
        ]
        try:
            self.acquisition = self.setup.acquisition(
                self.cost.gp,
                state,
                constraints=constraints,
                widening=self.record.widening,
                allowed=self._allows if exclusions.banned else None,
            )
        except NoSafePointError:
            return
        self.state = self.acquisition.state
