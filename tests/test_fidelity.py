import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.models.transforms import Standardize
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState, optimize_safe
from botorch_safeslope.errors import TooLargeError, UnsupportedModelError
from botorch_safeslope.fidelity import choose_fidelity
from tests.support import fixed_gp, matern

GRID = Grid.linspace([[0.0], [2.0]], 41)
STATE = SafeState.initial(GRID, [[0.5]], 1.0)
SCALES = [(0.6, 4.0), (0.9, 0.1), (1.2, 0.02)]  # lengthscale and variance of each level
RHO, NOISE = [1.2, 0.8], np.array([1e-6, 1e-3, 1e-4])
X = np.array([[0.1, 0], [0.9, 0], [0.7, 1], [0.5, 2]])
Y = np.array([0.4, -0.3, -0.2, 0.0])


def acquisition(unit=1.0, state=STATE, **options):
    kernels = [matern(length, unit**2 * variance) for length, variance in SCALES]
    model = AR1GP(X, unit * Y, noise=unit**2 * NOISE, kernels=kernels, rho=RHO)
    return SafeSlope(model, state, **options)


def prior(A):
    total = 0
    for j, (length, variance) in enumerate(SCALES):
        r = 5**0.5 * cdist(A[:, :1], A[:, :1]) / length
        weights = [np.prod(RHO[j : int(k)]) * (k >= j) for k in A[:, 1]]
        total += np.outer(weights, weights) * variance * (1 + r + r**2 / 3) * np.exp(-r)
    return total


def entropy_drop(wanted, x, level):
    """Half the log determinant of the plant's covariance, before less after the reading."""

    def entropy(data):
        noise = np.r_[NOISE[data[:, 1].astype(int)], np.zeros(len(wanted))]
        K = prior(np.r_[data, [[w, 2] for w in wanted]]) + np.diag(noise)
        return (np.linalg.slogdet(K)[1] - np.linalg.slogdet(K[: len(data), : len(data)])[1]) / 2

    return entropy(X) - entropy(np.r_[X, [[x, level]]])


@pytest.mark.parametrize("candidates", [None, np.linspace(2, -1, 300)[:, None]])
def test_information_equals_the_drop_in_entropy(candidates):
    acqf = acquisition()
    choice = choose_fidelity(acqf, [1e-6, 1, 1], candidates=candidates)
    assert torch.equal(choice.target, optimize_safe(acqf)[0])
    wanted = choice.target.item() + np.array([0, -0.05, 0.05])
    cheap = wanted if candidates is None else candidates[:, 0]
    gains = [[entropy_drop(wanted, x, level) for x in cheap] for level in (0, 1)]
    top = entropy_drop(wanted, wanted[0], 2)
    assert_allclose(choice.information, [*np.max(gains, axis=1), top], rtol=1e-5)
    assert choice.level == 0
    assert choice.x.tolist() == [[pytest.approx(cheap[np.argmax(gains[0])])]]


@pytest.mark.parametrize("level", range(3))
def test_the_level_changes_where_information_for_the_cost_is_equal(level):
    acqf = acquisition()
    costs = choose_fidelity(acqf, [1, 1, 1]).information.clone()
    costs[level] *= 0.99
    assert choose_fidelity(acqf, costs).level == level


def test_the_plant_is_never_sent_to_a_candidate():
    acqf = acquisition()
    choice = choose_fidelity(acqf, [1, 1, 1e-9], candidates=[[1.9]])
    assert choice.level == 2
    assert torch.equal(choice.x, choice.target)
    assert acqf.state.is_safe(choice.x).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    plain = choose_fidelity(acquisition(), [0.1, 0.5, 1])
    acqf = acquisition(unit, SafeState.initial(GRID, [[0.5]], unit))
    scaled = choose_fidelity(acqf, unit * np.array([0.1, 0.5, 1]))
    assert (scaled.level, scaled.x.item()) == (plain.level, plain.x.item())
    assert_allclose(scaled.information, plain.information, rtol=1e-5)


