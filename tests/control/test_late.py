"""Plants whose inputs arrive late, against a simulation of one step at a time."""

import math

import numpy as np
import pytest
import torch

from botorch_safeslope import AR1GP, Grid, Range, SafeGuard, Simulator, Study
from botorch_safeslope.control import (
    DisturbedLQRObjective,
    LQRObjective,
    RolloutObjective,
    state_feedback,
)
from tests.control.oracles import PLANT, Z0, random_problem

DELAYS = [0, 0.5, 1, 1.25, 3]


def arriving(sent, delay):
    """Return what reaches the plant now, given all the inputs so far."""
    whole = math.floor(delay)
    fraction = delay % 1
    padded = [0 * sent[0]] * (whole + 1) + sent
    return (1 - fraction) * padded[-1 - whole] + fraction * padded[-2 - whole]


def simulated(A, B, gains, delay, *, z0, Q, R, horizon, disturbance=None, discount=1.0):
    """Return the cost, the peak input and the decay of one gain. An input costs when it is sent."""
    costs = []
    peaks = []
    decays = []
    K = np.reshape(gains, (B.shape[1], -1))
    for start in z0:
        z = start
        previous = np.zeros(len(A))
        cost = 0.0
        sent = []
        for j in range(horizon):
            u = -K @ (z if disturbance is None else np.concatenate([z, previous]))
            sent.append(u)
            cost += discount**j * (z @ Q @ z + u @ R @ u)
            if disturbance is not None:
                previous = disturbance(j)
            z = A @ z + B @ arriving(sent, delay) + previous
        costs.append(cost)
        peaks.append(np.abs(sent).max())
        decays.append(np.linalg.norm(z) / np.linalg.norm(start))
    return np.mean(costs), max(peaks), max(decays)


def measured(objective, gains):
    columns = objective(gains), objective.peak_input(gains), objective.terminal_decay(gains)
    return torch.cat(columns, dim=1)


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize(("states", "inputs"), [(1, 1), (3, 2)])
def test_a_late_lqr_objective(states, inputs, delay):
    random = np.random.default_rng(0)
    A, B, options = random_problem(random, states, inputs, starts=2)
    gains = random.normal(0, 0.5, (4, states * inputs))
    objective = LQRObjective(A, B, **options, horizon=9, log=False, noise_sd=0.5)
    expected = [simulated(A, B, K, delay, **options, horizon=9) for K in gains]
    np.testing.assert_allclose(measured(objective._late(delay), gains), expected, rtol=1e-9)
    np.testing.assert_allclose(
        objective._late(0.5)._late(delay)(gains), objective._late(0.5 + delay)(gains), rtol=1e-9
    )


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize("lasting", [False, True])
def test_a_late_disturbed_objective(lasting, delay):
    random = np.random.default_rng(1)
    A, B, options = random_problem(random, 3, 2, starts=2)
    gains = random.normal(0, 0.4, (4, 12))
    pushes = random.normal(size=(3, 3))
    options |= {"horizon": 9, "discount": 0.9}

    def push(j):
        if lasting:
            return pushes[0]
        return pushes[j] if j < len(pushes) else np.zeros(3)

    given = pushes[0] if lasting else pushes
    objective = DisturbedLQRObjective(A, B, disturbance=given, log=False, **options)
    expected = [simulated(A, B, K, delay, disturbance=push, **options) for K in gains]
    np.testing.assert_allclose(measured(objective._late(delay), gains), expected, rtol=1e-9)


def test_a_delay_makes_a_high_gain_unstable():
    # z' = z - k z(one step ago) has the poles of p^2 - p + k, which are stable for 0 < k < 1.
    prompt = LQRObjective([[1.0]], [1.0], z0=[1.0], log=False)
    gains = [[0.5], [0.99], [1.01]]
    late = prompt.perturbed(1e-12, delays=[1], size=2)[0]
    assert prompt.is_stable(gains).all()
    assert late.is_stable(gains).tolist() == [True, True, False]
    assert late(gains)[:, 0].isfinite().tolist() == [True, True, False]
    weights = {"z0": np.ones((1, 1)), "Q": np.eye(1), "R": np.eye(1)}
    expected = simulated(np.eye(1), np.eye(1), gains[0], 1, **weights, horizon=200)[0]
    assert late(gains)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["discrete", "continuous", "disturbed"])
