import pickle

import control
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import PID, LQRObjective, RolloutObjective, state_feedback
from tests.control.oracles import random_problem


def lag(z, u, pole, gain):
    return pole * z[:, 0] + gain * u[:, 0]


def tracking(z, u):
    return (1 - z[:, 0]) ** 2 + 0.1 * u[:, 0] ** 2


def loop(dynamics=lag, controller=None, stage_cost=tracking, **options):
    options = {"z0": 0, "horizon": 30, "parameters": {"pole": 0.9, "gain": 0.2}, **options}
    return RolloutObjective(dynamics, controller or PID(dt=0.1, setpoint=1), stage_cost, **options)


def test_linear_dynamics_give_the_lqr_cost():
    generator = np.random.default_rng(0)
    A, B, options = random_problem(generator, 3, 2, 3)
    Q, R, gains = options["Q"], options["R"], generator.normal(size=(3000, 6))
    rollout = RolloutObjective(
        lambda z, u: z @ A.T + u @ B.T,
        state_feedback,
        lambda z, u: (z @ Q * z).sum(axis=1) + (u @ R * u).sum(axis=1),
        z0=options["z0"],
        horizon=15,
    )
    assert_allclose(rollout(gains), LQRObjective(A, B, horizon=15, **options)(gains), atol=1e-9)


@pytest.mark.parametrize("delay", [0, 3])
def test_pid_with_delay_agrees_with_transfer_functions(delay):
    kp, ki, kd, dt = 0.8, 1.5, 0.02, 0.1
    q = control.tf([1, 0], [1], dt)
    on_error, on_output = kp + ki * dt * q / (q - 1), kd / dt * (q - 1) / q
    plant, late = 0.2 / (q - 0.9), control.tf([1], [1] + [0] * delay, dt)
    to_input = on_error * control.feedback(late, plant * (on_error + on_output))
    u, y = (
        control.step_response(g, np.arange(30) * dt).y[0, 0] for g in (to_input, plant * to_input)
    )
    expected = ((1 - y) ** 2 + 0.1 * u**2).sum()
    assert_allclose(loop(delay=delay, log=False)([kp, ki, kd]), expected, rtol=1e-6)


def test_a_saturated_input_is_what_the_plant_and_the_cost_see():
    y = 0.2 * 0.3 * (1 - 0.9 ** np.arange(30)) / 0.1
    expected = ((1 - y) ** 2).sum() + 30 * 0.1 * 0.3**2
    assert_allclose(loop(input_limit=0.3, log=False)([50, 0]), expected)


def test_pid_does_not_wind_up_against_its_limit():
    policy = PID(dt=1, setpoint=1, output=1, limit=2)(np.array([[1.0, 1.0]]))
    inputs = [policy(np.array([[9.0, y]])).item() for y in (0, 0, 0, 0, 0, 1.5, 9, 1)]
    assert inputs == [2, 2, 2, 2, 2, 0, -2, 0.5]


def test_pid_has_no_derivative_kick():
    policy = PID(dt=0.5)(np.array([[0.0, 0.0, 1.0]]))
    assert [policy(np.array([[y]])).item() for y in (5.0, 6.0)] == [0, -2]


def test_a_run_that_blows_up_costs_inf_and_spares_the_others():
    costs = loop()([[1, 0], [1e200, 0]])[:, 0]
    assert costs.tolist() == [loop()([1, 0]).item(), np.inf]
    assert loop(lambda z, u, **_: np.sqrt(z - 1), stage_cost=lambda z, u: [1])([1, 0]) == np.inf


def test_noise_is_seeded():
    first, again = (loop(noise_sd=0.1, seed=1)(np.ones((2000, 2))) for _ in range(2))
    assert torch.equal(first, again)
    assert_allclose(first.std(), 0.1, rtol=0.06)


def test_an_ensemble_is_a_picklable_sequence_and_equals_its_members():
    ensemble = loop(z0=[[0], [2]], noise_sd=1).perturbed({"gain": 0.1}, relative=True)
    gains = np.random.default_rng(1).random((20, 3))
    values = pickle.loads(pickle.dumps(ensemble))(gains)
    assert values.shape == (len(list(ensemble)), 20) == (256, 20)
    assert torch.equal(ensemble[-1](gains)[:, 0], values[-1])
    assert torch.equal(ensemble[200:210](gains), values[200:210])


def test_an_ensemble_varies_only_the_named_parameters():
    def echo(z, u, pole, gain):
        return np.stack([pole, gain], axis=1)

    def drawn(column):
        objective = loop(echo, None, lambda z, u: z[:, column], z0=[0, 0], horizon=2, log=False)
        return objective.perturbed({"gain": 0.05}, size=2000)([0, 0])

    assert (drawn(0) == 0.9).all()
    assert_allclose([drawn(1).mean(), drawn(1).std()], [0.2, 0.05], rtol=0.05)


@pytest.mark.parametrize("errors", [{}, {"gain": 0.05}])
def test_members_take_the_plausible_delays_in_turn(errors):
    gains, delays = np.random.default_rng(2).random((5, 3)), [0, 4, 1]
    ensemble = loop(delay=2).perturbed(errors, delays=delays, size=7)
    values = ensemble(gains)
    for i, member in enumerate(ensemble):
        alone = loop(delay=delays[i % 3])
        alone = alone.perturbed(errors, size=7)[i] if errors else alone
        assert torch.equal(values[i], alone(gains)[:, 0])
        assert torch.equal(member(gains), alone(gains))
    assert torch.equal(ensemble[2:5](gains), values[2:5])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: loop(3), TypeError, "dynamics must be callable"),
        (lambda: loop(delay=30), ValueError, "delay must be at most 29"),
        (lambda: loop(input_limit=0), ValueError, "input_limit must be"),
        (lambda: loop(input_limit=[1, 1])([1, 1]), ValueError, "input_limit has 2 entries"),
        (lambda: loop(z0=[]), ValueError, "z0 is empty"),
        (lambda: loop(parameters={"pole": "a"}), TypeError, r"parameters\['pole'\]"),
        (lambda: loop(lambda z, u, **_: z.T)(np.ones((3, 2))), ValueError, "dynamics must return"),
        (lambda: loop(stage_cost=lambda z, u: z.sum())([1, 1]), ValueError, "stage_cost must"),
        (lambda: loop(stage_cost=lambda z, u: -z)([1, 1]), ValueError, "pass log=False"),
        (lambda: loop(controller=lambda gains: 1)([1]), TypeError, "What controller returns"),
        (lambda: loop()([1, 2, 3, 4]), ValueError, r"\(kp, ki, kd\)"),
        (lambda: loop(controller=PID(dt=1, output=1))([1, 1]), ValueError, "output is 1"),
        (lambda: loop(controller=state_feedback, z0=[1, 1])([1]), ValueError, "gains must have"),
        (lambda: loop().perturbed({"mass": 1}), ValueError, r"errors names \['mass'\]"),
        (lambda: loop().perturbed(0.1), TypeError, "errors must map"),
        (lambda: loop().perturbed({}, delays=3), TypeError, "delays must be a list"),
        (lambda: loop().perturbed({}, delays=[]), ValueError, "delays is empty"),
        (lambda: loop().perturbed({}, delays=[1, 30]), ValueError, "delays must be at most 29"),
        (lambda: loop().perturbed({}, delays=[1, 1]), ValueError, "all members are equal"),
        (lambda: PID(dt=0), ValueError, "dt must be positive"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
