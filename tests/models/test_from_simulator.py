import copy
import gc
import pickle
import warnings
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.interpolate import RegularGridInterpolator

from benchmarks.rigs.lqr import make_task
from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafetyWarning,
    SafeUCB,
    SimulatorError,
    SimulatorPrior,
    fit_ar1,
)
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.perturbation import perturb
from tests.support import tensor

MOTOR = make_task("dc-motor", 10_000)
X = MOTOR.grid.nearest([[1, 1], [3, 2], [7, 4]])
QUERY = tensor([[5.0, 3.0], [9.0, 5.0], [10.3, 2.2]])


def build(simulator=MOTOR.design, X=X, Y=None, **options):
    options = {"grid": MOTOR.grid, "threshold": MOTOR.threshold, "noise_sd": 0.01, **options}
    return AR1GP.from_simulator(simulator, X, MOTOR.plant(X) if Y is None else Y, **options)


def at(level, points):
    return torch.cat([points, torch.full_like(points[:, :1], level)], dim=1)


def moments(model, points=QUERY, level=1):
    posterior = model.posterior(at(level, points))
    return posterior.mean[:, 0], posterior.distribution.covariance_matrix


def loop(task, simulator, rule, trials, sign=1, **options):
    X, state = (
        task.seeds,
        SafeState.initial(task.grid, task.seeds, sign * task.threshold, maximize=sign < 0),
    )
    options |= {"grid": task.grid, "threshold": state.threshold, "maximize": sign < 0}
    for _ in range(trials):
        acqf = rule(build(simulator, X, sign * task.plant(X), **options), state)
        X, state = torch.cat([X, optimize_acqf_discrete(acqf, 1, acqf.choices)[0]]), acqf.state
    return X, float(task.plant(acqf.recommendation)) - task.best


@pytest.mark.parametrize("name", ["dc-motor", "paper", "poor-model", "aircraft-pitch"])
@pytest.mark.filterwarnings("error")
def test_the_loop_is_clean_and_solved_with_nothing_set(name):
    task = make_task(name, 10_000)
    X, gap = loop(task, SimulatorPrior(task.design), SafeSlopeLCB, 20, error=task.error)
    assert task.plant(X).max() <= task.threshold
    assert gap < 0.05


def test_a_function_its_prior_and_its_mirror_image_give_the_same_trials():
    expected = loop(MOTOR, MOTOR.design, SafeSlope, 6)[0]
    assert len(expected.unique(dim=0)) == 7
    assert loop(MOTOR, SimulatorPrior(MOTOR.design), SafeSlope, 6)[0].equal(expected)
    # A plain function has no late members, so its trials differ from the objective's.
    expected = loop(MOTOR, lambda X: MOTOR.design(X), SafeSlope, 6)[0]
    assert loop(MOTOR, lambda X: -MOTOR.design(X), SafeSlope, 6, sign=-1)[0].equal(expected)


@pytest.mark.parametrize("step", [1, 2])
def test_a_table_tunes_the_motor(step):
    rows = Grid([axis[::step] for axis in MOTOR.grid.axes]).points
    table = rows, MOTOR.design(rows)
    X, gap = loop(MOTOR, table, SafeSlopeLCB, 15)
    assert MOTOR.plant(X).max() <= MOTOR.threshold
    assert gap < 0.05


def test_level_0_is_the_simulator_and_level_1_follows_the_dense_formula():
    model = build()
    assert isinstance(model, AR1GP)
    assert (model.num_levels, model.rho.item()) == (2, 1.0)
    everywhere = MOTOR.grid.points[::50]
    mean, covariance = moments(model, everywhere, level=0)
    torch.testing.assert_close(mean, MOTOR.design(everywhere)[:, 0])
    assert covariance.abs().max() < 1e-12

    prior = model.forward(at(1, torch.cat([X, QUERY])))
    m, K = prior.mean, prior.covariance_matrix
    gain = torch.linalg.solve(K[:3, :3] + 1e-4 * torch.eye(3), K[:3, 3:]).T
    expected = m[3:] + gain @ (MOTOR.plant(X)[:, 0] - m[:3]), K[3:, 3:] - gain @ K[:3, 3:]
    torch.testing.assert_close(moments(model), expected)


