"""Models and problems that many tests share."""

from functools import partial

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean

from botorch_safeslope import Grid, SafeSlope
from botorch_safeslope.control import LQRObjective

PAPER_GRID = Grid.linspace([[-0.5, -3.5], [4.5, 1.5]], 26)
PAPER_SEEDS = PAPER_GRID.points[[96, 170, 246]]
PAPER_OPTIMUM = -3.84300078
AS_IN_PAPER = {"trust_model": True, "signed": False}
paper_rule = partial(SafeSlope, **AS_IN_PAPER, hops=1)


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def paper_plant(**options):
    A, B = [[0.785, -0.260], [-0.260, 0.315]], [[1.475], [0.607]]
    return LQRObjective(A, B, z0=[0.1, 0.1], horizon=20, **options)


def paper_design():
    A, B = [[0.700, -0.306], [-0.306, 0.342]], [[1.543], [0.524]]
    return LQRObjective(A, B, z0=[0.1, 0.1], horizon=20)


def matern(lengthscale=1.0, variance=4.0):
    kernel = ScaleKernel(MaternKernel(nu=2.5)).double()
    kernel.base_kernel.lengthscale = tensor(lengthscale)
    kernel.outputscale = tensor(variance)
    return kernel


def fixed_gp(X, Y, lengthscale=1.0, variance=4.0, noise=1e-4, **options):
    options = {"outcome_transform": None, "mean_module": ZeroMean(), **options}
    X, Y = tensor(X), tensor(Y).reshape(-1, 1)
    kernel = matern(lengthscale, variance)
    return SingleTaskGP(X, Y, torch.full_like(Y, noise), covar_module=kernel, **options)


class Opaque(Model):
    """Shows a model's posterior and nothing else. `blocks` lists what it was asked for."""

    num_outputs = 1

    def __init__(self, model):
        super().__init__()
        self.inner = model
        self.blocks = []

    def posterior(self, X, **options):
        self.blocks.append(X)
        return self.inner.posterior(X, **options)


def as_set(points):
    return {tuple(point) for point in tensor(points).round(decimals=9).tolist()}
