"""A rig far in the tail of what was stated, and the members that must cover it."""

import numpy as np
import pytest

from botorch_safeslope import Range, Simulator, Study
from botorch_safeslope.control import LQREnsemble, LQRObjective
from botorch_safeslope.simulation.covering import covering_rows
from tests.study.support import drive

LIMIT = 4.4
A, B = np.array([[1, 0.3], [0, 1.02]]), np.array([0.05, 0.6])
GAIN_ALONE = {"gain": "1 +- 50%"}
ENTRIES = {"a11": "1 +- 0.02", "a12": "0.3 +- 0.02", "a21": "0 +- 0.02", "a22": "1.02 +- 0.02"}


def log_cost(k1, k2, gain, a11=1.0, a12=0.3, a21=0.0, a22=1.02, **idle):
    x, v, cost = 1.0, 0.5, 0.0
    for _ in range(30):
        u = -k1 * x - k2 * v
        cost = cost + x**2 + v**2 + u**2
        x, v = a11 * x + a12 * v + 0.05 * gain * u, a21 * x + a22 * v + 0.6 * gain * u
    return np.log(cost) + 1e-4 * sum(idle.values())


def study_of(simulator, start=(0.2, 0.3), step=None, **options):
    return Study(
        {"k1": Range(0.05, 2, step=step), "k2": Range(0.05, 3, step=step)},
        minimize="cost",
        upper={"cost": LIMIT},
        start={"k1": start[0], "k2": start[1]},
        simulator=simulator,
        **options,
    )


def rig_at(score):
    return lambda k1, k2: {"cost": log_cost(k1, k2, np.exp(0.5 * score))}


def assert_tuned_safely(study, rig):
    assert max(rig(**x)["cost"] for x in drive(study, 10, rig)) <= LIMIT
    least = rig(*np.meshgrid(*[np.arange(0.05, 1, 0.05)] * 2))["cost"].min()
    assert rig(**study.recommend().parameters)["cost"] < least + 0.05


@pytest.mark.parametrize("step", [None, 0.05])
@pytest.mark.parametrize(("score", "start"), [(2.4, (1, 0.5)), (2.7, (0.2, 0.3)), (3, (0.6, 0.25))])
def test_a_rig_between_the_outermost_members_is_tuned_safely(score, start, step):
    simulator = Simulator(log_cost, GAIN_ALONE | ENTRIES, vectorized=True)
    assert_tuned_safely(study_of(simulator, start, step), rig_at(score))


def test_further_uncertain_values_that_hardly_matter_make_no_ask_bolder():
    def boldness(uncertain):
        """Return how much of the way to instability the boldest ask goes, for several rigs."""
        shares = []
        for score in (1, 2.3, 2.6, 2.75, 2.9):
            study = study_of(Simulator(log_cost, uncertain, vectorized=True))
            asks = drive(study, 7, rig_at(score))
            assert max(rig_at(score)(**x)["cost"] for x in asks) <= LIMIT
            shares.append(max(np.exp(0.5 * score) * B @ list(x.values()) / 2 for x in asks))
        return np.array(shares)

    # Other members give other asks, which differ either way by about 0.05 on a single rig.
    alone = boldness(GAIN_ALONE)
    idle = {f"idle{i}": "0 +- 1" for i in range(12)}
    for uncertain in (idle | GAIN_ALONE, ENTRIES | GAIN_ALONE | idle):
        assert np.mean(boldness(uncertain) - alone) < 0.03


def test_a_further_uncertain_value_that_does_nothing_changes_no_ask():
    def asks(uncertain):
        return drive(study_of(Simulator(log_cost, uncertain, vectorized=True)), 5, rig_at(2.6))

    idle = {f"idle{i}": "0 +- 1e-12" for i in range(40)}
    assert asks(GAIN_ALONE | idle) == asks(GAIN_ALONE)


@pytest.mark.parametrize("order", ["zwg", "gwz", "wzg"])
def test_a_cliff_that_no_reading_foretells_is_kept_away_from_at_three_sd(order):
    def resonance(kp, ki, g=1.0, w=10.0, z=0.15):
        poles = np.roots([1, 1 + 2 * z * w, 2 * z * w + w**2, w**2 * (1 + g * kp), g * w**2 * ki])
        return {"cost": 1 / ki + 3 / (1 + kp), "decay": min(-poles.real.max(), 0.06)}

    stated = {"g": "1 +- 10%", "w": "10 +- 10%", "z": "0.15 +- 25%"}
    study = Study(
        {"kp": Range(0.1, 6), "ki": Range(0.05, 1.5)},
        minimize="cost",
        lower={"decay": 0.02},
        start={"kp": 0.3, "ki": 0.15},
        simulator=Simulator(resonance, {name: stated[name] for name in order}),
    )
    drive(study, 7, lambda kp, ki: resonance(kp, ki, z=0.15 * np.exp(-0.75)))
    assert all(trial["outcome"] == "safe" for trial in study.history)
    assert study.recommend().cost < 0.5 * study.history[0]["cost"]


class Opaque:
    """An objective whose gain shows only in its results."""

    def __init__(self, gain):
        self.cost = lambda gains: log_cost(*np.transpose(gains), gain)

    def __call__(self, gains):
        return self.cost(gains)

    def outputs(self, gains, names):
        return {"cost": self.cost(gains)}


def mild_members_first(make):
    scores = np.random.default_rng(0).standard_normal(256)
    return [make(np.exp(0.5 * score)) for score in sorted(scores, key=abs)]


def ready(gain):
    return LQRObjective(A, gain * B, z0=[1, 0.5], horizon=30)


@pytest.mark.parametrize(
    "members",
    [mild_members_first(ready), LQREnsemble(mild_members_first(ready)), mild_members_first(Opaque)],
    ids=["list", "stacked", "opaque"],
)
def test_the_extremes_of_an_ensemble_count_wherever_they_stand(members):
    study = study_of(Simulator(members))
    study.ask()
    assert study.simulator_calls <= 2 * 200
    assert_tuned_safely(study, rig_at(2.6))


def test_a_restart_keeps_the_chosen_members(tmp_path):
    def opened(**options):
        return study_of(Simulator(mild_members_first(Opaque)), **options)

    rig, journal = rig_at(2.6), tmp_path / "run.jsonl"
    first = drive(opened(journal=journal), 2, rig)
    resumed = opened(journal=journal)
    assert first + drive(resumed, 1, rig) == drive(opened(), 3, rig)
    assert resumed.simulator_calls <= 200


def test_the_chosen_rows_hold_both_ends_of_every_feature_and_no_repeat():
    features = np.random.default_rng(0).standard_normal((256, 6)) * [1, 10, 0.01, 1, 1, 0]
    features[200, 0] = np.nan
    rows = covering_rows(features, 32)
    assert len(set(rows)) == 32
    assert {200, *np.nanargmin(features[:, :5], axis=0), *features[:, :5].argmax(axis=0)} <= {*rows}
    assert len(set(covering_rows(np.ones((40, 2)), 32))) == 32
