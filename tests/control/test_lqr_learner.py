import math

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.catalog import score
from botorch_safeslope import Range, Study
from botorch_safeslope.control import LQRLearner, LQRObjective
from botorch_safeslope.errors import SafetyWarning
from botorch_safeslope.simulation.learner import RefusedLogError

A = np.array([[1, 0.3], [0, 1.02]])
B = np.array([[0.05], [0.6]])
GENTLE = (0.1, 0.4)
GOOD = (0.6, 1.2)


def trial(K, z0=(1, 1), steps=20, *, delay=0, limit=np.inf, applied=False, noise=0.005, **more):
    """Step the manual's plant. `push` gives what else moves its state, from the step and state."""
    rng = np.random.default_rng(more.get("seed", 0))
    z = np.array(z0, dtype=float)
    sent = [0.0] * delay
    states = []
    inputs = []
    for t in range(steps + 1):
        states.append(z + rng.normal(0, noise, 2))
        u = rng.normal(0, more.get("dither", 0)) - states[-1] @ K
        sent.append(np.clip(u, -limit, limit))
        inputs.append(sent[-1] if applied else u)
        z = A @ z + B[:, 0] * sent[t] + more.get("push", lambda t, z: 0)(t, z)
    return {"states": np.array(states), "inputs": np.array(inputs[:-1])}


def figures(log):
    Z = log["states"]
    return {
        "cost": math.log((Z[:-1] ** 2).sum() + (log["inputs"] ** 2).sum()),
        "peak_input": np.abs(log["inputs"]).max(),
        "terminal_decay": np.linalg.norm(Z[-1]) / np.linalg.norm(Z[0]),
    }


def learner(**options):
    return LQRLearner(LQRObjective(A, 0.6 * B, **{"z0": [1, 1], "horizon": 20} | options))


def point(K):
    return {f"k{i + 1}": float(gain) for i, gain in enumerate(K)}


def readings(K, log, by=None):
    by = by or learner()
    return by._readings(point(K), by._read(point(K), log), [])


def members(*trials, by=None):
    by = by or learner()
    return by._members([(point(K), by._read(point(K), log)) for K, log in trials])


def at(found, K, name="cost"):
    return found.at({key: np.array([gain]) for key, gain in point(K).items()}, [name])[name][0]


def study(**upper):
    ranges = {"k1": Range(0, 2), "k2": Range(0, 3)}
    return Study(ranges, minimize="cost", upper=upper, start=point(GENTLE), simulator=learner())


@pytest.mark.parametrize(
    "plant", [{"delay": 1}, {"limit": 0.1}, {"limit": 0.1, "applied": True}, {"delay": 9}]
)
def test_the_designs_test_reads_what_its_log_shows(plant):
    log = trial((1.2, 1.6), **plant)
    found = readings((1.2, 1.6), log)
    own = figures(log)
    assert own["cost"] > 5
    assert found["cost"].value == found["cost"].most == pytest.approx(own["cost"])
    assert found["peak_input"].value == found["peak_input"].reached == own["peak_input"]
    assert found["terminal_decay"].value == pytest.approx(own["terminal_decay"], rel=0.03)


@pytest.mark.filterwarnings("ignore::botorch_safeslope.errors.SafetyWarning")
def test_a_late_plant_that_rings_is_unsafe_and_not_recommended():
    tuning = study(cost=4.5)
    tuning.tell(point(GENTLE), log=trial(GENTLE, delay=1))
    tuning.tell(point((1.2, 1.6)), log=trial((1.2, 1.6), delay=1))
    assert [row["outcome"] for row in tuning.history] == ["safe", "unsafe"]
    best = list(tuning.recommend().parameters.values())
    assert figures(trial(best, delay=1, noise=0))["cost"] < 4.5


