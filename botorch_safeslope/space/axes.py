"""What a study's `Space` and a guard's `Box` share, and all that models and members need."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from botorch_safeslope.checks import Array


class Axes(ABC):
    """`d` inputs. A position runs from 0 to 1 along an ordered axis, or is an option's number.

    Attributes:
        is_free: For each input, whether a search may move it by degrees.
        is_ordered: For each input, whether distances along it count as they are.
        options: For each input, the number of its options if they have no order, and else 0.
    """

    is_free: Array
    is_ordered: Array
    options: Array

    @abstractmethod
    def gaps(self, positions: Array) -> Array:
        """Return `n x d`: the change of position that one step of each input makes."""

    @abstractmethod
    def free_values(self, positions: Array) -> tuple[Array, Array, Array]:
        """Describe the `f` free axes at `n x d` positions, in the user's units.

        Returns:
            The `n x f` values; the `n x f` widths that the axes would have if they were spaced
            everywhere as they are there; and the `2 x f` bounds.
        """

    @abstractmethod
    def free_positions(self, values: Array) -> Array:
        """Return the positions of `... x f` values of the free axes."""

    def embedded(self, positions: Array) -> Array:
        """Return coordinates for distances, in which each option has an axis of its own."""
        parts = [positions[:, self.is_ordered]]
        for axis in np.flatnonzero(self.options):
            parts.append(positions[:, [axis]] == np.arange(self.options[axis]))
        return np.concatenate(parts, axis=1)

    def embedded_steps(self, position: Array) -> Array:
        """Return the length of a step along each of those axes, at a `1 x d` position."""
        steps = np.where(self.is_free, self.gaps(position)[0], 0.0)
        return np.append(steps[self.is_ordered], np.zeros(self.options.sum()))
