import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import LQRObjective
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.grid import Grid
from tests.control.oracles import PLANT, Z0, exact_logs, random_problem, stepped


def paper(**options):
    return LQRObjective(*PLANT, **{"z0": Z0, "horizon": 20, **options})


def test_reference_values_of_the_papers_plant():
    plant, points = paper(), Grid.linspace([[-0.5, -3.5], [4.5, 1.5]], 26).points
    costs = plant(points)
    assert (costs.shape, costs.dtype) == ((676, 1), torch.float64)
    assert_allclose(plant([[0, 0], [1.1, -1.1]])[:, 0], [-3.45520876, -3.47125191], atol=1e-8)
    assert_allclose(points[costs.argmin()], [0.3, -0.1])
    assert_allclose(costs.min(), -3.84300078, atol=1e-8)
    assert_allclose(costs.max(), 73.0567, atol=1e-4)
    safe = costs[:, 0] <= 0
    assert (safe.sum(), (safe & ~plant.is_stable(points)).sum()) == (127, 18)
    assert_allclose(plant.optimal_gain(), [0.37799925, -0.1132526], atol=1e-8)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (3, 2, 2), (2, 3, 5), (13, 2, 1)])
def test_agrees_with_a_plain_rollout(shape):
    generator = np.random.default_rng(0)
    A, B, options = random_problem(generator, *shape)
    gains = generator.normal(size=(4, B.size)) * 0.5
    for horizon in (*range(1, 10), 20, 31, 33, 80):
        plant = LQRObjective(A, B, horizon=horizon, log=False, **options)
        expected = np.array([stepped(A, B, row, horizon=horizon, **options) for row in gains])
        found = torch.cat([f(gains) for f in (plant, plant.peak_input, plant.terminal_decay)], 1)
        assert_allclose(found, expected, rtol=1e-9)
        floored = np.log(np.maximum(expected[:, 2:], 1e-3))
        assert_allclose(plant.log_terminal_decay(gains), floored, atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (4, 2, 3)])
def test_infinite_horizon_agrees_with_the_lyapunov_equation(shape):
    generator = np.random.default_rng(1)
    A, B, options = random_problem(generator, *shape)
    plant = LQRObjective(A, B, horizon=None, log=False, **options)
    gains = generator.normal(size=(60, B.size)) * np.geomspace(0.05, 5, 60)[:, None]
    stable = plant.is_stable(gains)
    assert 0 < stable.sum() < 60
    for row, cost, is_stable in zip(gains, plant(gains)[:, 0], stable, strict=True):
        K, expected = row.reshape(B.shape[::-1]), np.inf
        F = A - B @ K
        assert is_stable == (np.abs(scipy.linalg.eigvals(F)).max() < 1)
        if is_stable:
            P = scipy.linalg.solve_discrete_lyapunov(F.T, options["Q"] + K.T @ options["R"] @ K)
            expected = np.mean([z @ P @ z for z in options["z0"]])
        assert_allclose(cost, expected, rtol=1e-9)


def test_the_edge_of_stability():
    integrator = LQRObjective(1.0, 1.0, z0=1.0, R=0, log=False)
    costs = integrator([[1e-6], [0], [-1e-6]])[:, 0]
    assert_allclose(costs, [1 / (2e-6 - 1e-12), np.inf, np.inf], rtol=1e-8)
    for angle in np.linspace(0.1, 3, 20):
        rotation = scipy.linalg.expm(np.array([[0, angle], [-angle, 0]]))
        oscillator = LQRObjective(rotation, [0, 1], z0=[1, 0])
        assert not oscillator.is_stable([0, 0])
        assert oscillator([0, 0]) == np.inf


@pytest.mark.parametrize("horizon", [20, 47, 1000])
def test_violently_unstable_gains_give_the_exact_finite_log(horizon):
    gains = [[0.3, -0.1], [4.5, 1.5], [1e9, -3e8], [-1e90, 1.0]]
    expected = np.array([exact_logs(*PLANT, row, Z0, horizon) for row in gains])
    plant, cap = paper(horizon=horizon), np.log(1e300)
    assert_allclose(plant(gains)[:, 0], expected[:, 0], rtol=1e-11)
    assert_allclose(plant.peak_input(gains).log()[:, 0], np.minimum(expected[:, 1], cap))
    assert_allclose(plant.log_terminal_decay(gains)[1:, 0], expected[1:, 2], rtol=1e-11)
    plain = paper(horizon=horizon, log=False)(gains)
    assert_allclose(plain.log()[:, 0], np.minimum(expected[:, 0], cap))


@pytest.mark.parametrize("horizon", [20, 2001])
@pytest.mark.parametrize(
    ("A", "z0"), [([[0.5, 0], [0, 1e8]], [1, 0]), ([[3.5, -3], [-3, 3.5]], [1, 1])]
)
def test_an_unstable_mode_that_is_not_excited_adds_nothing(A, z0, horizon):
    cost = LQRObjective(A, [1, 0], z0=z0, horizon=horizon, log=False)([0, 0])
    assert_allclose(cost, np.dot(z0, z0) / 0.75, rtol=1e-9)


def test_takes_a_python_control_system_and_agrees_with_dlqr():
    A, B, options = random_problem(np.random.default_rng(2), 3, 2)
    plant = LQRObjective(control.ss(A, B, np.eye(3), 0, dt=0.1), log=False, **options)
    K, P, _ = control.dlqr(A, B, options["Q"], options["R"])
    assert_allclose(plant.optimal_gain(), K.ravel())
    assert_allclose(plant(K.ravel()), options["z0"] @ P @ options["z0"].T)
    assert_allclose(plant.A, A)
    assert_allclose(plant.B, B)