def test_noise_counts_in_the_units_of_the_data_under_standardize():
    def information(variance, **options):
        kernels = [matern(length, share * variance) for length, share in SCALES]
        model = AR1GP(X, 10 * Y, noise=100 * NOISE, kernels=kernels, rho=RHO, **options)
        acqf = SafeSlope(model, SafeState.initial(GRID, [[0.5]], 0.5))
        return choose_fidelity(acqf, [1, 1, 1]).information

    scaled = information(1.0, outcome_transform=Standardize(1))
    assert_allclose(scaled, information(np.var(10 * Y, ddof=1)), rtol=1e-5)


@pytest.mark.parametrize(("rho", "noise"), [(0.0, 1e-4), (1.0, 0.0)])
def test_an_unrelated_or_fully_known_simulator_is_not_paid_for(rho, noise):
    Xs = [GRID.points, [[0.0]]]
    kernels = [matern(0.6), matern(0.6)]
    model = AR1GP.from_fidelities(Xs, [np.zeros(41), [0]], noise=noise, kernels=kernels, rho=rho)
    choice = choose_fidelity(SafeSlope(model, SafeState.initial(GRID, [[0.0]], 2.0)), [1e-3, 1])
    assert choice.level == 1
    assert choice.information[0] < 1e-4


def test_a_search_simulates_unsafe_points_and_needs_fewer_plant_trials():
    levels = [lambda x: 4 * (x - 1.05) ** 2 - 1.5, lambda x: 4 * (x - 1) ** 2 - 1.4]
    kernels = [matern(2.0, 25.0), matern(2.0, 0.25)]

    def search(price):
        state = SafeState.initial(GRID, [[0.65]], 0.0)
        Xs = [state.seeds[:0], state.seeds]
        for _ in range(60):
            Ys = [f(points) for f, points in zip(levels, Xs, strict=True)]
            model = AR1GP.from_fidelities(Xs, Ys, noise=[1e-8, 1e-4], kernels=kernels)
            acqf = SafeSlope(model, state, hops=None)
            if abs(acqf.recommendation - 1) < 0.06:
                return Xs
            state, choice = acqf.state, choose_fidelity(acqf, [price, 1], candidates=GRID.points)
            assert choice.level == 0 or state.is_safe(choice.x).all()
            Xs[choice.level] = torch.cat([Xs[choice.level], choice.x])
        pytest.fail("The search did not find the optimum.")

    (simulated, tried), (unused, alone) = search(0.01), search(1e6)
    assert len(unused) == 0
    assert len(tried) + 0.01 * len(simulated) < len(alone)
    assert levels[1](tried).max() <= 0 < levels[1](simulated).max()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"costs": [1, 1]}, ValueError, "costs must have shape 3"),
        ({"costs": [0, 1, 1]}, ValueError, "costs must all be positive"),
        ({"costs": [np.nan, 1, 1]}, ValueError, "costs contains NaN"),
        ({"costs": "cheap"}, TypeError, "costs must hold real numbers"),
        ({"candidates": []}, ValueError, "candidates is empty"),
        ({"candidates": [[0, 1]]}, ValueError, "candidates must have shape n x 1"),
        ({"candidates": np.zeros((100_001, 1))}, TooLargeError, "100,000"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        choose_fidelity(acquisition(), **{"costs": [1, 1, 1], **options})


def test_other_acquisitions_and_models_are_refused():
    plain = fixed_gp([[0.5]], [0.0])
    with pytest.raises(TypeError, match="acqf must be a safe acquisition"):
        choose_fidelity(PosteriorMean(plain), [1])
    with pytest.raises(UnsupportedModelError, match="AR1GP"):
        choose_fidelity(SafeSlope(plain, STATE), [1])
    with pytest.raises(ValueError, match="must certify the top level"):
        choose_fidelity(acquisition(fixed_features={1: 1}), [1, 1, 1])
