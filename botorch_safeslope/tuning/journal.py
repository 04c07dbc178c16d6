"""What a journal records of a tuner, and the checks that it is resumed with the same."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import JournalError, SimulatorError
from botorch_safeslope.models.gridded.simulator_process import probe_lines
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.study.codec import Json
from botorch_safeslope.study.journal import Journal, read_journal
from botorch_safeslope.study.journal_v1 import tuner_settings
from botorch_safeslope.study.record import Record
from botorch_safeslope.tuning.setup import GridSetup

# Release 0.1.0 had `read_journal` here.
__all__ = ["read_journal", "settings_for", "simulator_digests"]

_UNSET = "not set"
# A change is no change below these shares of the noise, of the value, and of its distance from
# the value at the first seed.
_OF_NOISE, _OF_VALUE, _OF_DISTANCE = 0.05, 1e-4, 1e-3
_REPEATED_POINTS = 8


def settings_for(setup: GridSetup, journal: Journal | None, accept_change: bool) -> Json:
    """Return the engine's settings: the journal's own if it has any, and they still hold.

    Raises:
        JournalError: If it was written with other arguments, or with other simulators and
            `accept_change` is false.
    """
    if journal is None or journal.record is None:
        return tuner_settings(setup.arguments, {} if journal is None else _probes(setup))
    record = journal.record
    if "tuner" not in record.settings:
        raise JournalError(f"{journal.path} is the journal of a Study. Choose another path.")
    try:
        differences = _differences_of_arguments(record.settings["tuner"], setup)
        changed = None if differences else _changed_simulator(record, setup)
    except SimulatorError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise JournalError(f"{journal.path} has settings that cannot be used ({error}).") from error
    if differences:
        raise JournalError(
            f"{journal.path} was written with other settings: {'; '.join(differences[:5])}. To "
            "resume, use the same arguments. To go on with new ones, choose another journal path "
            "and tell it the trials from read_journal()."
        )
    if changed is None:
        return record.settings
    if not accept_change:
        raise JournalError(
            f"The {changed[0]} has changed since {journal.path} was written: it gives other "
            f"values at {changed[1]}. If that is meant, pass accept_simulator_change=True: the "
            "trials are kept. Otherwise make the simulators deterministic, and seed the ensembles."
        )
    simulators = _probes(setup) | {"accepted_after": len(record.trials)}
    return record.settings | {"simulators": simulators}


def _differences_of_arguments(stored: Json, setup: GridSetup) -> list[str]:
    """An option that was not given has today's default, so a new default refuses no journal."""
    now, defaults = setup.arguments, dict[str, Any]()
    for base in reversed(inspect.getmro(setup.acquisition_class)):
        if "__init__" in vars(base):
            parameters = inspect.signature(vars(base)["__init__"]).parameters
            defaults |= {name: parameter.default for name, parameter in parameters.items()}
    defaults |= setup.default_options
    given = stored["acquisition"]["options"].keys() | now["acquisition"]["options"].keys()
    limits = dict.fromkeys([*stored["limits"], *now["limits"]], _UNSET)

    def filled(arguments: Json) -> Json:
        rule = arguments["acquisition"]
        options = {name: defaults.get(name, _UNSET) for name in sorted(given)} | rule["options"]
        acquisition = rule | {"options": options}
        return arguments | {"acquisition": acquisition, "limits": limits | arguments["limits"]}

    return list(_differences(filled(stored), filled(now), ""))