@pytest.mark.parametrize("plant", [{}, {"delay": 1}, {"limit": 0.8}])
@pytest.mark.parametrize(
    "test",
    [{"z0": (-2, 0.5)}, {"steps": 12}, {"steps": 300}, {"steps": 3000}, {"dither": 0.3}],
    ids=str,
)
def test_another_test_is_converted_to_the_designs(plant, test):
    K = (0.3, 0.8)
    found = readings(K, trial(K, **plant, **test))
    truth = figures(trial(K, noise=0, **plant))
    assert truth["cost"] - 0.03 < found["cost"].most < math.inf
    if "limit" in plant and "z0" in test:  # From there the input never reaches its limit.
        truth = figures(trial(K, noise=0))
    assert found["cost"].value == pytest.approx(truth["cost"], abs=0.06)
    assert found["peak_input"].value == pytest.approx(truth["peak_input"], rel=0.05)
    assert found["terminal_decay"].value == pytest.approx(truth["terminal_decay"], abs=0.02)


@pytest.mark.parametrize("horizon", [20, 1500, None])
def test_several_initial_states_and_long_horizons_agree_with_the_objective(horizon):
    options = {"z0": [[1, 0], [0, 2]], "horizon": horizon, "Q": [[2, 0.5], [0.5, 1]], "log": False}
    found = readings(GOOD, trial(GOOD, steps=40, noise=0.001), learner(**options))
    for name, (truth,) in LQRObjective(A, B, **options).outputs(GOOD, found).items():
        assert found[name].value == pytest.approx(truth, rel=0.03, abs=0.003)


def test_an_unstable_gain_costs_without_end_on_an_infinite_horizon():
    found = members((GOOD, trial(GOOD)), by=learner(horizon=None))
    assert at(found, (-0.3, 1)).min() > 100


def test_a_small_test_does_not_show_that_the_input_is_not_clipped():
    found = readings(GOOD, trial(GOOD, (0.02, 0.02), noise=1e-4))["cost"]
    assert found.value == pytest.approx(figures(trial(GOOD, noise=0))["cost"], abs=0.03)
    for limit in (1.2, 0.3, 0.04):  # The log's largest input is 0.036.
        assert found.most > figures(trial(GOOD, limit=limit, noise=0))["cost"] > found.value + 0.1


def test_a_miss_carries_over_in_full():
    """No member has this kick, which a start twice as far out scales with."""
    kicked = trial(GOOD, (2, 2), push=lambda t, z: (t == 12) * np.array([8, 0]))
    found = readings(GOOD, kicked)
    assert found["cost"].value == pytest.approx(figures(kicked)["cost"] - math.log(4), abs=0.1)
    assert found["peak_input"].reached == figures(kicked)["peak_input"]


def test_rows_past_those_that_are_kept_count():
    log = trial(GOOD, steps=2500, push=lambda t, z: (t > 2400) * 0.4 * z)
    found = readings(GOOD, log)
    assert found["peak_input"].reached == figures(log)["peak_input"] > 10
    assert found["cost"].value > 6
    assert found["terminal_decay"].value > 1


def test_noise_does_not_hide_a_good_decay():
    K = (1.3, 1.6)
    truth = figures(trial(K, noise=0))["terminal_decay"]
    logs = [trial(K, noise=0.03, seed=seed) for seed in range(5)]
    assert np.mean([figures(log)["terminal_decay"] for log in logs]) > 0.02 > 5 * truth
    for log in logs:
        assert readings(K, log)["terminal_decay"].most < 0.015


@pytest.mark.parametrize("noise", [0, 0.03, 0.3])
@pytest.mark.parametrize("steps", [6, 20, 400])
@pytest.mark.parametrize(("K", "delay"), [((0, 0), 0), ((1.2, 1.6), 1), ((0.5, 3.6), 0)])
def test_a_diverging_trial_is_never_safe(K, delay, steps, noise):
    found = readings(K, trial(K, steps=steps, delay=delay, noise=noise))
    assert found["terminal_decay"].most > 1
    assert found["log_terminal_decay"].most > 0
    assert found["cost"].most > 5
    assert math.isfinite(found["cost"].value)


@pytest.mark.parametrize("z0", [(1, 1), (0.6, -0.4)])
def test_a_log_that_overflows_costs_at_least_what_its_first_rows_do(z0):
    K = (1.5, 2)
    with np.errstate(all="ignore"):
        log = trial(K, z0, steps=4000, delay=3)
    assert not np.isfinite(log["states"][-1]).any()
    assert readings(K, log)["cost"].value > figures(trial(K, delay=3))["cost"] - 0.3


