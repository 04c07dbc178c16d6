"""A guard's readings and its simulator, in the form that the surrogate takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.models.emulator import Emulator, likeliest_textures
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.warp import Output
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.perturbation import Members, made_late, member_scores
from botorch_safeslope.space.box import Box

# From `n x d` positions to `n x k x m` values of `k` members.
RunMembers = Callable[[Array], Array]

MOST_MEMBERS = 256
_MEMBERS = 32
_FIRST_LOOK = 60
_ROWS_PER_AXIS = 10  # With fewer, a table says too little of its simulator's shape.


@dataclass(frozen=True)
class BoxData:
    """`n x m` readings `Y` of trials at the `n x d` points `X`.

    Attributes:
        outputs: One for each column of `Y`.
        columns: The members' column for each.
    """

    box: Box
    X: Array
    Y: Array
    outputs: Sequence[Output]
    members: RunMembers | None
    columns: Sequence[int]

    def subset(self, columns: Sequence[int]) -> BoxData:
        """Return some of the outputs."""
        outputs = [self.outputs[i] for i in columns]
        own = [self.columns[i] for i in columns]
        return replace(self, Y=self.Y[:, list(columns)], outputs=outputs, columns=own)

    def surrogate(self) -> Surrogate:
        """Return the model, whose outputs are named by their columns."""
        box = self.box
        members = self.members
        names = list(map(str, self.columns))
        positions = box.positions(self.X)
        archive = None
        if members is not None:
            around = box.domain(box.targets).uniform(_FIRST_LOOK, np.random.default_rng(0))
            start = reads_safe(self.outputs, self.Y).argmax()
            first = np.vstack([positions[[start]], around, positions])
            archive = Archive.on_demand(
                lambda at: members(at)[..., list(self.columns)], names, first
            )
        return Surrogate(
            dict(zip(names, self.outputs, strict=True)),
            Data(positions, dict(zip(names, self.Y.T, strict=True))),
            embed=box.embedded,
            notches=box.embedded_steps(positions[:1]),
            dim=int(box.is_free.sum()),
            archive=archive,
        )


def reads_safe(outputs: Sequence[Output], Y: Array) -> Array:
    """Say which rows of `n x m` readings keep all bounds."""
    return np.all([it.margin(y) >= 0 for it, y in zip(outputs, Y.T, strict=True)], axis=0)


def function_members(box: Box, simulator: Any, start: Array, width: int) -> RunMembers:
    """Return the members of a user's function, which must work at the `1 x d` point `start`."""
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of n x d points, got {simulator!r:.80}.")

    def run(positions: Array, delay: float = 0.0) -> Array:
        with torch.no_grad():
            result = made_late(simulator, delay)(box.tensor(box.points(positions, box.targets)))
        values = as_array(result, "What simulator returns", finite=False)
        values = values[:, None] if values.ndim == 1 else values
        if (
            values.shape[-2:] != (len(positions), width)
            or not 2 <= values.ndim <= 3
            or values.size > MOST_MEMBERS * len(positions) * width
        ):
            raise SimulatorError(
                f"simulator must return n x {width} values, or k x n x {width} for up to "
                f"{MOST_MEMBERS} members; for n = {len(positions)} it gave {values.shape}."
            )
        return values.reshape(-1, len(positions), width).swapaxes(0, 1)

    (values,) = run(box.positions(start))
    if not np.isfinite(values).all(axis=1).any():
        raise SimulatorError(f"simulator gives NaN or inf at {start[0].tolist()}, which read safe.")
    if len(values) > 1:
        return run
    members = _members(box, simulator)

    def run_members(positions: Array) -> Array:
        moved = members.positions(box, positions)

        def read(group: Array, delay: float) -> Array:
            values = run(moved[:, group].reshape(-1, box.dim), delay)
            return values.reshape(len(positions), -1, width)

        return members.values(read)

    return run_members


def table_members(box: Box, X: Array, Y: Array) -> RunMembers | None:
    """Return the members that interpolate `n x m` simulations at other fidelities, if enough."""
    if len(np.unique(X, axis=0)) < _ROWS_PER_AXIS * max(box.is_free.sum(), 1):
        return None
    positions = box.positions(X)
    columns = list(box.targets)
    levels = positions[:, columns]
    targets = box.positions(box.points(positions[:1], box.targets))
    nearest = levels[np.abs(levels - targets[:, columns]).sum(axis=1).argmin()]
    points = np.hstack([box.embedded(positions), levels])
    emulator = Emulator(points, Y, likeliest_textures(points, Y))
    members = _members(box, None)

    def run_members(wanted: Array) -> Array:
        at = members.positions(box, wanted).reshape(-1, box.dim)
        values, sds = emulator(np.hstack([box.embedded(at), np.tile(nearest, (len(at), 1))]))
        for column in box.categories:  # Nothing is interpolated between categories.
            values[~np.isin(at[:, column], positions[:, column])] = np.nan
        values = values + sds * np.tile(member_scores(_MEMBERS, 1), (len(wanted), 1))
        return values.reshape(len(wanted), _MEMBERS, -1)

    return run_members


def _members(box: Box, simulator: Any) -> Members:
    """The first score of each is for the error of a table's interpolation."""
    return Members(simulator, _MEMBERS, int(box.is_free.sum()), reserved=1)