def test_perturbed_members_take_the_delays_in_turn(kind):
    random = np.random.default_rng(2)
    A, B, options = random_problem(random, 2, 2)
    options["horizon"] = 8
    push = None
    if kind == "discrete":
        objective = LQRObjective(A, B, log=False, **options)
    elif kind == "continuous":
        objective = LQRObjective.from_continuous(A, B, 0.3, log=False, **options)
    else:
        objective = DisturbedLQRObjective(A, B, disturbance=[1, -1], log=False, **options)
        push = np.tile([1, -1], (8, 1)).__getitem__
    gains = random.normal(0, 0.4, (3, objective.dim))
    members = objective.perturbed(0.05, delays=DELAYS, size=7)
    together = torch.stack(
        [members(gains), members.peak_input(gains), members.terminal_decay(gains)], dim=-1
    )
    for i, prompt in enumerate(objective.perturbed(0.05, size=7)):
        plant = prompt.A.numpy(), prompt.B.numpy()
        expected = [simulated(*plant, K, DELAYS[i % 5], disturbance=push, **options) for K in gains]
        np.testing.assert_allclose(together[i], expected, rtol=1e-9)
        np.testing.assert_allclose(measured(members[i], gains), expected, rtol=1e-9)


@pytest.mark.parametrize("delays", [[], [-1], [21], [np.nan], 2, [[1, 2]], "12"])
def test_bad_delays_are_named(delays):
    with pytest.raises((ValueError, TypeError), match="delays"):
        LQRObjective(*PLANT, z0=Z0).perturbed(0.1, delays=delays)


def swing(z, u):
    return z + 0.1 * np.column_stack([z[:, 1], np.sin(z[:, 0]) + u[:, 0]])


def rollout(**options):
    def cost(z, u):
        return (z**2).sum(axis=1) + u[:, 0] ** 2

    options |= {"z0": [0.4, 0.0], "horizon": 15, "input_limit": 1.5, "log": False}
    return RolloutObjective(swing, state_feedback, cost, **options)


def rolled(K, delay):
    z = np.array([0.4, 0.0])
    cost = 0.0
    sent = []
    for _ in range(15):
        sent.append(np.clip(-np.dot(K, z), -1.5, 1.5))
        u = arriving(sent, delay)
        cost += z @ z + u**2
        z = swing(z[None], np.array([[u]]))[0]
    return cost


@pytest.mark.parametrize("own", [0, 2])
def test_a_late_rollout_adds_to_its_own_delay(own):
    gains = [[2.0, 1.0], [6.0, 3.0]]
    for delay in DELAYS:
        found = rollout(delay=own, noise_sd=0.5)._late(delay)(gains)[:, 0]
        np.testing.assert_allclose(found, [rolled(K, own + delay) for K in gains], rtol=1e-12)
    members = rollout(delay=own).perturbed({}, delays=[0, 3, 1], size=3)
    expected = [[rolled(K, delay) for K in gains] for delay in (0, 3, 1)]
    np.testing.assert_allclose(members(gains), expected, rtol=1e-12)


BOUNDS = [[0.0, 0.0], [0.8, 0.8]]
START = torch.tensor([[0.2, 0.2]], dtype=torch.float64)


def on_a_grid(design):
    grid = Grid.linspace(BOUNDS, 9)
    AR1GP.from_simulator(design, START, design(START), grid=grid, threshold=0, noise_sd=0.01)


def in_a_guard(design):
    SafeGuard(START, design(START), BOUNDS, upper=0, simulator=design).is_safe(START + 0.01)


def in_a_study(design):
    study = Study(
        {"k1": Range(0, 0.8), "k2": Range(0, 0.8)},
        minimize="cost",
        upper={"cost": 0},
        start={"k1": 0.2, "k2": 0.2},
        simulator=Simulator(design),
    )
    study.tell(study.ask(), {"cost": design(START).item()})
    study.ask()


@pytest.mark.parametrize("use", [on_a_grid, in_a_guard, in_a_study])
def test_wherever_members_are_made_some_are_late(use, monkeypatch):
    delays = set()
    late = LQRObjective._late
    monkeypatch.setattr(LQRObjective, "_late", lambda *args: delays.add(args[1]) or late(*args))
    use(LQRObjective(*PLANT, z0=Z0, horizon=20))
    assert delays >= {0.5, 1, 2}