def test_conditioning_fantasies_copies_and_fits_work():
    model, new = build(), at(1, QUERY[:1])
    mean, covariance = moments(model)
    gain = covariance[:, 0] / (covariance[0, 0] + 1e-4)
    conditioned = model.condition_on_observations(new, tensor([[0.7]]))
    torch.testing.assert_close(moments(conditioned)[0], mean + gain * (0.7 - mean[0]))
    fantasies = model.fantasize(new, SobolQMCNormalSampler(torch.Size([4])))
    expected = (covariance.diagonal() - gain * covariance[:, 0]).expand(4, -1)
    torch.testing.assert_close(moments(fantasies)[1].diagonal(dim1=1, dim2=2), expected)
    assert qLogNoisyExpectedImprovement(model, at(1, X))(at(1, QUERY)[None]).isfinite()

    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    for same in fit_ar1(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        torch.testing.assert_close(moments(same), (mean, covariance))


@pytest.mark.parametrize("rule", [SafeSlope, SafeUCB])
@pytest.mark.parametrize("level", [None, 0, 1])
def test_an_acquisition_sees_the_posterior_that_botorch_gives(rule, level):
    model, state = build(), SafeState.initial(MOTOR.grid, X, MOTOR.threshold)
    if level is not None:
        model = model.condition_on_observations(at(level, QUERY[:1]), MOTOR.design(QUERY[:1]))
    quick, plain = rule(model, state), rule(model, state, fixed_features={2: 1})
    assert len(quick.choices) > 3
    assert quick.choices.equal(plain.choices)
    torch.testing.assert_close(quick(quick.choices[:, None]), plain(plain.choices[:, None]))


def test_the_simulator_runs_once_at_a_point_and_a_prior_keeps_its_results():
    points = []

    def simulator(X):
        points.extend(map(tuple, X.tolist()))
        return MOTOR.design(X)

    state, prior = SafeState.initial(MOTOR.grid, X, MOTOR.threshold), SimulatorPrior(simulator)
    for _ in range(2):
        model = build(prior)
        model.posterior(at(1, SafeSlope(model, state).state.safe_points))
        assert len(points) == len(set(points)) == prior.calls < 2 * MOTOR.grid.size


@pytest.mark.parametrize("beyond", [{}, {"bounds_error": False}])
def test_a_simulator_that_ends_with_the_grid_will_do(beyond):
    values = MOTOR.design(MOTOR.grid.points).reshape(MOTOR.grid.shape).numpy()
    lookup = RegularGridInterpolator([a.numpy() for a in MOTOR.grid.axes], values, **beyond)
    X, gap = loop(MOTOR, SimulatorPrior(lambda X: lookup(X.numpy())), SafeSlopeLCB, 15)
    assert MOTOR.plant(X).max() <= MOTOR.threshold
    assert gap < 0.05


def test_a_larger_error_is_a_wider_prior_and_an_ensemble_replaces_it():
    narrow, usual = (moments(build(error=error))[1].diagonal() for error in (0.05, 0.25))
    assert (narrow < usual).all()
    given = moments(build(ensemble=MOTOR.ensemble, error=0.05))
    torch.testing.assert_close(given, moments(build(SimulatorPrior(MOTOR.design, MOTOR.ensemble))))


def test_members_scale_a_gain_and_only_shift_an_offset():
    bounds, scores = (
        np.array([[0.0, 1000], [10, 1002]]),
        np.array([[1.0, 1, 1, 0, 0], [0, 0, 0, 1, 1]]),
    )
    moved = perturb(np.array([[4.0, 1001]]), np.array([[10.0, 2]]), bounds, scores, 0.25)
    np.testing.assert_allclose(moved[0], [[4 * np.exp(0.25 * 1.7), 1001], [4.3, 1001.16]])


@pytest.mark.parametrize(("steps", "tolerance"), [(9, 1e-9), (2001, 0.02)])
def test_members_of_a_plane_are_planes_on_small_and_large_grids(steps, tolerance):
    grid = Grid.linspace([[-1, -1, -1], [2, 2, 2]], steps)
    simulation = CachedSimulators(lambda X: X @ tensor([1, 2, -3]), None)
    points = grid.nearest(np.random.default_rng(0).uniform(-1, 2, (20, 3))).numpy()
    values = simulation.with_members(grid, 0.1).values(points)
    design = np.column_stack([points, np.ones(20)])
    slopes = np.linalg.lstsq(design, values, rcond=None)[0]
    np.testing.assert_allclose(design @ slopes, values, atol=tolerance)
    spread = np.log(slopes[:3, 1:] / [[1], [2], [-3]]).std(axis=1)
    np.testing.assert_allclose(spread, 0.1 * np.hypot(1, 0.7), rtol=0.1)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"simulator": lambda X: X}, SimulatorError, "must have shape"),
        ({"simulator": lambda X: -MOTOR.design(X)}, ValueError, "wrong sign"),
        ({"simulator": lambda X: X[:, 0] * np.nan}, SimulatorError, r"seed \(k1=1, k2=1\)"),
        ({"simulator": 3}, TypeError, "simulator must be callable"),
        ({"simulator": (X[:1], [1])}, ValueError, "n >= 2"),
        ({"X": X[:0], "Y": []}, ValueError, "train_X is empty"),
        ({"Y": [1.0, np.nan, 2.0]}, ValueError, "train_Y has nan.*Leave out"),
        ({"Y": [1.0, -np.inf, 2.0]}, ValueError, "train_Y has -inf"),
        ({"noise_sd": -1}, ValueError, "noise_sd"),
        ({"grid": MOTOR.grid.bounds}, TypeError, "grid must be a Grid"),
        ({"simulator": (X, [1, 2])}, ValueError, "Y_low must have shape"),
        ({"simulator": (X, [1, 2, 3]), "ensemble": MOTOR.ensemble}, ValueError, "ensemble needs"),
        ({"threshold": 0.0}, ValueError, "above the threshold"),
        ({"maximize": True}, ValueError, "check threshold and maximize"),
        ({"Y": [1.0, 2.0]}, ValueError, "train_Y must have shape"),
        ({"error": 25}, ValueError, "write 25 % as 0.25"),
    ],
)
def test_bad_input_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        build(**options)


