"""A DC motor under state feedback. Its states are the speed and the current."""

from __future__ import annotations

import math
from typing import Any

from botorch_safeslope.space.grid import Grid

# In continuous time.
A = [[-10, 1], [-0.02, -2]]
B = [0, 2]
DT = 0.05
COST: dict[str, Any] = {"Q": [100, 1], "R": 0.01, "z0": [[0.1, 0], [0, 1]], "horizon": 60}
GRID = Grid.linspace([[-5, 0], [45, 25]], 26, names=["k1", "k2"])
SEED = [1, 1]
# Twice the seed's cost is unsafe, and costs are logs.
MOST_RISE = math.log(2)
