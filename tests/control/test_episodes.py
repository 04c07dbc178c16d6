import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope import SafetyWarning
from botorch_safeslope.control import EpisodeObjective, RolloutObjective, state_feedback


def angle_and_rate(observation):
    return [np.arctan2(observation[1], observation[0]), observation[2]]


def pendulum(env=None, **options):
    options = {"horizon": 40, "observe": angle_and_rate, **options}
    return EpisodeObjective(env or gymnasium.make("Pendulum-v1"), state_feedback, **options)


class Ending(gymnasium.Wrapper):
    """Gives one reward at each step, and the stated flags at the third."""

    def __init__(self, terminated, truncated, reward=-1.0):
        super().__init__(gymnasium.make("Pendulum-v1"))
        self.flags, self.reward, self.steps = (terminated, truncated), reward, 0

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        flags = self.flags if self.steps == 3 else (False, False)
        return self.env.step(action)[0], self.reward, *flags, {}


def test_pendulum_agrees_with_its_equations():
    def dynamics(z, u):
        rate = z[:, 1] + 0.05 * (15 * np.sin(z[:, 0]) + 3 / 1.4 * u[:, 0])
        return np.stack([z[:, 0] + 0.05 * rate, rate], axis=1)

    env = gymnasium.make("Pendulum-v1")
    env.unwrapped.m = 1.4
    plant = pendulum(env, reset_seeds=[0, 1, 2], reset_options={"x_init": 0.2, "y_init": 0.2})
    starts = plant.initial_states()
    assert starts.shape == (3, 2)
    assert starts.abs().max() <= 0.2
    rollout = RolloutObjective(
        dynamics,
        state_feedback,
        lambda z, u: z**2 @ [1, 0.1] + 0.001 * u[:, 0] ** 2,
        z0=starts,
        horizon=40,
        input_limit=2,
    )
    gains = [[10, 2], [40, 8], [7.5, 1]]
    assert_allclose(plant(gains), rollout(gains), atol=1e-4)


@pytest.mark.parametrize(
    ("ending", "options", "expected"),
    [
        ((False, False), {}, 40),
        ((False, True), {}, np.inf),
        ((False, True), {"termination_cost": 10}, 13),
        ((False, True), {"horizon": 3}, 3),
        ((True, False), {}, np.inf),
        ((True, False), {"termination_cost": 10}, 13),
        ((False, False, np.nan), {}, np.inf),
    ],
)
def test_how_an_episode_ends(ending, options, expected):
    assert pendulum(Ending(*ending), log=False, **options)([100, 1]) == expected


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pendulum(gymnasium.make("CartPole-v1")), TypeError, "Box action space"),
        (lambda: pendulum(reset_seeds=[]), ValueError, "reset_seeds is empty"),
        (lambda: pendulum(reset_seeds=3), TypeError, "reset_seeds must be a list"),
        (lambda: pendulum(termination_cost=np.nan), ValueError, "termination_cost"),
        (lambda: pendulum()([1, 2, 3, 4]), ValueError, "gave 2 inputs, but env takes 1"),
        (lambda: pendulum(Ending(False, False, 1.0))([1, 1]), ValueError, "pass log=False"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_threads_that_share_an_environment_get_the_serial_values():
    class Yielding(gymnasium.Wrapper):
        def step(self, action):
            time.sleep(1e-5)  # Lets another thread in between any two steps.
            return self.env.step(action)

    env = gymnasium.make("Pendulum-v1")
    plants = [pendulum(Yielding(env), horizon=15, reset_seeds=[seed]) for seed in (0, 1)]
    gains = np.random.default_rng(0).uniform(0, 10, (8, 2))

    def costs(row):
        return [float(plant(row)) for plant in plants]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(costs, gains)) == list(map(costs, gains))
    assert pickle.loads(pickle.dumps(pendulum()))(gains).equal(pendulum()(gains))


@pytest.mark.filterwarnings("error")
def test_a_horizon_that_the_environment_cuts_is_refused():
    with pytest.raises(ValueError, match="after 200 steps.*horizon=200"):
        pendulum(horizon=1000)
    env = gymnasium.make("Pendulum-v1", max_episode_steps=1000)
    cost = pendulum(env, horizon=1000, log=False)([0.0, 0.0])
    env.reset(seed=0)
    rewards = [env.step(np.zeros(1, dtype=np.float32))[1] for _ in range(1000)]
    assert cost.item() == pytest.approx(-sum(rewards))


def test_a_limit_that_repeated_actions_use_up_is_refused():
    class Twice(gymnasium.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    with pytest.raises(ValueError, match="after 100 steps"):
        pendulum(Twice(gymnasium.make("Pendulum-v1")), horizon=150)([0.0, 0.0])


class Bounded(gymnasium.Env):
    """The plant `z' = z + u`, which is not registered, and truncates when `z` leaves its bounds."""

    action_space = observation_space = gymnasium.spaces.Box(-100, 100, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.z = np.ones(2)
        return self.z, {}

    def step(self, action):
        self.z = self.z + action
        return self.z, -1.0, False, np.abs(self.z).max() > 5, {}


def bounded(env):
    return EpisodeObjective(env, state_feedback, horizon=40, log=False)


@pytest.mark.filterwarnings("error")
def test_leaving_the_bounds_is_told_from_running_out_of_time():
    stable, unstable = [0.5, 0, 0, 0.5], [-1, 0, 0, -1]
    timed = bounded(gymnasium.Wrapper(gymnasium.wrappers.TimeLimit(Bounded(), 40)))
    assert timed([unstable, stable]).tolist() == [[np.inf], [40]]
    with pytest.raises(ValueError, match="cuts an episode after 10 steps"):
        bounded(gymnasium.Wrapper(gymnasium.wrappers.TimeLimit(Bounded(), 10)))
    with pytest.warns(SafetyWarning, match="no TimeLimit.*horizon=3") as caught:
        assert bounded(Bounded())([unstable, stable, unstable]).tolist() == [
            [np.inf],
            [40],
            [np.inf],
        ]
    assert len(caught) == 1


def test_state_feedback_takes_one_matrix():
    plant, K = bounded(Bounded()), np.array([[0.5, 0.1], [0, 0.5]])
    assert plant(K).tolist() == [[40]]
    assert plant([K.ravel(), K.ravel()]).shape == (2, 1)
