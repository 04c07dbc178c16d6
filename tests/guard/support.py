"""A bowl on a box that is not the unit square, and acquisitions with known optima."""

import torch
from botorch.acquisition import AcquisitionFunction

from botorch_safeslope import SafeGuard

BOUNDS = torch.tensor([[-1.0, 10.0], [3.0, 30.0]], dtype=torch.float64)


def point(*positions):
    """Return `n x 2` points from positions in the unit square."""
    return BOUNDS[0] + torch.tensor(positions, dtype=torch.float64) * (BOUNDS[1] - BOUNDS[0])


def position(X):
    return (X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])


def bowl(X):
    """Safe, at or above 0, within 0.35 of the centre."""
    return 1 - ((position(X) - 0.5) ** 2).sum(dim=-1, keepdim=True) / 0.35**2


def readings(count=15):
    unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(count, dtype=torch.float64)
    X = point(*(0.35 + 0.3 * unit).tolist())
    return X, bowl(X)


def bowl_guard(**options):
    return SafeGuard(*readings(), BOUNDS, lower=0.0, **options)


def lattice(count):
    axis = torch.linspace(0, 1, count, dtype=torch.float64)
    return point(*torch.cartesian_prod(axis, axis).tolist())


class Towards(AcquisitionFunction):
    """Prefers batches near one position."""

    def __init__(self, *target, device=None):
        super().__init__(None)
        self.target = torch.tensor(target, dtype=torch.float64, device=device)

    def forward(self, X):
        return -((position(X) - self.target) ** 2).sum(dim=(-2, -1))