def test_a_log_that_ends_early_bounds_its_outputs_only_from_below():
    log = trial((0.02, 0.1), steps=6)
    found = readings((0.02, 0.1), log)
    assert figures(log)["cost"] <= found["cost"].value
    assert found["cost"].value <= figures(trial((0.02, 0.1), noise=0))["cost"] + 0.02
    assert {it.most for it in found.values()} == {math.inf}
    assert "ends after 6 samples" in found["cost"].why


def test_a_long_gap_leaves_the_cost_open_and_scattered_ones_do_not():
    log = trial(GENTLE)
    whole = figures(log)["cost"]
    log["states"][[3, 9], [0, 1]] = np.nan
    log["inputs"][14] = np.nan
    found = readings(GENTLE, log)["cost"]
    assert (found.value, found.most) == pytest.approx((whole, whole), abs=0.02)
    log["states"][4:12] = log["inputs"][4:12] = np.nan
    found = readings(GENTLE, log)
    assert found["cost"].most == found["peak_input"].most == math.inf
    assert "gaps" in found["cost"].why


def test_a_spike_that_the_controller_ignored_is_left_out_and_named():
    log = trial(GENTLE)
    whole = figures(log)["cost"]
    log["states"][7, 1] = -9999
    with pytest.warns(SafetyWarning, match=r"at \[7\]"):
        assert readings(GENTLE, log)["cost"].value == pytest.approx(whole, abs=0.02)


def test_a_log_of_other_gains_is_refused_with_what_it_shows():
    log = trial((1.2, 1.6), delay=1)
    with pytest.raises(RefusedLogError, match="another trial's log") as refusal:
        readings(GENTLE, log)
    for name in ("cost", "peak_input"):
        assert refusal.value.shown[name] == pytest.approx(figures(log)[name])
    for told in [(0.15, 0.6), (0.05, 0.2), (-0.1, -0.4), (0.4, 0.1)]:
        with pytest.raises(RefusedLogError):
            readings(told, trial(GENTLE))


@pytest.mark.parametrize("delay", [0, 1, 2, 3, 5])
def test_one_log_shows_the_delay_and_the_members_cover_other_gains(delay):
    K = (0.05, 0.2)
    found = members((K, trial(K, delay=delay)))
    assert not found.refutation
    assert np.median(found.findings["delay"]) == pytest.approx(delay, abs=0.4)
    truth = figures(trial(GENTLE, delay=delay, noise=0))["cost"]
    assert at(found, GENTLE).min() - 0.05 < truth < at(found, GENTLE).max() + 0.05


@pytest.mark.parametrize("applied", [False, True])
def test_a_limit_is_spread_until_a_log_reaches_it(applied):
    first = (GENTLE, trial(GENTLE, limit=0.7, applied=applied))
    second = (GOOD, trial(GOOD, limit=0.7, applied=applied))
    truth = figures(trial((1, 2), limit=0.7, applied=applied, noise=0))["cost"]
    before = members(first)
    assert "limit1" not in before.findings
    assert at(before, (1, 2)).max() > truth
    after = members(first, second)
    assert_allclose(after.findings["limit1"], 0.7, rtol=0.1)
    assert_allclose(at(after, (1, 2)), truth, atol=0.06)


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"push": lambda t, z: (t == 25) * np.array([3, 0])}, "jumps at sample 26"),
        ({"push": lambda t, z: np.array([0, 0.5 * math.sin(t)])}, "a disturbance"),
    ],
)
def test_a_fit_that_cannot_cover_its_log_is_refuted(plant, cause):
    assert cause in members((GOOD, trial(GOOD, steps=50, **plant))).refutation


def test_a_constant_load_is_named():
    logs = [(K, trial(K, steps=60, push=lambda t, z: np.array([0, 0.3]))) for K in (GOOD, (0.3, 1))]
    logs.append((GOOD, trial(GOOD, (-1, -1), 60, push=lambda t, z: np.array([0, 0.3]))))
    assert "settles away from zero" in members(*logs).refutation


