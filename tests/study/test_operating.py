"""Contexts, drift and batches."""

import numpy as np
import pytest

from botorch_safeslope import NoSafePointError, Range
from tests.study.support import LIMIT, START, drive, gain_of, make, noisy, plant, quietly, simulator


def loaded(kp, ti, load, gain=1.1):
    return plant(kp, ti, gain * (1 + 0.03 * load))


def with_load(**options):
    return make(**{"context": {"load": Range(0, 12)}, "simulator": simulator(loaded)} | options)


@pytest.mark.parametrize("model", [simulator(loaded), None], ids=["simulator", "blind"])
def test_trials_at_some_loads_give_a_safe_schedule_for_others(model, path):
    study, loads = with_load(simulator=model, journal=path), [{"load": v} for v in (2, 6, 10)]
    study.run(noisy(loaded), 12 if model else 24, context=loads, stop_early=False, progress=False)
    assert [row["load"] for row in study.history[:4]] == [2, 6, 10, 2]
    assert max(row["peak"] for row in study.history) <= LIMIT
    study = with_load(simulator=model, journal=path)
    untried = study.recommend(context={"load": 7})
    assert (untried.parameters["load"], untried.certified) == (7, True)
    assert untried.cost < 0.9 * loaded(**START, load=7)["cost"]
    schedule = study.schedule()
    assert [row.parameters["load"] for row in schedule] == [0, 3, 6, 9, 12]
    assert max(loaded(**row.parameters)["peak"] for row in [*schedule, untried]) <= LIMIT


def recommended_at_a_resonance(rise):
    """Only the simulator's runs at the untried load show that the best known point is unsafe."""

    def resonant(kp, ti, load, gain=1.1):
        outputs = loaded(kp, ti, load, gain)
        return outputs | {"peak": outputs["peak"] * (1 + rise * np.exp(-100 * (load - 7) ** 2))}

    study = with_load(simulator=simulator(resonant), allowed=lambda kp, **_: kp >= START["kp"])
    loads = [{"load": v} for v in (2, 6, 10)]
    study.run(noisy(resonant), 12, context=loads, stop_early=False, progress=False)
    best = study.recommend(context={"load": 7})
    return best, resonant(**best.parameters)


def test_a_context_that_overturns_the_best_known_point_gets_the_next_best():
    best, truth = recommended_at_a_resonance(0.3)
    assert best.certified
    assert truth["peak"] <= LIMIT
    assert truth["cost"] < 0.9 * loaded(**START, load=7)["cost"]


def test_a_context_in_which_nothing_can_be_certified_gets_the_start():
    best, truth = recommended_at_a_resonance(1.45)
    assert (best.parameters, best.certified) == (START | {"load": 7}, False)
    assert truth["peak"] <= LIMIT


def test_each_context_has_its_own_waiting_ask_which_survives_a_restart(path):
    study = with_load(journal=path)
    assert drive(study, 2, loaded, {"load": 1 / 3})[0] == START | {"load": 1 / 3}
    asks = [study.ask({"load": load}) for load in (0, 12)]
    study = with_load(journal=path)
    assert [study.ask({"load": load}) for load in (0, 12)] == asks == study.pending
    assert study.explain(context={"load": 12}).parameters == asks[1]
    assert study.explain(START, {"load": 3}).parameters == START | {"load": 3}
    assert study.simulator_calls <= 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.ask(), "context 'load' is missing"),
        (lambda s: s.recommend(), "context 'load' is missing"),
        (lambda s: s.ask_many(2), "context 'load' is missing"),
        (lambda s: s.run(loaded, 1, progress=False), "context 'load' is missing"),
        (lambda s: s.ask({"laod": 1}), "Did you mean 'load'"),
        (lambda s: s.ask({"load": 13}), "outside its range"),
        (lambda s: s.recommend({"load": -1}), "outside its range"),
        (lambda s: s.ask({"load": np.nan}), "load contains NaN"),
        (lambda s: s.ask(6), "context must be a dict"),
        (lambda s: s.tell(START, plant(**START)), "lacks the context 'load'"),
        (lambda s: s.explain(START), "lacks the context 'load'"),
    ],
)
def test_a_bad_context_is_refused(call, message, path):
    study = with_load(journal=path)
    assert study.status == "searching"
    before = path.read_bytes()
    with pytest.raises((TypeError, ValueError), match=message):
        call(study)
    assert path.read_bytes() == before


def test_a_start_that_names_its_context_vouches_for_no_other():
    study = with_load(start=START | {"load": 0}, simulator=None)
    with pytest.raises(NoSafePointError, match="no start holds here"):
        study.ask({"load": 12})
    drive(study, 2, loaded, {"load": 0})
    for call in (study.ask, study.recommend):
        with pytest.raises(NoSafePointError, match="in this context"):
            call({"load": 12})