@pytest.mark.parametrize("offset", [-100, -2, 3])
def test_a_simulator_with_an_offset_is_not_taken_for_a_mirror_image(offset):
    with warnings.catch_warnings(action="error", category=SafetyWarning):
        model = build(lambda X: MOTOR.plant(X) + offset * 2)
    torch.testing.assert_close(moments(model)[0], MOTOR.plant(QUERY)[:, 0], atol=0.1, rtol=0)


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB])
@pytest.mark.parametrize("ensemble", [None, MOTOR.design.perturbed(0.05, relative=True, size=8)])
def test_the_simulations_of_replaced_models_are_freed(rule, ensemble):
    def step():
        prior = SimulatorPrior(MOTOR.design, ensemble)
        model = build(prior)
        acqf = rule(model, SafeState.initial(MOTOR.grid, X, MOTOR.threshold))
        optimize_acqf_discrete(acqf, 1, acqf.choices)
        model.posterior(QUERY)
        return weakref.ref(prior.simulation), weakref.ref(model.mean_module.prior.simulation)

    step()  # An import on first use may hold on to its caller's frame.
    gc.disable()  # As in a large process, where a full collection is rare.
    try:
        assert [simulation() for simulation in step()] == [None, None]
    finally:
        gc.enable()


@pytest.mark.parametrize("outside", [np.inf, 1e6, "raises in one corner"])
def test_a_simulator_that_fails_beyond_the_grid_does_not_hold_the_search_back(outside):
    def simulator(X):
        is_outside = (X.clamp(*MOTOR.grid.bounds) != X).any(dim=1, keepdim=True)
        if not isinstance(outside, str):
            return MOTOR.design(X).masked_fill(is_outside, outside)
        assert not ((X[:, 0] < -5) & (X[:, 1] < 3)).any()
        return MOTOR.design(X)

    task = replace(MOTOR, seeds=MOTOR.grid.nearest([[43, 1], [-3, 2]]))
    X, gap = loop(task, SimulatorPrior(simulator), SafeSlopeLCB, 15)
    assert MOTOR.plant(X).max() <= MOTOR.threshold
    assert gap < 0.05


@pytest.mark.parametrize("bound", [{"threshold": 100.0}, {"threshold": 0.0, "maximize": True}])
def test_a_bound_that_the_model_was_not_built_for_is_refused(bound):
    with pytest.raises(ValueError, match="same threshold"):
        SafeSlope(build(threshold=None), SafeState.initial(MOTOR.grid, X, **bound))