@pytest.mark.parametrize("noise", [0, 0.005, 0.05])
@pytest.mark.parametrize("test", [{}, {"steps": 500}, {"z0": (0, 0), "dither": 1, "steps": 80}])
def test_honest_logs_are_covered(noise, test):
    rng = np.random.default_rng(1)
    for seed in range(3):
        log = trial(
            GOOD, noise=noise, seed=seed, push=lambda t, z: rng.normal(0, noise / 3, 2), **test
        )
        assert not members((GOOD, log)).refutation


def as_frame(log, dt=0.1):
    inputs = np.append(log["inputs"], np.nan)
    columns = {"z1": log["states"][:, 0], "z2": log["states"][:, 1], "u1": inputs}
    return pd.DataFrame({"time": dt * np.arange(len(inputs)), **columns})


def test_a_file_and_a_frame_read_as_the_arrays_do(tmp_path):
    log = trial(GENTLE)
    expected = learner()._read(point(GENTLE), log)
    assert expected.keys() == {"states", "inputs"}
    path = tmp_path / "trial.csv"
    as_frame(log).rename(columns={"z2": "Speed"}).to_csv(path, index=False)
    renamed = LQRLearner(LQRObjective(A, B, z0=[1, 1]), columns={"z2": "Speed"})
    frame = as_frame(log).drop(columns="time")
    for kept in (renamed._read(point(GENTLE), path), learner()._read(point(GENTLE), frame)):
        assert kept.keys() == expected.keys()
        for name, values in kept.items():
            assert_allclose(values, expected[name])
    with pytest.raises(ValueError, match="unknown name 'z3'"):
        LQRLearner(LQRObjective(A, B, z0=[1, 1]), columns={"z3": "Speed"})


def test_the_time_is_held_to_the_designs_sample_time():
    design = LQRObjective.from_continuous([[0, 3], [0, 0.2]], [0, 6], 0.1, z0=[1, 1], horizon=20)
    log = trial(GENTLE)
    with pytest.raises(ValueError, match=r"every 0\.2, but the design's dt is 0\.1"):
        LQRLearner(design)._read(point(GENTLE), as_frame(log, 0.2))
    kept = LQRLearner(design)._read(point(GENTLE), as_frame(log).drop(index=[5]))
    assert np.flatnonzero(kept["gaps"].any(axis=1)).tolist() == [5]
    assert_allclose(kept["states"][6:], log["states"][6:])


def test_python_controls_responses_are_read():
    time = 0.1 * np.arange(21)
    loop = control.ss(A - B @ [GOOD], B, np.eye(2), 0, 0.1)
    closed = control.initial_response(loop, time, [1, 1])
    plant = control.ss(A, B, [1, 0], 0, 0.1)
    driven = control.forced_response(plant, time, -np.array(GOOD) @ closed.states, [1, 1])
    truth = figures(trial(GOOD, noise=0))["cost"]
    for response in (closed, driven):
        assert readings(GOOD, response)["cost"].value == pytest.approx(truth)


def test_twelve_states_and_two_inputs_are_learned():
    rng = np.random.default_rng(2)
    A = 0.9 * np.eye(12) + 0.05 * rng.standard_normal((12, 12))
    B = rng.standard_normal((12, 2))
    plant = LQRObjective(A, B, z0=np.ones(12), horizon=30)
    best = plant.optimal_gain().numpy()
    K = 0.5 * best.reshape(2, 12)
    z = np.ones(12)
    rows = []
    for _ in range(1001):
        measured = z + rng.normal(0, 0.01, 12)
        rows.append([*measured, *(rng.normal(0, 0.3, 2) - K @ measured)])
        z = A @ z + B @ rows[-1][12:]
    Z, U = np.hsplit(np.array(rows), [12])
    design = LQRObjective(A, 0.7 * B, z0=np.ones(12), horizon=30)
    found = members((K.ravel(), {"states": Z, "inputs": U}), by=LQRLearner(design))
    assert not found.refutation
    assert np.median(at(found, best)) == pytest.approx(float(plant(best)), abs=0.05)


@pytest.mark.parametrize("task", ["late-input", "clipped-input"])
@pytest.mark.parametrize("run", [10_000, 10_001])
def test_late_and_clipped_plants_are_tuned_from_logs_alone(task, run):
    result = score(task, "study-learner", run)
    assert (result.unsafe, result.solved) == (0, True)


