import control
import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import DisturbedLQRObjective, LQRObjective, ho_kalman, identify
from botorch_safeslope.errors import TooLargeError
from tests.control.oracles import PLANT, Z0, random_problem

UNSTABLE = (np.array([[1.05, 0.3], [0, 0.9]]), np.array([[0.1], [0.6]]))


def impulse(A, B, count):
    return np.stack([np.linalg.matrix_power(A, j) @ B for j in range(count)])


def logged(A, B, generator, steps, *, sensor=0.0, process=0.0, feedback=False):
    K = control.dlqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0] * feedback
    z, states, inputs = np.zeros(len(A)), [], []
    for _ in range(steps + 1):
        states.append(z + sensor * generator.normal(size=len(A)))
        inputs.append(generator.normal(size=B.shape[1]) - K @ states[-1])
        z = A @ z + B @ inputs[-1] + process * generator.normal(size=len(A))
    return np.array(states), np.array(inputs[:-1])


def both(model):
    return torch.cat([model.A, model.B], dim=1).numpy()


def share_covered(models, truth):
    """The share of the entries' 95 % intervals that hold the truth."""
    inside = [
        np.abs(both(model) - np.hstack(truth)).ravel()
        < scipy.stats.t.ppf(0.975, model.degrees_of_freedom)
        * model.covariance.diag().sqrt().numpy()
        for model in models
    ]
    return np.mean(inside)


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (4, 1), (3, 2)])
def test_exact_data_give_the_plant_in_its_own_coordinates(shape):
    generator = np.random.default_rng(0)
    A, B, _ = random_problem(generator, *shape)
    for model in (
        ho_kalman(impulse(A, B, 9)),
        ho_kalman(impulse(A, B, len(A) + 1), noise_sd=0.1),
        identify(*logged(A, B, generator, 20)),
    ):
        assert_allclose(both(model), np.hstack([A, B]), atol=1e-7)


@pytest.mark.parametrize("shape", [(2, 1), (3, 2)])
def test_noisy_snapshots_agree_with_python_control(shape):
    generator = np.random.default_rng(1)
    A, B, _ = random_problem(generator, *shape)
    snapshots = impulse(A, B, 12) + 0.02 * generator.normal(size=(12, *B.shape))
    response = np.concatenate([np.zeros((1, *B.shape)), snapshots]).transpose(1, 2, 0)
    system, _ = control.eigensys_realization(response, len(A), m=6, n=6)
    expected = control.similarity_transform(system, system.C)
    assert_allclose(both(ho_kalman(snapshots)), np.hstack([expected.A, expected.B]), atol=1e-9)


@pytest.mark.parametrize("noise_sd", [None, [0.01, 0.03]])
def test_the_uncertainty_from_snapshots_is_calibrated(noise_sd):
    noise = np.random.default_rng(2).normal(size=(150, 12, 2)) * [0.01, 0.03]
    models = [ho_kalman(impulse(*PLANT, 12)[..., 0] + e, noise_sd=noise_sd) for e in noise]
    assert 0.91 < share_covered(models, PLANT) < 0.99


@pytest.mark.parametrize(
    ("truth", "steps", "options"),
    [
        (PLANT, 12, {"sensor": 0.05}),
        (PLANT, 60, {"process": 0.1}),
        (UNSTABLE, 60, {"sensor": 0.1, "process": 0.05, "feedback": True}),
    ],
)
def test_the_uncertainty_from_a_log_is_calibrated(truth, steps, options):
    generator = np.random.default_rng(3)
    models = [identify(*logged(*truth, generator, steps, **options)) for _ in range(50)]
    assert 0.88 < share_covered(models, truth) < 0.995


def test_sensor_noise_biases_least_squares_but_not_identify():
    z, u = logged(*PLANT, np.random.default_rng(4), 8000, sensor=1.0)
    plain = np.linalg.lstsq(np.hstack([z[:-1], u]), z[1:])[0].T
    bias = np.abs(plain - np.hstack(PLANT)).max()
    assert np.abs(both(identify(z, u)) - np.hstack(PLANT)).max() < bias / 2


def test_units_do_not_matter_to_identify():
    z, u = logged(*PLANT, np.random.default_rng(5), 40, sensor=0.1)
    model, scaled = identify(z, u), identify(z * [1e4, 1e-3], u[:, 0] * 50)
    units = np.outer([1e4, 1e-3], [1e-4, 1e3, 1 / 50])
    assert_allclose(both(scaled) / units, both(model), atol=1e-5)
    assert_allclose(scaled.covariance.numpy() / np.outer(units, units), model.covariance, atol=1e-6)


def test_the_ensemble_has_the_estimates_covariance_and_the_designs_settings():
    model = identify(*logged(*PLANT, np.random.default_rng(6), 15, sensor=0.1))
    options = {"z0": Z0, "horizon": 7, "R": 3, "disturbance": [0.1, 0]}
    ensemble = model.ensemble(DisturbedLQRObjective(model.A, model.B, **options), size=4000)
    errors = np.array([(both(member) - both(model)).ravel() for member in ensemble])
    white = np.linalg.solve(np.linalg.cholesky(model.covariance), errors.T)
    assert_allclose(white @ white.T / 4000, np.eye(6) * 12 / 10, atol=0.12)
    rebuilt = DisturbedLQRObjective(ensemble[0].A, ensemble[0].B, **options)
    assert ensemble([0.3, 0, 1, 1])[0] == rebuilt([0.3, 0, 1, 1])


STATES = np.random.default_rng(7).normal(size=(20, 2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ho_kalman(impulse(*PLANT, 5)), ValueError, "at least 6, or 3 with noise_sd"),
        (lambda: ho_kalman(impulse(*PLANT, 2), noise_sd=1), ValueError, "Too few snapshots"),
        (lambda: ho_kalman([1, 2, 3]), ValueError, "snapshots must have shape"),
        (lambda: ho_kalman(np.ones((9, 2))), ValueError, "do not span"),
        (lambda: ho_kalman(np.ones((2000, 2))), TooLargeError, "use identify"),
        (lambda: ho_kalman(STATES, noise_sd=0), ValueError, "noise_sd must be"),
        (lambda: ho_kalman(STATES * np.nan), ValueError, "snapshots contains NaN"),
        (lambda: identify(STATES, np.ones(5)), ValueError, "inputs must have 19 or 20 rows"),
        (lambda: identify(STATES[:5], np.ones(4)), ValueError, "Too few snapshots"),
        (lambda: identify(STATES, STATES @ [1, 2]), ValueError, "add a test signal"),
        (lambda: identify(STATES.T, [1]), TooLargeError, "transposed"),
        (lambda: identify([], []), ValueError, "states must have one row"),
        (
            lambda: identify(np.ones((200_000, 2)), np.ones(200_000)),
            TooLargeError,
            "part of the log",
        ),
        (lambda: ho_kalman(STATES).ensemble(LQRObjective(1, 1, z0=1)), ValueError, "design has"),
        (lambda: ho_kalman(STATES).ensemble(len), TypeError, "design must be"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