def _differences(stored: Any, now: Any, where: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(now, dict):
        # What only one of them has was added or dropped by a release.
        for key in [key for key in stored if key in now]:
            yield from _differences(stored[key], now[key], f"{where}.{key}" if where else key)
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        for i, (old, new) in enumerate(zip(stored, now, strict=True)):
            yield from _differences(old, new, f"{where}[{i}]")
    elif stored != now:
        # A threshold that is computed may differ in its last digits on another machine.
        are_floats = isinstance(stored, float) and isinstance(now, float)
        if not (are_floats and math.isclose(stored, now, rel_tol=1e-12)):
            yield f"{where} was {stored!r:.100}, and is now {now!r:.100}"


def _probes(setup: GridSetup) -> dict[str, Any]:
    """Return the simulators' digests at the first seed and at a few points around it."""
    seeds = setup.seed_points[:1]
    lines = probe_lines(setup.grid, seeds)[0, :, ::3].reshape(-1, setup.grid.dim)
    points = np.concatenate([seeds, lines])
    digests = simulator_digests(setup, points)
    return {"x": points.tolist(), "digests": digests} if digests else {}


def simulator_digests(setup: GridSetup, points: Array) -> dict[str, list[list[float]]]:
    """Return three numbers a point for each simulated quantity; docs/journal.md defines them."""
    simulations = setup.simulations.items()
    return {name: _digest(simulation.values(points)).tolist() for name, simulation in simulations}


def _changed_simulator(record: Record, setup: GridSetup) -> tuple[str, str] | None:
    """Return what differs from the journal, such as "simulator of cost", and at which point."""
    header, lattice = record.settings["simulators"], setup.grid.lattice
    probes = [header] if header else []
    for count, outlook in record.outlooks.items():
        if count > header.get("accepted_after", 0) and outlook.details.get("simulators"):
            x = [record.trials[count - 1].x[name] for name in lattice.names]
            probes.append({"x": [x], "digests": outlook.details["simulators"]})
    if not probes:
        return None
    points = np.concatenate([probe["x"] for probe in probes])
    for name, simulation in setup.simulations.items():
        stored = np.concatenate([probe["digests"][name] for probe in probes])
        changed = _changes(simulation, points, stored, setup.problem.noise[name])
        if changed.any():
            part = "simulator" if changed[:, 0].any() else "simulator ensemble"
            row = (changed[:, 0] if part == "simulator" else changed.any(axis=1)).argmax()
            return f"{part} of {name}", lattice.describe(lattice.nearest(points)[row])
    return None


def _changes(simulation: CachedSimulators, points: Array, stored: Array, noise: float) -> Array:
    """Say which of the `n x 3` stored digests the simulators no longer give."""
    values = simulation.values(points)
    finite = np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)
    allowed = _OF_NOISE * noise + _OF_VALUE * np.abs(finite)
    allowed += _OF_DISTANCE * np.abs(finite - finite[0])
    allowed /= np.hypot(1, finite)  # The slope of arcsinh.
    gaps, tame = np.abs(_digest(values) - stored), _tame(values)
    if (gaps > _summed(allowed, tame)).any():
        # An adaptive solver's result depends on which points it integrates together.
        rows = np.argsort(-gaps.sum(axis=1))[:_REPEATED_POINTS]
        alone = np.concatenate([simulation.fresh_values(points[[row]]) for row in rows])
        jitter = np.where(np.isfinite(alone + values[rows]), np.abs(_tame(alone) - tame[rows]), 0)
        allowed += 4 * jitter.max(axis=0)
    return gaps > _summed(allowed, tame)


def _summed(allowed: Array, tame: Array) -> Array:
    """Return how far each digest moves if each simulator's tamed value moves by `allowed`."""
    squares = allowed * (2 * np.abs(tame) + allowed)
    return np.column_stack([allowed[:, 0], allowed[:, 1:].sum(axis=1), squares[:, 1:].sum(axis=1)])


def _digest(values: Array) -> Array:
    tame = _tame(values)
    return np.column_stack([tame[:, 0], tame[:, 1:].sum(axis=1), (tame[:, 1:] ** 2).sum(axis=1)])


def _tame(values: Array) -> Array:
    """`arcsinh` keeps one exploding member from hiding a change in the others."""
    return np.where(np.isfinite(values), np.arcsinh(values), 1000.0)