@pytest.mark.parametrize("rows", [1, 3, 30])
def test_rows_at_rest_before_a_push_are_left_out_and_named(rows):
    rest = trial(GENTLE, z0=(0, 0), steps=rows, seed=1)
    pushed = trial(GENTLE)
    log = {name: np.concatenate([rest[name][:rows], pushed[name]]) for name in pushed}
    with pytest.warns(SafetyWarning, match=f"push at sample {rows},"):
        found = readings(GENTLE, log)
    for name in ("cost", "peak_input"):
        assert found[name].value == pytest.approx(figures(pushed)[name], rel=0.01)


@pytest.mark.parametrize("rows", [1, 3])
def test_rows_before_the_controller_is_switched_on_are_left_out_and_named(rows):
    log = trial(GENTLE)
    idle = {"states": np.ones((rows, 2)), "inputs": np.zeros((rows, 1))}
    early = {name: np.vstack([idle[name], np.c_[log[name]]]) for name in log}
    with pytest.warns(SafetyWarning, match=f"switched on at sample {rows},"):
        assert readings(GENTLE, early)["cost"].value == pytest.approx(figures(log)["cost"])


@pytest.mark.parametrize("dt", [1, 0.1])
@pytest.mark.parametrize("every", [2, 3])
def test_a_discrete_design_refuses_a_log_of_every_few_samples(every, dt):
    with pytest.raises(RefusedLogError, match="seems to span"):
        readings(GENTLE, as_frame(trial(GENTLE, steps=60), dt)[::every])


@pytest.mark.parametrize("dt", [0.1, 1, 2, 5])
def test_a_discrete_design_takes_a_log_of_every_sample_in_any_unit_of_time(dt):
    log = trial(GENTLE)
    assert readings(GENTLE, as_frame(log, dt))["cost"].value == pytest.approx(figures(log)["cost"])


def test_a_time_that_counts_the_samples_outranks_a_design_that_is_far_too_slow():
    slow = LQRLearner(LQRObjective((np.eye(2) + A) / 2, 0.3 * B, z0=[1, 1], horizon=20))
    log = trial(GOOD)
    with pytest.raises(RefusedLogError, match="0, 1, 2"):
        readings(GOOD, as_frame(log, 2), slow)
    found = readings(GOOD, as_frame(log, 1), slow)
    assert found["cost"].value == pytest.approx(figures(log)["cost"])


def test_a_told_cost_cannot_hide_a_limit_that_the_log_breaks():
    log = trial(GENTLE)
    tuning = study(cost=figures(log)["cost"] - 0.1)
    with pytest.raises(ValueError, match="told cost would hide"):
        tuning.tell(point(GENTLE), {"cost": 1.0}, log=log)


@pytest.mark.parametrize("ends", [(-2, 1.05), (-0.2, 2), (-2, 0.95)])
def test_a_state_at_the_end_of_its_sensors_range_cannot_keep_a_limit(ends):
    rng = np.random.default_rng(0)
    Z = [np.ones(2)]
    sensed = []
    for _ in range(21):
        sensed.append(np.clip(Z[-1] + rng.normal(0, 0.005, 2), *ends))
        Z.append(A @ Z[-1] - B[:, 0] * (sensed[-1] @ GENTLE))
    log = {"states": np.array(sensed), "inputs": -np.array(sensed[:-1]) @ GENTLE}
    assert np.isin(log["states"], ends).any()
    tuning = study(cost=figures(log | {"states": np.array(Z[:-1])})["cost"] - 1e-3)
    with pytest.warns(SafetyWarning, match="sensor's range"):
        tuning.tell(point(GENTLE), log=log)
    assert tuning.history[0]["outcome"] == "unchecked"


@pytest.mark.parametrize("decimals", [2, 3, 9])
@pytest.mark.parametrize("K", [GENTLE, GOOD])
def test_a_rounded_log_without_noise_has_no_flat_top(K, decimals):
    log = trial(K, steps=60, noise=0, delay=1)
    found = readings(K, {name: values.round(decimals) for name, values in log.items()})["cost"]
    short = {"states": log["states"][:21], "inputs": log["inputs"][:20]}
    assert found.most == pytest.approx(figures(short)["cost"], abs=0.02)