def test_a_start_is_not_asked_in_a_context_where_the_rule_forbids_it():
    study = with_load(allowed=lambda kp, ti, load: kp * load <= 10)
    with pytest.raises(NoSafePointError, match="allowed"):
        study.ask({"load": 12})
    drive(study, 3, loaded, {"load": 4})
    assert max(row["kp"] for row in study.history) <= 2.5


def test_a_context_may_be_a_choice():
    def rig(kp, ti, oil, gain=1.1):
        return loaded(kp, ti, 10 * (oil == "thin"), gain)

    study = make(context={"oil": ["thick", "thin"]}, simulator=simulator(rig))
    oils = iter(["thick", "thin"] * 4)
    study.run(rig, 8, context=lambda: {"oil": next(oils)}, progress=False)
    assert [row.parameters["oil"] for row in study.schedule()] == ["thick", "thin"]
    assert max(row["peak"] for row in study.history) <= LIMIT


def test_with_drift_it_follows_a_moving_limit_and_never_stops(path):
    def gain(trial):
        return 1.0 + 0.15 * trial / 40

    for trial in range(40):
        if trial % 20 == 0:
            study = make(drift=25, journal=path)
        (x,) = drive(study, 1, noisy(lambda now=trial, **x: plant(**x, gain=gain(now)), seed=trial))
        assert plant(**x, gain=gain(trial))["peak"] <= LIMIT
    assert study.status != "converged"
    assert 0.85 * LIMIT < gain(40) * study.recommend().parameters["kp"] <= LIMIT


def test_with_drift_a_certificate_expires():
    def margin(**options):
        study, x = make(noise={"peak": 0.02}, **options), {"kp": 5.8, "ti": 3.0}
        study.tell_table(
            [x | plant(**x), *({"kp": 0.1 * i, "ti": 1} | plant(0.1 * i, 1) for i in range(3))]
        )
        study.tell_table([{"kp": 0, "ti": 1, "cost": 56.7 + 0.001 * i} for i in range(60)])
        return study.explain(x).margins["peak"]

    assert margin(drift=10) < 0 < margin()


@pytest.mark.parametrize(
    "model", [simulator(calls_per_trial=100), None], ids=["simulator", "blind"]
)
def test_batches_are_distinct_safe_and_told_in_any_order_across_restarts(model, path):
    study, rig = make(simulator=model, journal=path), noisy()
    drive(study, 3, rig)
    for _ in range(4):
        batch = study.ask_many(3)
        assert len({tuple(x.values()) for x in batch}) == 3
        assert all(ask.assessment.certified for ask in study._keeper.record.waiting)
        waiting = batch
        for row in (2, 0, 1):
            study = make(simulator=model, journal=path)
            assert study.pending == waiting
            with quietly():
                study.tell(batch[row], rig(**batch[row]))
            waiting = [x for x in waiting if x != batch[row] and study.explain(x).certified]
    assert max(row["peak"] for row in study.history) <= LIMIT
    assert gain_of(study.recommend().parameters) > (0.6 if model else 0.1)


def test_pending_points_are_not_handed_out_twice_and_can_be_cancelled(path):
    study = make(journal=path)
    drive(study, 3)
    first, second, single = study.ask_many(2), study.ask_many(2), study.ask()
    assert len({tuple(x.values()) for x in (*first, *second, single)}) == 5
    study.cancel(first[0])
    study.cancel([single, second[1]])
    with pytest.raises(ValueError, match="not pending"):
        study.cancel(first[0])
    study.tell_failure(first[1])
    study.undo()
    assert make(journal=path).pending == [first[1], second[0]]


def test_two_processes_are_not_given_the_same_batch(path):
    drive(make(journal=path), 3)
    first, second = make(journal=path), make(journal=path)
    batch = first.ask_many(2)
    other = second.ask_many(2)
    assert not any(x in batch for x in other)
    assert make(journal=path).pending == first.pending == batch + other


def test_more_points_than_can_be_certified_are_refused_and_none_is_pending():
    study = make({"kp": [2, 3], "ti": 2}, simulator=None)
    with pytest.raises(NoSafePointError, match="Only 1 of the 3.*Measure the start"):
        study.ask_many(3)
    drive(study, 1)
    with pytest.raises(NoSafePointError, match="of the 3 points can be certified"):
        study.ask_many(3)
    assert study.pending == []


def test_a_batch_begins_with_the_starts_that_are_still_to_be_measured():
    other = {"kp": 1.0, "ti": 4.0}
    study = make(start=[START, other])
    drive(study, 1)
    batch = study.ask_many(3)
    assert (batch[0], len({tuple(x.values()) for x in batch})) == (other, 3)


def test_no_batch_builds_on_a_first_reading_that_is_in_doubt():
    study = make()
    with quietly():
        study.tell(study.ask(), plant(**START) | {"peak": -2.8})
    assert study.ask() == START
    with pytest.raises(NoSafePointError, match="Measure the start"):
        study.ask_many(1)
