"""The safe set seen along two axes, small enough for a plot or a line of the journal."""

from __future__ import annotations

import base64
from collections.abc import Sequence

import numpy as np

from botorch_safeslope.checks import Array

STORED_CELLS = 32


def project(shape: Sequence[int], indices: Array, axes: Sequence[int], most_cells: int) -> Array:
    """Return which cells hold one of the points. Longer axes are cut into `most_cells` cells."""
    counts = [shape[axis] for axis in axes]
    occupied = np.zeros([min(count, most_cells) for count in counts], dtype=bool)
    sizes = zip(axes, occupied.shape, counts, strict=True)
    occupied[tuple(indices[:, axis] * cells // count for axis, cells, count in sizes)] = True
    return occupied


def encode_safe_map(grid_shape: Sequence[int], indices: Array) -> str:
    """Return the projection on the first two axes as Base64 text."""
    occupied = project(grid_shape, indices, range(min(len(grid_shape), 2)), STORED_CELLS)
    return base64.b64encode(np.packbits(occupied).tobytes()).decode()


def decode_safe_map(grid_shape: Sequence[int], text: str) -> Array:
    """Return the array that `encode_safe_map` stored."""
    shape = [min(count, STORED_CELLS) for count in grid_shape[:2]]
    bits = np.unpackbits(np.frombuffer(base64.b64decode(text), dtype=np.uint8))
    return bits[: np.prod(shape)].reshape(shape).astype(bool)