def test_gains_may_be_matrices_as_dlqr_returns_them():
    A, B, options = random_problem(np.random.default_rng(2), 3, 2)
    plant = LQRObjective(A, B, horizon=9, **options)
    K = control.dlqr(A, B, options["Q"], options["R"])[0]
    for method in (plant, plant.is_stable, plant.peak_input, plant.perturbed(0.1)):
        assert torch.equal(method(K), method(K.ravel()))
        assert torch.equal(method([K, 2 * K]), method([K.ravel(), 2 * K.ravel()]))
    with pytest.raises(ValueError, match="gains must have shape n x 6"):
        plant(K.T)


def test_noise_is_seeded_and_has_the_stated_size():
    gains = np.zeros((4000, 2))
    plant = paper(noise_sd=0.01, seed=3)
    first = plant(gains)
    assert torch.equal(first, paper(noise_sd=0.01, seed=3)(gains))
    assert not torch.equal(first, plant(gains))
    assert_allclose((first - paper()(gains)).square().mean().sqrt(), 0.01, rtol=0.05)
    assert torch.equal(plant.peak_input([1, 0]), paper().peak_input([1, 0]))
    with torch.random.fork_rng():
        repeats = [(torch.manual_seed(0), paper(noise_sd=0.01)(gains))[1] for _ in range(2)]
    assert torch.equal(*repeats)


def test_short_forms_of_the_arguments():
    full = paper(Q=np.diag([2.0, 3.0]), R=[[4.0]])([[0.25, 0.5]])
    A, B = torch.tensor(PLANT[0]), PLANT[1][:, 0].tolist()
    short = LQRObjective(A, B, z0=[[0.1], [0.1]], horizon=20, Q=[2, 3], R=4)
    short.A.zero_()
    assert torch.equal(short(torch.tensor([0.25, 0.5], requires_grad=True)), full)
    assert short([]).shape == (0, 1)
    assert short.is_stable([]).shape == (0,)


def test_a_linear_disturbance_changes_the_plant_and_nothing_else():
    A_d, options = np.array([[0, 0.1], [0, -0.2]]), {"z0": Z0, "horizon": 9, "R": 3}
    plant = LQRObjective(*PLANT, **options).disturbed(A_d, [0.1, 0], noise_sd=0.1, seed=1)
    B = PLANT[1] + [[0.1], [0]]
    expected = LQRObjective(PLANT[0] + A_d, B, noise_sd=0.1, seed=1, **options)
    assert torch.equal(plant([0.3, 0.1]), expected([0.3, 0.1]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: LQRObjective([[1, 2]], [1], z0=1), ValueError, "A must be a square"),
        (lambda: LQRObjective(PLANT[0], [[1, 2]], z0=Z0), ValueError, "B must have shape 2 x"),
        (lambda: LQRObjective(PLANT[0], z0=Z0), TypeError, "B is missing"),
        (lambda: LQRObjective(np.nan, 1, z0=1), ValueError, "A contains NaN"),
        (lambda: LQRObjective(control.ss(1, 1, 1, 0), z0=1), ValueError, "discrete-time"),
        (lambda: LQRObjective(control.tf(1, [1, 2], 1), z0=1), TypeError, "state-space"),
        (lambda: LQRObjective(control.ss(1, 1, 1, 0, 1), 1, z0=1), TypeError, "B must be left"),
        (lambda: LQRObjective(np.eye(501), np.ones(501), z0=1), TooLargeError, "500 states"),
        (lambda: LQRObjective(2, 0, z0=1).optimal_gain(), ValueError, "stabilisable"),
        (lambda: paper(z0=[1, 2, 3]), ValueError, "z0 must have shape"),
        (lambda: paper(z0=[0, 0]), ValueError, "z0 holds a zero"),
        (lambda: paper(z0=[]), ValueError, "z0 is empty"),
        (lambda: paper(horizon=0), ValueError, "horizon"),
        (lambda: paper(horizon=10**9), ValueError, "horizon"),
        (lambda: paper(horizon=2.5), TypeError, "horizon"),
        (lambda: paper(Q=np.eye(3)), ValueError, "Q must be a number"),
        (lambda: paper(Q=[[1, 1], [0, 1]]), ValueError, "Q must be symmetric"),
        (lambda: paper(R=-1), ValueError, "R must be positive semidefinite"),
        (lambda: paper(noise_sd=-1), ValueError, "noise_sd"),
        (lambda: paper(log="no"), TypeError, "log"),
        (lambda: paper()([1, 2, 3]), ValueError, "gains must have shape n x 2"),
        (lambda: paper()([np.nan, 0]), ValueError, "gains contains NaN"),
        (lambda: paper()([1e200, 0]), ValueError, "gains has entries above"),
        (lambda: paper(horizon=None).peak_input([0, 0]), ValueError, "finite horizon"),
        (lambda: paper().disturbed(np.eye(3)), ValueError, "A_d must have the shape of A"),
        (lambda: paper().disturbed(np.eye(2), 0.1), ValueError, "B_d must have the shape of B"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_imports_are_paid_for_only_when_wanted():
    script = (
        "import sys, botorch_safeslope\n"
        "assert 'botorch_safeslope.control' not in sys.modules\n"
        "import botorch_safeslope.control\n"
        "assert not {'control', 'gymnasium'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
