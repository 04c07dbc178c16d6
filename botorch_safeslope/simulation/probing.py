"""A first look at the simulators, along each axis through the seeds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid

_PROBED_SEEDS = 3
_PROBES_PER_AXIS = 11


@dataclass(frozen=True)
class AxisProbe:
    """What the simulators show along each axis through the first seeds.

    Attributes:
        nominal: The simulator's finite values there, not oriented.
        blind: For each axis, whether no simulator changes along it.
        members_differ: Whether at least two members differ there.
    """

    nominal: Array
    blind: Array
    members_differ: bool


def probe_axes(simulation: CachedSimulators, grid: Grid, seeds: Array) -> AxisProbe:
    """Probe the simulators, and refuse those that are unstable at a seed."""
    simulation.names = grid.names
    at_seeds = np.isfinite(simulation.values(seeds))
    members_fail = ~at_seeds[:, 1:].any(axis=1) & (at_seeds.shape[1] > 1)
    for name, fails in (("simulator", ~at_seeds[:, 0]), ("The whole ensemble", members_fail)):
        if fails.any():
            seed = grid.lattice.describe(grid.lattice.nearest(seeds[fails])[0])
            raise SimulatorError(
                f"{name} gives NaN or inf at the seed {seed}, which is known to be safe. "
                "Correct the simulator, or choose another seed."
            )
    lines = probe_lines(grid, seeds)
    values = simulation.values(lines.reshape(-1, grid.dim)).reshape(*lines.shape[:-1], -1)
    changes = ~np.isclose(values, values[:, :, :1], rtol=1e-12, atol=0, equal_nan=True)
    members = values[..., 1:]
    differ = ~np.isclose(members, members[..., :1], rtol=1e-12, atol=0, equal_nan=True)
    nominal = np.append(values[..., 0], simulation.values(seeds)[:, 0])
    blind = ~changes.any(axis=(0, 2, 3)) & (np.array(grid.shape) > 1)
    return AxisProbe(nominal[np.isfinite(nominal)], blind, bool(differ.any()))


def probe_lines(grid: Grid, seeds: Array) -> Array:
    """Return `seeds x d x probes x d` grid points: each axis from end to end."""
    starts = grid.lattice.nearest(seeds[:_PROBED_SEEDS])
    indices = np.tile(starts[:, None, None], (1, grid.dim, _PROBES_PER_AXIS, 1))
    for axis, count in enumerate(grid.shape):
        indices[:, axis, :, axis] = np.linspace(0, count - 1, _PROBES_PER_AXIS).round()
    return grid.lattice.coordinates(indices.reshape(-1, grid.dim)).reshape(indices.shape)
