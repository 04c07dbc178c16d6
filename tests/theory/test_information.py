import itertools
import math

import numpy as np
import pytest
import torch
from botorch.models.transforms import Standardize
from scipy.stats import multivariate_normal

from botorch_safeslope import AR1GP, Grid, TooLargeError, UnsupportedModelError, theory
from tests.support import PAPER_GRID, fixed_gp, matern

TINY = Grid([[0.0, 0.4, 1.5], [0.0, 1.0]])
LINE = Grid([np.linspace(0, 3, 4)])
GREEDY_FACTOR = 1 / (2 * (1 - 1 / math.e))


def ar1(kernels, rho=1.0, dim=2, **options):
    Xs, Ys = [[[0.0] * dim]] * len(kernels), [[float(i)] for i in range(len(kernels))]
    return AR1GP.from_fidelities(Xs, Ys, noise=1e-4, kernels=kernels, rho=rho, **options)


def dense(kernel, X):
    return kernel(X).to_dense().detach().numpy()


def test_beta_follows_the_formula_and_spends_exactly_delta():
    assert theory.beta_f(3, PAPER_GRID) == pytest.approx(2 * math.log(676 * 1.5 * math.pi**2 / 0.1))
    values = [theory.beta_f(t, TINY, delta_f=0.2) for t in range(1, 2001)]
    slopes = [theory.beta_m(t, TINY, delta_m=0.05) for t in range(1, 2001)]
    assert 6 * np.exp(-np.array(values) / 2).sum() == pytest.approx(0.2, rel=1e-3)
    assert 12 * np.exp(-np.array(slopes) / 2).sum() == pytest.approx(0.05, rel=1e-3)


def test_information_gain_is_a_difference_of_entropies():
    X, noise = TINY.points[[0, 0, 3, 4]], 0.05 * np.eye(4)
    readings = multivariate_normal(cov=dense(matern(), X) + noise)
    expected = readings.entropy() - multivariate_normal(cov=noise).entropy()
    assert theory.information_gain(matern(), X, noise=0.05) == pytest.approx(expected)


@pytest.mark.parametrize("noise", [1e-4, 0.3, 30.0])
@pytest.mark.parametrize("lengthscale", [0.2, 5.0])
@pytest.mark.parametrize("levels", [1, 2])
def test_the_bound_is_above_brute_force(noise, lengthscale, levels):
    kernel = matern(lengthscale, 0.7)
    prior = kernel if levels == 1 else ar1([matern(), kernel], rho=1.5)
    K = dense(kernel, TINY.points)
    eigenvalues = np.linalg.eigvalsh(K)
    for steps in (1, 2, 4, 7):
        designs = np.array(list(itertools.combinations_with_replacement(range(6), steps)))
        blocks = K[designs[:, :, None], designs[:, None, :]]
        best_gain = np.linalg.slogdet(np.eye(steps) + blocks / noise)[1].max() / 2
        counts = (designs[..., None] == np.arange(6)).sum(axis=1)
        best_allocation = np.log1p(counts * eigenvalues / noise).sum(axis=1).max()

        bound = theory.information_gain_bound(prior, TINY, steps, noise=noise)
        assert bound == pytest.approx(GREEDY_FACTOR * best_allocation)
        assert bound > best_gain
    assert theory.information_gain_bound(prior, TINY, 0, noise=noise) == 0


def test_very_many_readings_are_spread_evenly():
    logdet = np.linalg.slogdet(dense(matern(), TINY.points) * 1e30 / 6 / 0.01)[1]
    bound = theory.information_gain_bound(matern(), TINY, 10**30, noise=0.01)
    assert bound == pytest.approx(GREEDY_FACTOR * logdet)


