import warnings

import control
import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import DisturbedLQRObjective, LQRObjective, ho_kalman, identify
from botorch_safeslope.errors import SafetyWarning, TooLargeError
from tests.control.oracles import PLANT, Z0, random_problem

pytestmark = pytest.mark.filterwarnings("error::botorch_safeslope.errors.SafetyWarning")

HEATER = (np.array([[0.95]]), np.array([[0.2]]))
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


def regulated(generator, K, sensor=0.01):
    """Return 30 steps under `u = -K z` from a random state, without a test signal."""
    z, states = generator.normal(size=2), []
    for _ in range(31):
        states.append(z + sensor * generator.normal(size=2))
        z = PLANT[0] @ z - PLANT[1][:, 0] * (states[-1] @ K)
    return np.array(states), -np.array(states) @ K


def driven(A, B, inputs, generator, sensor=0.02):
    system = control.ss(A, B, np.eye(len(A)), 0, 1)
    states = control.forced_response(system, U=inputs, squeeze=False).states.T
    return states + sensor * generator.normal(size=states.shape)


@pytest.mark.parametrize("sensor", [0, 0.01])
@pytest.mark.parametrize("state_decimals", [3, 15])
def test_rounding_is_not_taken_for_a_test_signal(sensor, state_decimals):
    generator = np.random.default_rng(8)
    for _ in range(10):
        z, u = regulated(generator, np.array([0.9, -0.9]), sensor)
        for log in [(z.round(state_decimals), u.round(3)), ([z, -z], [u.round(3), -u.round(3)])]:
            with pytest.raises(ValueError, match="add a test signal"):
                identify(*log)


def test_runs_with_different_gains_need_no_test_signal():
    generator = np.random.default_rng(9)
    gains = np.array([[0.9, -0.9], [0.8, -0.9], [0.9, -0.7]])
    logs = [zip(*(regulated(generator, K) for K in gains), strict=True) for _ in range(25)]
    assert 0.88 < share_covered([identify(*log) for log in logs], PLANT) <= 1


def test_runs_may_differ_in_length_and_their_order_does_not_matter():
    generator = np.random.default_rng(10)
    z, u = zip(*(logged(*PLANT, generator, n, sensor=0.1) for n in (4, 30, 12)), strict=True)
    model = identify(z, u)
    assert model.degrees_of_freedom == 46 - 3
    assert_allclose(both(model), np.hstack(PLANT), atol=0.06)
    assert_allclose(both(identify(z[::-1], u[::-1])), both(model), atol=1e-5)
    assert_allclose(both(identify(z[1][None], [u[1]])), both(identify(z[1].tolist(), u[1])))


def errors_in_sd(model, truth):
    return np.abs(both(model) - np.hstack(truth)).ravel() / model.covariance.diag().sqrt().numpy()


def test_the_jumps_between_stacked_runs_are_left_out_and_named():
    generator = np.random.default_rng(11)
    z, u = zip(*(regulated(generator, K) for K in ([0.9, -0.9], [0.1, 0], [0.5, 0.3])), strict=True)
    apart = both(identify(z, u))
    with pytest.warns(SafetyWarning, match="jumps after row 30 and row 61.*lists of runs"):
        assert_allclose(both(identify(np.vstack(z), np.concatenate(u))), apart, atol=1e-5)
    with pytest.warns(SafetyWarning, match=r"jumps after row 30 of states\[1\]"):
        model = identify([z[0], np.vstack(z[1:])], [u[0], np.concatenate(u[1:])])
    assert_allclose(both(model), apart, atol=1e-5)


@pytest.mark.parametrize("bad", [3, -9999])
def test_a_bad_reading_is_left_out_and_named(bad):
    z, u = logged(*PLANT, np.random.default_rng(16), 80, sensor=0.02)
    z[40, 0] += bad
    with pytest.warns(SafetyWarning, match="row 39.*row 40"):
        model = identify(z, u)
    assert errors_in_sd(model, PLANT).max() < 4
    assert_allclose(both(model), np.hstack(PLANT), atol=0.02)


