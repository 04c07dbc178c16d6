"""Where the simulator, corrected by the trials, puts the best point, however far off that is.

A search that only takes the best next step creeps along a limit, and never crosses a plateau.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.context_view import ContextView, distinct

_SHORTLIST = 60
_LEADERS = 3
_CANDIDATES = 120
_GENERATION = 12
_REACH = 0.3


class Destination(NamedTuple):
    """A position, its warped cost, and how far it is from the nearest safe trial."""

    position: Array
    cost: float
    distance: float


def find_destination(view: ContextView, policy: Policy, ensemble: Ensemble) -> Destination | None:
    """Return the best of the simulated points that are likely to be safe. Nothing is run."""
    positions, costs = _ranked(view, policy, _shortlist(view, ensemble))
    if not len(costs) or costs[0] >= view.known.forecast.cost[view.best]:
        return None
    distance = view.distances(view.known.forecast.positions[view.is_reliable], positions[0])
    return Destination(positions[0], float(costs[0]), float(distance.min(initial=np.inf)))


def scout(
    view: ContextView, policy: Policy, ensemble: Ensemble, calls: int, rng: np.random.Generator
) -> None:
    """Spend some runs of the nominal simulator on finding a better destination."""
    table, floor = view.model.table, ensemble.left - calls
    if table is None or view.model.problem.objective not in view.model.simulated:
        return
    if not len(view.model.trial_table.positions) or len(ensemble.archive.nominal) < calls:
        anywhere = view.anywhere(min(policy.first_look, calls // 2), rng)
        ensemble.run_nominal(anywhere[view.allows(anywhere)])
    leaders = _shortlist(view, ensemble)
    size = min(_GENERATION, ensemble.left - floor)
    for _ in range((ensemble.left - floor) // size if size >= _LEADERS else 0):
        leaders = _ranked(view, policy, leaders)[0][:_LEADERS]
        if not len(leaders):
            leaders = view.known.forecast.positions[[view.best]]
        table.refresh(leaders[0])
        tried = _ranked(view, policy, view.scatter(leaders, _CANDIDATES, _REACH, rng))[0]
        # The interpolation knows nothing of where it has no points, so some runs go at random.
        wild = view.scatter(leaders, size // 3, _REACH, rng)
        tried = distinct(np.concatenate([wild[view.allows(wild)], tried]))[:size]
        ensemble.run_nominal(tried)
        leaders = np.concatenate([leaders, tried])


def _shortlist(view: ContextView, ensemble: Ensemble) -> Array:
    """Return the simulated positions that are best by the nominal simulator, safe or nearly so."""
    archive, problem = ensemble.archive, view.model.problem
    if problem.objective not in archive.names:
        return view.starts[:0]
    positions, values = map(np.array, zip(*archive.nominal.values(), strict=True))
    cost = problem.sign * values[:, archive.names.index(problem.objective)]
    margins = [problem.bounds[name].margin(values[:, k]) for k, name in enumerate(archive.names)]
    is_safe = np.min(margins, axis=0) >= 0
    order = np.argsort(np.where(is_safe & np.isfinite(cost), cost, np.inf), kind="stable")
    # The rig may differ, so the list thins out down the ranks, and has the newest points too.
    ranks = np.geomspace(1, max(is_safe.sum(), 1), _SHORTLIST).astype(int) - 1
    return distinct(view.placed(np.concatenate([positions[order[ranks]], positions[-_SHORTLIST:]])))


def _ranked(view: ContextView, policy: Policy, positions: Array) -> tuple[Array, Array]:
    """Return those that the simulator's outputs are likely to be safe at, and their costs."""
    if not len(positions):
        return positions, np.empty(0)
    model, forecast = view.model, view.model.judge(positions, 0.0)
    simulated = [name in model.simulated for name, _ in model.sides]
    likely = forecast.certificate.risks[simulated].sum(axis=0) <= policy.destination_risk
    rows = np.flatnonzero(
        likely & view.allows(positions) & (model.trial_table.blamed(positions) == 0)
    )
    rows = rows[np.argsort(forecast.cost[rows], kind="stable")]
    return positions[rows], forecast.cost[rows]