@pytest.mark.parametrize("rho", [[1.7], [0.6, -2.0]], ids=["two levels", "three levels"])
def test_given_the_levels_below_only_the_top_error_is_left(rho):
    kernels = [matern(1.0, 4.0), matern(0.5, 0.3), matern(2.0, 0.1)][: len(rho) + 1]
    model, top = ar1(kernels, rho), len(rho)
    inputs = [torch.nn.functional.pad(TINY.points, (0, 1), value=k) for k in range(top + 1)]
    joint = dense(model.covar_module, torch.cat(inputs))
    known, plant = slice(0, 6 * top), slice(6 * top, None)
    explained = joint[plant, known] @ np.linalg.solve(joint[known, known], joint[known, plant])

    result = theory.conditional_covariance(model, TINY.points)
    np.testing.assert_allclose(result, joint[plant, plant] - explained, atol=1e-10)
    np.testing.assert_allclose(result, dense(kernels[-1], TINY.points))


@pytest.mark.parametrize(("rho", "variance"), [(None, 0.5), (2.0, 2.0**2 * 0.25 + 0.5)])
def test_t_star_is_the_first_step_that_meets_the_theorem(rho, variance):
    kernel, noise, epsilon = matern(1.0, 0.5), 0.1, 6.0
    prior = kernel if rho is None else ar1([matern(1.0, 0.25), kernel], rho, dim=1)
    needed = 8 * variance / math.log(1 + variance / noise) * (3 + 1) / epsilon**2
    eigenvalues, counts = np.linalg.eigvalsh(dense(kernel, LINE.points)), np.zeros(4)
    for t in itertools.count(1):
        counts[(eigenvalues / (noise + counts * eigenvalues)).argmax()] += 1
        gamma = GREEDY_FACTOR * np.log1p(counts * eigenvalues / noise).sum()
        if t / (gamma * 2 * math.log(4 * t**2 * math.pi**2 / 6 / 0.2)) >= needed:
            break
    assert t > 50
    options = {"noise": noise, "epsilon": epsilon, "reachable": 3, "delta_f": 0.2}
    assert theory.convergence_time(prior, LINE, **options) == t


def test_a_better_simulator_lowers_t_star():
    options = {"noise": 1e-4, "epsilon": 0.1}
    # The plant's variance stays 4, so only the simulator's share of it changes.
    times = [
        theory.convergence_time(ar1([matern(1, 4 - error), matern(1, error)]), TINY, **options)
        for error in (2.0, 0.1, 1e-3, 1e-6)
    ]
    assert np.diff([theory.convergence_time(matern(), TINY, **options), *times]).max() < 0


def test_a_float32_kernel_is_read_in_float64_and_left_alone():
    kernel = matern().float()
    assert theory.conditional_covariance(kernel, TINY.points).dtype == torch.float64
    assert kernel.outputscale.dtype == torch.float32


@pytest.mark.parametrize(
    "option",
    [{"noise": 0}, {"epsilon": -1}, {"epsilon": 1e-200}, {"reachable": 7}, {"delta_f": 1}],
    ids=str,
)
def test_t_star_names_a_bad_number(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        theory.convergence_time(matern(), TINY, **{"noise": 0.1, "epsilon": 0.1, **option})


def test_unusable_priors_and_grids_are_refused():
    with pytest.raises(UnsupportedModelError, match="covar_module"):
        theory.information_gain(fixed_gp([[0.0]], [0.0]), LINE.points, noise=1)
    with pytest.raises(UnsupportedModelError, match="transforms"):
        theory.conditional_covariance(ar1([None, None], outcome_transform=Standardize(1)), [[0, 0]])
    with pytest.raises(ValueError, match="2 inputs"):
        theory.information_gain_bound(ar1([None, None]), LINE, 1, noise=1)
    with pytest.raises(TooLargeError, match="coarser"):
        theory.information_gain_bound(matern(), Grid.linspace([[0] * 9, [1] * 9], 21), 1, noise=1)
    with pytest.raises(TypeError, match="grid"):
        theory.beta_m(1, 676)