@pytest.mark.parametrize("truth", [HEATER, PLANT])
@pytest.mark.parametrize("rest", [(21, 30), (21, 0), (0, 3), (300, 50), (0, 0.05)])
def test_an_offset_is_fitted(truth, rest):
    generator = np.random.default_rng(12)
    inputs = generator.choice([-5, 5], (12, 20)).repeat(5, axis=1)
    models = [identify(driven(*truth, u, generator) + rest[0], u + rest[1]) for u in inputs]
    assert max(errors_in_sd(model, truth).max() for model in models) < 4.5
    assert share_covered(models, truth) > 0.8
    assert_allclose(both(models[0]), np.hstack(truth), atol=0.01)


def test_an_offset_that_cannot_be_fitted_is_refused():
    generator = np.random.default_rng(17)
    with pytest.raises(ValueError, match="Subtract the values at rest"):
        identify(driven(*HEATER, np.ones(100), generator) + 300, np.full(100, 31.0))
    u = generator.choice([-1, 1], 40).repeat(3)
    load = 0.5 * (np.arange(120) >= 60)
    with pytest.raises(ValueError, match=r"offset changes near row [56]\d"):
        identify(driven(*PLANT, u + load, generator), u)


def test_honest_logs_are_not_refused():
    generator = np.random.default_rng(18)
    models = []
    for steps in (10, 25, 100, 1000) * 8:
        z, u = logged(*PLANT, generator, steps, process=generator.choice([0, 0.05]))
        with warnings.catch_warnings(action="ignore"):  # The noise's far tail may be left out.
            models.append(identify(z + 0.03 * generator.standard_t(4, z.shape), u))
    assert share_covered(models, PLANT) > 0.88


@pytest.mark.parametrize("truth", [HEATER, PLANT])
@pytest.mark.parametrize("lag", [1, 5])
def test_a_dead_time_is_refused_and_the_cure_works(truth, lag):
    generator = np.random.default_rng(13)
    u = generator.choice([-1, 1], 30).repeat(3)
    delayed = np.stack([np.pad(u, (d, 0))[:-d] for d in range(1, lag + 1)], axis=1)
    z = driven(*truth, delayed[:, -1], generator)
    with pytest.raises(ValueError, match=f"dead time of about {lag} samples"):
        identify(z, u)
    with pytest.raises(ValueError, match=f"dead time of about {lag} samples"):
        identify(z + 21, u + 30)
    A = identify(np.hstack([z, delayed]), u).A[: z.shape[1]]
    assert_allclose(A[:, [*range(z.shape[1]), -1]], np.hstack(truth), atol=0.03)


@pytest.mark.parametrize("truth", [HEATER, PLANT])
@pytest.mark.parametrize(("sensor", "decimals"), [(0, 2), (0, 15), (0.003, 2), (0.1, 15)])
def test_good_steps_and_staircases_pass_in_silence(truth, sensor, decimals):
    generator = np.random.default_rng(14)
    for u in (np.ones(150), np.arange(150) // 140, np.arange(150) > 3, np.arange(150) // 15):
        z = driven(*truth, 1.0 * u, generator, sensor).round(decimals)
        assert_allclose(identify(z, 1.0 * u).B, truth[1], rtol=0.3)


def test_python_controls_impulse_response_is_refused_until_it_is_converted():
    A, B, _ = random_problem(np.random.default_rng(15), 2, 2)
    system = control.ss(A, B, np.eye(2), 0, 0.1)
    response = control.impulse_response(system, 0.1 * np.arange(30), squeeze=False).states
    for time_last in (response, response[:, :1], response[:, 0]):
        with pytest.raises(ValueError, match="Is it transposed"):
            ho_kalman(time_last)
    with pytest.raises(ValueError, match="still at rest.*multiply by dt"):
        ho_kalman(response.transpose(2, 0, 1))
    model = ho_kalman(0.1 * response.transpose(2, 0, 1)[1:])
    assert_allclose(both(model), np.hstack([A, B]), atol=1e-9)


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
        (lambda: identify([STATES] * 2, np.ones(20)), ValueError, "states has 2 runs"),
        (lambda: identify([STATES] * 2, [STATES, [1]]), ValueError, r"inputs\[1\] must have 19"),
        (lambda: identify([STATES, STATES[:, :1]], [STATES] * 2), ValueError, "the same states"),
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
