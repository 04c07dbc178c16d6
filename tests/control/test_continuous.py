import pickle
import warnings

import control
import numpy as np
import pytest
import scipy.signal
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import DisturbedLQRObjective, LQREnsemble, LQRObjective
from botorch_safeslope.errors import SafetyWarning
from tests.control.oracles import PLANT, random_problem

MOTOR = (np.array([[-10, 1], [-0.02, -2]]), np.array([[0.0], [2.0]]))
OPTIONS = {"z0": [[0.1, 0], [0, 1]], "horizon": 60, "Q": [100, 1], "R": 0.01}
motor = LQRObjective.from_continuous(*MOTOR, 0.05, **OPTIONS)


def sampled(A, B, dt):
    return scipy.signal.cont2discrete((A, B, np.eye(len(A)), np.zeros_like(B)), dt)[:2]


def both(objective):
    return torch.cat([objective.A, objective.B], dim=1).numpy()


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (4, 2)])
def test_is_the_objective_of_the_sampled_plant(shape):
    generator = np.random.default_rng(0)
    A, B, options = random_problem(generator, *shape)
    A[0] = 0  # An integrator, so that A has no inverse.
    options |= {"horizon": 9, "log": False, "noise_sd": 0.1, "seed": 1}
    gains, matrices = generator.normal(size=(3, B.size)), (A, B, np.eye(len(A)), 0 * B)
    expected = LQRObjective(control.c2d(control.ss(*matrices), 0.3), **options)(gains)
    systems = [control.ss(*matrices), control.ss(*matrices, None), scipy.signal.lti(*matrices)]
    for plant in [(A, B), *((system,) for system in systems)]:
        assert_allclose(LQRObjective.from_continuous(*plant, dt=0.3, **options)(gains), expected)


@pytest.mark.parametrize("relative", [False, True])
def test_members_are_drawn_from_the_continuous_entries(relative):
    def drawn(objective):
        return objective.perturbed(0.3, relative=relative, size=5, seed=2)

    # The same seed draws the same errors for the same entries, taken as a discrete plant.
    for member, entries in zip(drawn(motor), drawn(LQRObjective(*MOTOR, **OPTIONS)), strict=True):
        A, B = entries.A.numpy(), entries.B.numpy()
        assert_allclose(both(member), np.hstack(sampled(A, B, 0.05)))
        rebuilt = LQRObjective.from_continuous(A, B, 0.05, **OPTIONS)
        assert_allclose(drawn(pickle.loads(pickle.dumps(member)))([1, 1]), drawn(rebuilt)([1, 1]))


def test_a_relative_error_that_swamps_sampled_dynamics_is_pointed_out():
    fine = LQRObjective(motor.A, motor.B, **OPTIONS)
    with pytest.warns(SafetyWarning, match="from_continuous"):
        swamped = fine.perturbed(0.3, relative=True)
    assert np.mean([member.is_stable([1, 1]).item() for member in swamped]) < 0.8
    with warnings.catch_warnings(action="error"):
        assert all(member.is_stable([1, 1]) for member in motor.perturbed(0.3, relative=True))
        fine.perturbed(0.03, relative=True)
        LQRObjective(*PLANT, **OPTIONS).perturbed(0.3, relative=True)


def test_stacks_with_other_sample_times_and_with_discrete_plants():
    slow = LQRObjective.from_continuous(*MOTOR, 0.2, **OPTIONS)
    discrete = LQRObjective(*sampled(*MOTOR, 0.1), **OPTIONS)
    for members in ([motor, slow], [motor, discrete], [discrete, motor]):
        assert torch.equal(LQREnsemble(members)([1, 1]), torch.cat([m([1, 1]) for m in members]))
    member = LQREnsemble([motor, slow])[1]
    assert torch.equal(member.perturbed(0.1)([1, 1]), slow.perturbed(0.1)([1, 1]))


def test_a_linear_disturbance_adds_to_the_sampled_plant_and_stays_in_its_members():
    plant = motor.disturbed(0.1 * np.eye(2))
    assert_allclose(plant.A, motor.A + 0.1 * torch.eye(2))
    assert_allclose(both(plant.perturbed(1e-9)[0]), both(plant), atol=1e-7)


def test_a_subclass_takes_its_own_options():
    options = {**OPTIONS, "disturbance": [0.01, 0], "discount": 0.9}
    plant = DisturbedLQRObjective.from_continuous(*MOTOR, 0.05, **options)
    expected = DisturbedLQRObjective(*sampled(*MOTOR, 0.05), **options)
    assert_allclose(plant([1, 1, 2, 0]), expected([1, 1, 2, 0]))
    member = plant.with_random_disturbances(0.1)[0].perturbed(0.3)[0]
    assert isinstance(member, DisturbedLQRObjective)
    assert_allclose(both(member), both(motor.perturbed(0.3)[0]))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1, 1), TypeError, "dt is missing"),
        ((1, 1, 0), ValueError, "dt must be positive"),
        ((1, 1, np.inf), ValueError, "dt contains NaN or inf"),
        ((1, 1, True), TypeError, "dt must hold real numbers"),
        ((1, 1, 1000), ValueError, "overflows at dt=1000"),
        ((control.ss(1, 1, 1, 0), 0.1), TypeError, "by keyword"),
        ((control.ss(1, 1, 1, 0, 0.1), None, 0.1), ValueError, "discrete-time system already"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        LQRObjective.from_continuous(*arguments, z0=1)


@pytest.mark.parametrize(
    ("system", "timebase"),
    [
        (control.ss(1, 1, 1, 0), "continuous"),
        (control.ss(1, 1, 1, 0, None), "unspecified"),
        (scipy.signal.lti(1, 1, 1, 0), "continuous"),
    ],
)
def test_the_constructor_names_a_timebase_that_is_not_discrete(system, timebase):
    with pytest.raises(ValueError, match=f"timebase is {timebase}.*from_continuous"):
        LQRObjective(system, z0=1)
