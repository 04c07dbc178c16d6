"""What a journal records of the tuner's arguments, and the check that they have not changed."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import JournalError
from botorch_safeslope.models.survey import probe_lines
from botorch_safeslope.tuning.journal import Journal, describe_axis
from botorch_safeslope.tuning.priors import SimulatorPrior
from botorch_safeslope.tuning.problem import Problem

# Simulators may round differently on another machine or library version.
_SIMULATOR_TOLERANCE = 1e-6
_BETA_STEPS = (1, 2, 10, 100)


def describe_settings(problem: Problem) -> dict[str, Any]:
    """Return the arguments as JSON values."""
    grid, (cost, *limits) = problem.grid, problem.quantities
    return {
        "grid": {"names": list(grid.names), "axes": list(map(describe_axis, grid.lattice.axes))},
        "seeds": grid.lattice.coordinates(problem.seeds).tolist(),
        "threshold": problem.start.threshold,
        "maximize": problem.start.maximize,
        "noise_sd": cost.sides[0].noise_sd,
        "prior": cost.prior.settings(),
        "acquisition": _describe_acquisition(problem),
        "limits": {
            limit.name: {
                "lower": limit.bounds[0],
                "upper": limit.bounds[1],
                "noise_sd": limit.sides[0].noise_sd,
                "prior": limit.prior.settings(),
            }
            for limit in limits
        },
    }


def describe_simulators(problem: Problem) -> dict[str, Any]:
    """Return the simulators' digests at the first seed and at a few points around it."""
    seeds = problem.quantities[0].sides[0].seeds
    lines = probe_lines(problem.grid, seeds[:1])[0, :, ::3].reshape(-1, problem.grid.dim)
    points = np.concatenate([seeds[:1], lines])
    digests = simulator_digests(problem, points)
    return {"x": points.tolist(), "digests": digests} if digests else {}


def simulator_digests(problem: Problem, points: Array) -> dict[str, list[list[float]]]:
    """Return three numbers a point for each simulated quantity; docs/journal.md defines them."""
    digests = {}
    for name, prior, _ in problem.quantities:
        if isinstance(prior, SimulatorPrior):
            values = prior.simulation.values(points)
            # `arcsinh` keeps one exploding member from hiding a change in the others.
            tame = np.where(np.isfinite(values), np.arcsinh(values), 1000.0)
            members = tame[:, 1:]
            digest = np.column_stack([tame[:, 0], members.sum(axis=1), (members**2).sum(axis=1)])
            digests[name] = digest.tolist()
    return digests


def require_same_problem(journal: Journal, problem: Problem) -> None:
    """Raise unless the journal was written with these arguments and these simulators."""
    assert journal.header is not None
    advice = (
        "To resume, use the same arguments. To go on with new ones, choose another journal path "
        "and tell it the trials from read_journal()."
    )
    now = json.loads(json.dumps(describe_settings(problem)))
    if differences := list(_differences(journal.header["settings"], now, "")):
        raise JournalError(
            f"{journal.path} was written with other settings: {'; '.join(differences[:5])}. "
            + advice
        )
    probes = [journal.header["simulators"]] if journal.header["simulators"] else []
    for trial in journal.trials:
        if trial.notes.get("simulators"):
            probes.append({"x": [trial.point(problem.grid)], "digests": trial.notes["simulators"]})
    if not probes:
        return
    points = np.concatenate([probe["x"] for probe in probes])
    for name, digests in simulator_digests(problem, points).items():
        stored = np.concatenate([probe["digests"][name] for probe in probes])
        # The floor is for values that cancel to zero; it follows the quantity's own size.
        floor = 1e-3 * np.median(np.abs(stored), axis=0)
        changed = np.abs(stored - digests) > _SIMULATOR_TOLERANCE * (np.abs(stored) + floor)
        if changed.any():
            column = 0 if changed[:, 0].any() else slice(1, None)
            row = int(changed[:, column].reshape(len(points), -1).any(axis=1).argmax())
            part = "simulator" if column == 0 else "simulator ensemble"
            lattice = problem.grid.lattice
            raise JournalError(
                f"The {part} of {name} has changed since {journal.path} was written: it gives "
                f"other values at {lattice.describe(lattice.nearest(points)[row])}. "
                f"Simulators must be deterministic, and ensembles seeded. {advice}"
            )


def _describe_acquisition(problem: Problem) -> dict[str, Any]:
    """Name the class, and the options that differ from its defaults."""
    rule, options = problem.acquisition.func, {}
    defaults: dict[str, Any] = {}
    for base in reversed(inspect.getmro(rule)):  # type: ignore[arg-type]
        if "__init__" in vars(base):
            parameters = inspect.signature(vars(base)["__init__"]).parameters
            defaults |= {name: parameter.default for name, parameter in parameters.items()}
    for name, value in sorted(problem.acquisition.keywords.items()):
        plain = _plain(name, value)
        if plain != defaults.get(name, inspect.Parameter.empty):
            options[name] = plain
    return {"class": rule.__name__, "options": options}


def _plain(name: str, value: Any) -> Any:
    if name == "beta" and callable(value):
        return {f"step {step}": float(value(step)) for step in _BETA_STEPS}
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, np.bool_):
        return bool(value)
    try:
        return as_array(value, name).tolist()
    except (TypeError, ValueError):
        return getattr(value, "__qualname__", type(value).__qualname__)


def _differences(stored: Any, now: Any, where: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(now, Mapping):
        for key in {**stored, **now}:
            path = f"{where}.{key}" if where else key
            yield from _differences(stored.get(key, "not set"), now.get(key, "not set"), path)
    elif not _same(stored, now):
        yield f"{where} was {stored!r:.100}, and is now {now!r:.100}"


def _same(stored: Any, now: Any) -> bool:
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_same, stored, now))
    if isinstance(stored, dict) and isinstance(now, dict):
        return not any(_differences(stored, now, ""))
    if isinstance(stored, float) and isinstance(now, float):
        # A threshold that is computed may differ in its last digits on another machine.
        return math.isclose(stored, now, rel_tol=1e-12)
    return stored == now
