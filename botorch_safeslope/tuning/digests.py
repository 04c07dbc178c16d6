"""What a journal records of the simulators, and the check that they have not changed."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.simulator_process import probe_lines
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.study.record import Record
from botorch_safeslope.tuning.setup import GridSetup

# A change is no change below these shares of the noise, of the value, and of its distance from
# the value at the first seed.
_OF_NOISE, _OF_VALUE, _OF_DISTANCE = 0.05, 1e-4, 1e-3
_REPEATED_POINTS = 8


def describe_simulators(setup: GridSetup) -> dict[str, Any]:
    """Return the simulators' digests at the first seed and at a few points around it."""
    seeds = setup.grid.lattice.coordinates(setup.seeds[:1])
    lines = probe_lines(setup.grid, seeds)[0, :, ::3].reshape(-1, setup.grid.dim)
    points = np.concatenate([seeds, lines])
    digests = simulator_digests(setup, points)
    return {"x": points.tolist(), "digests": digests} if digests else {}


def simulator_digests(setup: GridSetup, points: Array) -> dict[str, list[list[float]]]:
    """Return three numbers a point for each simulated quantity; docs/journal.md defines them."""
    simulations = setup.simulations.items()
    return {name: _digest(simulation.values(points)).tolist() for name, simulation in simulations}


def changed_simulator(record: Record, setup: GridSetup) -> tuple[str, str] | None:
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
