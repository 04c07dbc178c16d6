"""The paper's loop, run over a journal's trials: fit the priors, then take one step."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.models.gridded.process import COST, UNSAFE_SDS, OutputSide
from botorch_safeslope.models.gridded.simulator_process import EnsemblePrior
from botorch_safeslope.safety.cliffs import Edge
from botorch_safeslope.safety.moments import IncrementalGP
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.grid import find_keys
from botorch_safeslope.study.facts import Assessment, Tolerance, Trial, Verdict
from botorch_safeslope.tuning.setup import GridSetup, Index

# In sd. One wild reading should widen the bounds, and not freeze the search.
_MOST_ERROR = 10.0
_DIAGONAL_STEP = math.sqrt(2) + 1e-9

Readings = dict[Index, list[float]]


class GridTrials:
    """What the trials so far have shown, without any model.

    A point that failed or read unsafe is banned for good. If no model explains it, it is also a
    suspect, and holds back the points that are nearer to it than to any trusted one.

    Attributes:
        tried: The points that have had a trial.
        trusted: The seeds and the points measured safe, unless banned.
        banned: The number of the trial that banned each point, and in `suspects` likewise.
        since_alarm: The points that have read safe since the last alarm.
        last_safe: The newest point that was not banned.
        is_doubted: Whether the first reading waits for its repeat.
        repeats: The trials since the last one at a new point.
        told: By output and point, the readings as they were told.
        credible: The same, as the models learn them.
        unexplained: The unsafe readings of certified points, which are in neither.
        errors: By output, the errors of its predictions at new points, in sd.
    """

    def __init__(self, setup: GridSetup) -> None:
        self._setup, self._lattice = setup, setup.grid.lattice
        self._steps = np.maximum(np.array(setup.grid.shape) - 1, 1)
        self.tried, self.since_alarm = set[Index](), set[Index]()
        self.trusted = dict.fromkeys(setup.seeds)  # Ordered, since ties go to the earlier.
        self.banned, self.suspects = dict[Index, int](), dict[Index, int]()
        self.last_safe, self.is_doubted, self.repeats = setup.seeds[0], False, 0
        self.told: dict[str, Readings] = {name: {} for name in setup.priors}
        self.credible: dict[str, Readings] = {name: {} for name in setup.priors}
        self.unexplained: dict[str, Readings] = {name: {} for name in setup.priors}
        self.errors: dict[str, list[float]] = {name: [] for name in setup.priors}
        self._squares = {name: [1.0] for name in setup.problem.limited}
        self._edges: list[Edge] = []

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
            self.trusted.pop(index, None)
            self.banned.setdefault(index, number)
            if suspect:
                self.suspects.setdefault(index, number)
            if is_new and self.trusted and any(index in it for it in self.unexplained.values()):
                # It was certified, so no later trial passes the safe ones towards it.
                safe = self._lattice.rows(self.trusted)
                self._edges.append(Edge(safe / self._steps, index / self._steps))
        else:
            if index not in self.banned:
                self.trusted[index] = None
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

    def nearest_suspect(self, index: Array) -> int:
        """Return the number of the trial that holds a point back."""
        gaps = (np.array(list(self.suspects)) - index) / self._steps
        return list(self.suspects.values())[int(np.linalg.norm(gaps, axis=1).argmin())]

    def is_explained(self, indices: Array) -> Array:
        """Say which of the `n x d` indices are banned by a trial that the models have seen."""
        return self._is_among(indices, self.banned.keys() - self.suspects.keys())

    def allows(self, indices: Array) -> Array:
        """Say which of the `n x d` indices may be asked."""
        allowed = ~self._is_among(indices, self.banned)
        if not self.suspects:
            return allowed
        if not self.trusted:
            return np.zeros_like(allowed)
        rows, steps = self._lattice.rows, self._steps
        suspects, trusted = rows(self.suspects), rows(self.trusted)
        to_suspect, to_trusted = (
            KDTree(points / steps).query(indices / steps)[0] for points in (suspects, trusted)
        )
        # One failure may be a fluke, so the search may pass beside it. Two together mark an edge.
        may_pass = KDTree(trusted).query(indices)[0] <= _DIAGONAL_STEP
        may_pass &= KDTree(suspects).query(indices, k=2)[0][:, 1] > 2 * _DIAGONAL_STEP
        allowed &= may_pass | (to_suspect >= to_trusted - 1e-12)
        for edge in self._edges:
            allowed &= self._is_among(indices, self.trusted) | ~edge.blocks(indices / steps)
        return allowed

    def _is_among(self, indices: Array, points: Collection[Index]) -> Array:
        return np.isin(self._lattice.keys(indices), self._lattice.keys(self._lattice.rows(points)))

    def _score(self, expected: Assessment, name: str, reading: float, is_new: bool) -> None:
        spread = expected.tolerances.get(name, Tolerance()).spread
        mean = expected.outputs[name].mean
        if not (0 < spread < math.inf and math.isfinite(mean)):
            return
        error = min(max((reading - mean) / spread, -_MOST_ERROR), _MOST_ERROR)
        self.errors[name] += [error] * is_new
        if sides := self._setup.problem.bounds[name].sides:
            # Priors lean to the unsafe side on purpose, so a new point that reads well is no error.
            adverse = max(0.0, *(sign * error for sign, _ in sides)) if is_new else error
            self._squares[name].append(adverse**2)


class SideModel:
    """The posterior of one side of one output. Its values are oriented: low is good and safe.

    Attributes:
        ensemble: The prior again, if it has members.
    """

    def __init__(self, setup: GridSetup, record: GridTrials, name: str, sign: float) -> None:
        self.name, self._lattice, credible = name, setup.grid.lattice, record.credible[name]
        self.side = side = _side(setup, name, sign, credible)
        # An unexplained reading would mislead a smooth posterior, but it does weigh the members.
        weighing = _side(setup, name, sign, credible | record.unexplained[name])
        self.prior = prior = setup.priors[name]._fit(weighing)
        self.ensemble = prior if isinstance(prior, EnsemblePrior) else None
        data = side.points, prior.saturation(side.values), prior.noise_variance / side.counts
        self.gp = IncrementalGP(prior.process, self._lattice, *data)

    def at(self, indices: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations at `n x d` indices."""
        return self.gp.at(self._lattice.keys(indices))

    def downward_sd(self, indices: Array) -> Array:
        """Return the sd without the part that guards against cliffs, which only lie above."""
        sd, points = self.at(indices)[1], self._lattice.coordinates(indices)
        guard = self.ensemble.step_sd(points, self.ensemble.members(points)) if self.ensemble else 0
        return np.sqrt(np.maximum(sd**2 - guard**2, 0))


