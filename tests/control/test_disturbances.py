import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import DisturbedLQRObjective, LQREnsemble, LQRObjective
from tests.control.oracles import PLANT, Z0, random_problem, stepped


def paper(**options):
    return DisturbedLQRObjective(*PLANT, **{"z0": Z0, "disturbance": None, **options})


def signal(disturbance):
    if disturbance.ndim == 1:
        return lambda j: disturbance
    return lambda j: disturbance[j] if j < len(disturbance) else 0 * disturbance[0]


@pytest.mark.parametrize("discount", [1.0, 0.9])
@pytest.mark.parametrize("steps", [(), (1,), (6,)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2)])
def test_agrees_with_a_plain_rollout(shape, steps, discount):
    generator = np.random.default_rng(0)
    A, B, options = random_problem(generator, *shape)
    d, gains = generator.normal(size=(*steps, len(A))), generator.normal(size=(3, 2 * B.size))
    for horizon in (1, 2, 3, 6, 7, 8, 25):
        options |= {"horizon": horizon, "discount": discount}
        plant = DisturbedLQRObjective(A, B, disturbance=d, log=False, **options)
        expected = [stepped(A, B, row, disturbance=signal(d), **options) for row in gains]
        found = torch.cat([f(gains) for f in (plant, plant.peak_input, plant.terminal_decay)], 1)
        assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("d", "discount"), [([0.1, 0.2], 0.9), ([[0.1, 0.2], [0.3, 0]], 1.0), ([[0.1, 0.2]], 0.8)]
)
def test_an_infinite_horizon_is_the_limit_of_long_ones(d, discount):
    options = {"z0": [0, 0], "Q": np.eye(2), "R": np.eye(1), "discount": discount}
    plant, gains = paper(disturbance=d, log=False, **options), [0.3, -0.1, 0.4, 0.2]
    long = stepped(*PLANT, gains, horizon=500, disturbance=signal(np.array(d)), **options)
    assert_allclose(plant([gains, [4, 1, 0, 0]])[:, 0], [long[0], np.inf])


def test_feedforward_acts_one_step_late():
    # With A = 0 and B = K_d = 1, z_{j+1} = d_j - d_{j-1}: 1, 2 and -3.
    options = {"z0": 0, "R": 0, "log": False}
    plant = DisturbedLQRObjective(0, 1, disturbance=[[1], [3]], **options)
    assert_allclose(plant([0, 1]), 1 + 4 + 9)


def test_violently_unstable_gains_stay_finite():
    plant = paper(disturbance=np.ones((30, 2)), horizon=60)
    # The dominant pole is about -1.475e12, so each further step adds twice its log.
    longer = paper(disturbance=np.ones((30, 2)), horizon=61)
    growth = longer([1e12, 0, 1, 1]) - plant([1e12, 0, 1, 1])
    assert_allclose(growth, 2 * np.log(1.475e12))


def test_without_a_disturbance_it_is_lqr_and_flat_along_the_feedforward():
    design, plain = paper(horizon=20), LQRObjective(*PLANT, z0=Z0, horizon=20)
    gains = np.array([[0.5, 0.1, 0, 0], [0.5, 0.1, 3, -2], [4, 1, 0, 0]])
    assert design.dim == 4
    assert_allclose(design(gains), plain(gains[:, :2]))
    assert design.is_stable(gains).tolist() == [True, True, False]
    assert_allclose(design.optimal_gain(), [*plain.optimal_gain(), 0, 0])


@pytest.mark.parametrize("steps", [None, 2, 10])
@pytest.mark.parametrize("known", [None, [0.5], [[0.5]] * 4])
def test_random_disturbances_have_the_stated_size_and_length(known, steps):
    # Without feedback z_{j+1} = d_j, so the mean cost counts the disturbance's energy.
    design = DisturbedLQRObjective(0, 1, z0=1, disturbance=known, horizon=13, log=False)
    costs = design.with_random_disturbances(2.0, steps=steps, size=8000)([0, 0])
    assert_allclose(costs.mean() - design([0, 0]), 4 * (steps or 12), rtol=0.05)


def test_ensembles_depend_on_the_feedforward_and_equal_their_members():
    gains = [[0.3, -0.1, 0, 0], [0.3, -0.1, 0.5, 0]]
    for ensemble in (
        paper(discount=0.9).with_random_disturbances([0.1, 0]),
        paper(horizon=9).with_random_disturbances(0.1, steps=5).peak_input,
        paper(disturbance=[0.1, 0], horizon=9).perturbed(0.05),
        LQREnsemble([paper(disturbance=[size, 0], horizon=9) for size in range(1, 9)]),
    ):
        values = pickle.loads(pickle.dumps(ensemble))(gains)
        assert (values[:, 0] != values[:, 1]).double().mean() > 0.5
        assert ensemble[5](gains[1]) == values[5, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paper(discount=0), r"discount must lie in \(0, 1\]"),
        (lambda: paper(discount=1.1), r"discount must lie in \(0, 1\]"),
        (lambda: paper(disturbance=[1, 2, 3]), "disturbance must have shape n x 2"),
        (lambda: paper(disturbance=[1, np.nan]), "disturbance contains NaN"),
        (lambda: paper(disturbance=[1, 1]), "Give a discount below 1"),
        (lambda: paper(disturbance=np.ones((100_001, 2))), "the limit is"),
        (lambda: paper(z0=[0, 0]), "z0 holds a zero"),
        (lambda: paper()([0, 0]), "gains must have shape n x 4"),
        (lambda: paper().with_random_disturbances(0.1), "Or give steps"),
        (lambda: paper().with_random_disturbances(-1, steps=3), "sd must be"),
        (lambda: paper(z0=[0, 0], disturbance=[1, 1], horizon=5).terminal_decay([0] * 4), "z0"),
        (lambda: LQREnsemble([paper(), paper(discount=0.5)]), "discount"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
