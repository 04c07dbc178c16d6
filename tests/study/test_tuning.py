"""Every kind of parameter, goal and limit is tuned, safely."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_safeslope import NoSafePointError, Range, SafetyWarning, Simulator, Study
from tests.study.support import LIMIT, RANGES, START, drive, gain_of, make, noisy, plant, simulator


def peaks(asks):
    return [plant(x["kp"], x["ti"])["peak"] for x in asks]


def test_a_run_is_clean_converges_and_says_what_to_expect():
    study = make(units={"cost": "K s"})
    assert study.run(noisy(), budget=30, progress=False) == study.status == "converged"
    best = study.recommend()
    assert max(peaks(study.history)) <= LIMIT
    assert gain_of(best.parameters) > 0.9
    for name, value in plant(**best.parameters).items():
        assert best.outputs[name].lower <= value <= best.outputs[name].upper
    assert best.margins == {"peak": pytest.approx(LIMIT - best.outputs["peak"].upper)}
    assert " K s" in study.status_reason
    assert list(pd.DataFrame(study.history))[:6] == ["trial", "kp", "ti", "cost", "peak", "outcome"]
    for _ in range(3):
        drive(study, 1, noisy(seed=len(study.history)))
        assert study.status == "converged"


def test_without_a_simulator():
    study = make(simulator=None)
    assert max(peaks(drive(study, 25, noisy()))) <= LIMIT
    assert (gain_of(study.recommend().parameters) > 0.8, study.simulator_calls) == (True, 0)


@pytest.mark.parametrize("simulated", [True, False])
def test_asks_are_plain_typeable_values_of_their_kind_and_are_certified_as_rounded(simulated):
    seen = []

    def rig(kp, ti, n, taps, fixed, name, gain=1.1):
        seen.append((type(n), type(taps), fixed, name, 0 <= kp <= 10, 1 <= ti <= 5))
        return plant(kp, ti, gain) | {"cost": plant(kp, ti, gain)["cost"] - n - taps / 8}

    parameters = {"kp": Range(0, 10, step=0.1), "ti": Range(1, 5, log=True)}
    parameters |= {"n": Range(1, 30, step=1), "taps": [2, 4, 8, 16], "fixed": 0.7, "name": "pid"}
    start = START | {"n": 3, "taps": 4}
    study = make(parameters, start=start, simulator=simulator(rig) if simulated else None)
    for trial in range(8):
        x = study.ask()
        assert (x, list(x)) == (study.ask(), list(parameters))
        assert [type(value) for value in x.values()] == [float, float, int, int, float, str]
        assert (x["kp"], x["ti"]) == (round(x["kp"], 1), round(x["ti"], 4))
        assert x["taps"] in parameters["taps"]
        told = study.explain()
        assert told.parameters == json.loads(json.dumps(x))
        assert told.trusted or (trial and told.certified and told.margins["peak"] >= 0)
        study.tell(x, rig(**x))
    assert set(seen) == {(int, int, 0.7, "pid", True, True)}
    assert rig(**study.recommend().parameters)["cost"] < study.history[0]["cost"]


def modes(kp, ti, mode, gain=1.1):
    readings = plant(kp, ti, gain)
    more = {"slow": (0, 0), "fast": (-9, 0), "wild": (-12, 20)}[mode]
    return {"cost": readings["cost"] + more[0], "peak": readings["peak"] + more[1]}


def test_a_choice_is_entered_on_the_simulators_word():
    parameters = RANGES | {"mode": ["wild", "slow", "fast"]}
    study = make(parameters, start=START | {"mode": "slow"}, simulator=simulator(modes))
    assert {x["mode"] for x in drive(study, 14, modes)} == {"slow", "fast"}
    assert study.recommend().parameters["mode"] == "fast"


@pytest.mark.parametrize("starts", [["slow"], ["slow", "fast"]])
def test_without_a_simulator_a_choice_needs_a_start_of_its_own(starts):
    parameters = RANGES | {"mode": ["wild", "slow", "fast"]}
    study = make(parameters, start=[START | {"mode": mode} for mode in starts], simulator=None)
    assert {x["mode"] for x in drive(study, 6, modes)} == set(starts)
    assert study.recommend().parameters["mode"] == starts[-1]
    assert "Give it a start" in study.explain(START | {"mode": "wild"}).reason


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("kind", [2.0, [1.0, 2.0], ["only"]])
def test_a_study_with_almost_nothing_to_choose_stops(kind, simulated):
    def rig(k, gain=1.0):
        return {"cost": gain * (1.0 if k == "only" else k), "peak": 0.1}

    start = {"k": kind if kind == 2.0 else kind[-1]}
    study = make({"k": kind}, start=start, simulator=simulator(rig) if simulated else None)
    assert study.run(rig, 25, progress=False) in ("converged", "stalled")


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize(("cost", "peak", "kp"), [(1e-6, 1e9, 1e3), (-1, 1, 1), (1, -1, 1)])
def test_units_and_signs_change_nothing(cost, peak, kp, simulated):
    def restated(k, ti, gain=1.1):
        readings = plant(k / kp, ti, gain)
        return {"cost": cost * readings["cost"], "peak": peak * readings["peak"]}

    other = make(
        {"k": Range(0, 10 * kp), "ti": Range(1, 5)},
        start={"k": 2.0 * kp, "ti": 2.0},
        simulator=simulator(restated) if simulated else None,
        **{"minimize" if cost > 0 else "maximize": "cost"},
        **{"upper": None, "upper" if peak > 0 else "lower": {"peak": peak * LIMIT}},
    )
    plain = make(simulator=simulator() if simulated else None, units={"kp": "%/K"})
    expected = [[x["kp"] * kp, x["ti"]] for x in drive(plain, 4)]
    np.testing.assert_allclose([list(x.values()) for x in drive(other, 4, restated)], expected)
    assert other.recommend().cost == pytest.approx(cost * plain.recommend().cost, rel=1e-4)


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_both_sides_of_a_band_hold(goal, simulated):
    def rig(kp, ti, gain=1.1):
        return {"cost": gain * kp + 0.1 * ti, "peak": gain * kp}

    band = {"lower": {"peak": 3.0}, "upper": {"peak": 6.0}, "start": {"kp": 4.0, "ti": 2.0}}
    study = make(**{goal: "cost"}, **band, simulator=simulator(rig) if simulated else None)
    found = peaks(drive(study, 12, noisy(rig, 0.01)))
    assert 3 <= min(found) <= max(found) <= 6
    moved = study.recommend().parameters["kp"] - 4
    assert (moved if goal == "maximize" else -moved) > 0.5


def test_a_bounded_objective_alone_takes_bare_numbers():
    def cost(kp, ti, gain=1.1):
        return plant(kp, ti, gain)["cost"]

    study = make(upper={"cost": 50}, simulator=simulator(cost))
    drive(study, 6, cost)
    assert max(row["cost"] for row in study.history) <= 50
    assert study.recommend().cost < 0.8 * cost(**START)


def test_a_known_rule_holds_for_asks_simulations_and_the_recommendation():
    def model(kp, ti, gain):
        assert kp + ti <= 6 + 1e-9
        return plant(kp, ti, gain)

    study = make(allowed=lambda kp, ti: kp + ti <= 6, simulator=simulator(model))
    asks = drive(study, 7)
    study.tell({"kp": 5, "ti": 3}, plant(5, 3))
    asks += [*drive(study, 2), study.recommend().parameters]
    assert 5 < max(x["kp"] + x["ti"] for x in asks) <= 6
    refused = study.explain({"kp": 5, "ti": 3})
    assert (refused.standing, "allowed" in refused.reason) == ("not certified", True)


def test_known_noise_is_used_and_a_lower_risk_widens_the_intervals():
    def width(**options):
        study = make(simulator=None, **options)
        study.tell(START, plant(**START))
        return np.ptp(study.explain(START).outputs["peak"])

    noise = {"peak": 0.1}
    assert width(noise={"peak": 0}) < width(noise={"peak": 0.01}) < width(noise=noise) / 5
    assert width(noise=noise, risk=0.025) == pytest.approx(0.2 * stats.t.isf(0.025, 8), rel=0.05)
    assert width(noise=noise, risk=1e-4) == pytest.approx(0.2 * stats.t.isf(1e-4, 8), rel=0.1)


def test_the_seed_decides_the_asks_and_no_global_generator_is_touched():
    state = np.random.get_state()[1].copy()
    first, again, *others = (drive(make(simulator=None, seed=seed), 4) for seed in (1, 1, 2, 3, 4))
    assert first == again
    assert any(first != other for other in others)
    assert (np.random.get_state()[1] == state).all()


def test_starts_are_measured_first_with_their_own_digits():
    starts = [{"kp": 1.23456789, "ti": 2.0}, {"ti": 3.0, "kp": 2.05}]
    study = make({"kp": Range(0, 10, step=0.1), "ti": Range(1, 5)}, start=pd.DataFrame(starts))
    assert study.status == "searching"
    with pytest.raises(NoSafePointError, match="Measure the start"):
        study.recommend()
    assert drive(study, 2) == starts


def test_run_records_a_failure_and_passes_on_the_rigs_own_error(capsys):
    study = make(simulator=None)
    study.run(plant, 2)
    assert "2/2" in capsys.readouterr().err
    with pytest.raises(ZeroDivisionError):
        study.run(lambda **x: 1 / 0, 1, progress=False)
    with pytest.warns(SafetyWarning, match="recorded as a failure|Set it to"):
        study.run(lambda **x: {"cost": np.nan, "peak": None}, 1, progress=False)
    assert [row["outcome"] for row in study.history] == ["safe", "safe", "failed"]


@pytest.mark.parametrize("heat", [lambda x: 0.2625 * x, lambda x: np.exp(x / 5) / 20])
def test_without_a_simulator_an_integer_leaves_its_start(heat):
    study = Study({"x": Range(0, 40, step=1)}, minimize="y", upper={"heat": 6.8}, start={"x": 8})
    rig = noisy(lambda x: {"y": 50 + (x / 4 - 8) ** 2, "heat": heat(x)})
    furthest = max(ask["x"] for ask in drive(study, 25, rig))
    assert furthest >= 20
    assert heat(furthest) <= 6.8


def test_imported_trials_count_before_the_simulator_has_run_at_them():
    study = make(simulator=simulator(calls_per_trial=200))
    points = np.random.default_rng(0).uniform([0, 1], [5.6, 5], (100, 2))
    rows = [{"kp": kp, "ti": ti, **plant(kp, ti)} for kp, ti in [(2.0, 2.0), *points]]
    study.tell_table(pd.DataFrame(rows))
    best = min(row["cost"] for row in rows)
    assert plant(**study.recommend().parameters)["cost"] < best + 0.5


@pytest.mark.parametrize("simulated", [False, True])
def test_a_cost_on_a_large_offset_is_not_taken_for_flat(simulated):
    def rig(x, gain=1.0):
        return {"y": 1e6 + (gain * x - 8) ** 2, "m": x}

    model = Simulator(rig, {"gain": "1 +- 5%"}, calls_per_trial=60) if simulated else None
    study = Study(
        {"x": Range(0, 10)}, minimize="y", upper={"m": 20}, start={"x": 2}, simulator=model
    )
    assert study.run(rig, 50, progress=False) == "converged"
    assert study.recommend().parameters["x"] == pytest.approx(8, abs=0.5)
    assert ("near the trials only" in study.status_reason) != simulated


def test_a_failure_is_not_forgotten_under_drift():
    study, failed = make(simulator=None, drift=400), {"kp": 2.1, "ti": 2.0}
    study.tell_failure(failed)
    points = np.random.default_rng(0).uniform([1.5, 1.8], [2.5, 2.2], (110, 2))
    study.tell_table(pd.DataFrame([{"kp": kp, "ti": ti, **plant(kp, ti)} for kp, ti in points]))
    assert study.explain({"kp": 1.7, "ti": 2.0}).certified
    assert "Trial 1 failed" in study.explain(failed).reason


def test_without_a_simulator_a_parameter_without_effect_does_not_hold_the_others_back():
    def rig(kp, kd):
        return {"cost": 10 + (kp - 4) ** 2 - 8 * max(kd - 0.9, 0), "peak": kp + 6 * kd}

    study = Study(
        {"kp": Range(0, 10), "kd": Range(0, 1)},
        minimize="cost",
        upper={"peak": 6},
        start={"kp": 1, "kd": 0.05},
    )
    assert study.run(noisy(rig), 70, progress=False) != "stalled"
    assert rig(**study.recommend().parameters)["cost"] < 10.1


def test_a_start_right_beside_its_limit_is_left_in_small_steps():
    def rig(x, y, shift=0.0):
        return {"value": (x - shift) ** 4 + (y - shift) ** 4}

    study = Study(
        {"x": Range(-4, 5), "y": Range(-4, 5)},
        minimize="value",
        upper={"value": 164},
        start={"x": 3, "y": 3},
        simulator=Simulator(lambda x, y: rig(x, y, 0.6), calls_per_trial=100),
    )
    values = [rig(**x)["value"] for x in drive(study, 20, rig)]
    assert max(values) == 162
    assert min(values) < 81