def _side(setup: GridSetup, name: str, sign: float, readings: Readings) -> OutputSide:
    grid, noise_sd = setup.grid, setup.problem.noise[name]
    opposite, limit = sorted(sign * end for end in setup.problem.bounds[name])
    counts = np.array([len(values) for values in readings.values()])
    means = sign * np.array([sum(values) for values in readings.values()]) / counts
    data = grid.lattice.coordinates(grid.lattice.rows(readings)), means, counts
    return OutputSide(grid, setup.seed_points, sign, limit, noise_sd, *data, name, opposite)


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
        self.cost = SideModel(setup, record, COST, setup.problem.sign)
        self.models = [self.cost]
        for name, bound in list(setup.problem.bounds.items())[1:]:
            self.models += [SideModel(setup, record, name, sign) for sign, _ in bound.sides]
        self.guards = [model for model in self.models if math.isfinite(model.side.limit)]
        self.acquisition: SafeAcquisition | None = None
        self.state, usable = before, []
        if record.tried.issuperset(setup.seeds) and not record.is_doubted:
            self._certify()
        else:
            usable = [seed for seed in setup.seeds if seed not in record.banned]
        self.safe_keys = self.state.safe_keys if self.acquisition else self.keys(usable)

    def keys(self, indices: Iterable[Index]) -> Array:
        """Return the sorted keys of some points."""
        return np.unique(self.lattice.keys(self.lattice.rows(indices)))

    def is_safe(self, indices: Array) -> Array:
        """Say which of `n x d` indices are in the safe set."""
        return find_keys(self.safe_keys, self.lattice.keys(indices))[1]

    def is_trusted(self, index: Index) -> bool:
        """Say whether a point is a seed, or has read safe by more than noise explains."""
        is_clear = index in self.record.tried and self.record.margin(index, UNSAFE_SDS) > 0
        return index in self.setup.seeds or (is_clear and index not in self.record.banned)

    def _neighbours(self) -> Array:
        """Return the last trial's neighbours, which the step keeps if their own bounds allow.

        A narrow valley across the axes has no path of safe axis steps, and on many axes the
        acquisition's budget may be spent before it looks here.
        """
        setup, lattice = self.setup, self.lattice
        is_signed = setup.aims_at_the_optimum and setup.acquisition.keywords["signed"]
        if not (is_signed and any(guard.ensemble for guard in self.guards)):
            return lattice.rows([])
        moves = np.vstack([lattice.axis_moves(), lattice.two_axis_moves()])
        return lattice.moved(np.array(self.record.last_safe), moves)

    def _certify(self) -> None:
        state, record, lattice = self.state, self.record, self.lattice
        if state.nested is None:
            # Trusted points count as seeds, so that wide bounds cannot drop them.
            seeds = self.keys(filter(self.is_trusted, record.tried))
            offered = lattice.keys(np.vstack([lattice.rows(record.trusted), self._neighbours()]))
            state = replace(state, seed_keys=seeds, safe_keys=np.union1d(state.safe_keys, offered))
        limits = [SafetyConstraint(model.gp, upper=model.side.limit) for model in self.models[1:]]
        allowed = (lambda X: record.allows(lattice.nearest(X.numpy()))) if record.banned else None
        with suppress(NoSafePointError):
            self.acquisition = self.setup.acquisition(
                self.cost.gp, state, constraints=limits, widening=record.widening, allowed=allowed
            )
            self.state = self.acquisition.state
