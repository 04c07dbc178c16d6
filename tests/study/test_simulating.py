"""The cap on calls, the ways of making them, and simulators that misbehave."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from botorch_safeslope import NoSafePointError, Range, SafetyWarning, SimulatorError
from tests.study.support import (
    CALLS,
    LIMIT,
    START,
    Counted,
    drive,
    gain_of,
    make,
    noisy,
    plant,
    quietly,
    simulator,
)


@pytest.mark.parametrize("cap", [20, 70])
@pytest.mark.parametrize("loaded", [False, True], ids=["plain", "context"])
def test_the_cap_covers_all_work_between_two_tells_across_restarts(cap, loaded, path):
    model = Counted(lambda kp, ti, gain, load=0: plant(kp, ti, gain))
    rng, context = np.random.default_rng(cap), {"load": 0.5} if loaded else None

    def reopened():
        known = {"load": Range(0, 1)} if loaded else None
        return make(simulator=simulator(model, calls_per_trial=cap), journal=path, context=known)

    def somewhere():
        return {"kp": rng.uniform(0, 5), "ti": rng.uniform(1, 5)}

    study = reopened()
    for trial in range(3):
        actions = [lambda s: s.explain(somewhere(), context)] * 4 + [
            lambda s: (s.status, s.insights(), s.recommend(context)),
            lambda s: s.cancel(s.ask_many(2, context)),
            lambda s: s.explain(context=context),
        ]
        for action in rng.permutation(actions):
            with suppress(NoSafePointError):
                action(study)
            study = reopened()
        x = study.ask(context)
        study.tell(x, plant(x["kp"], x["ti"]))
        assert 0 < model.take() <= cap * (1 if trial else 2)


def test_calls_are_counted_and_a_tell_makes_none():
    model, total = Counted(), 0
    study = make(simulator=simulator(model))
    assert model.take() == 0
    for _ in range(3):
        x = study.ask()
        total += model.take()
        study.tell(x, plant(**x))
        study.tell(START, plant(**START))
        assert (model.take(), study.simulator_calls) == (0, total)


def test_questions_do_not_starve_the_next_ask():
    study = make(simulator=simulator(calls_per_trial=100))
    for _ in range(3):
        for kp in np.linspace(1, 9, 6) + 0.1 * len(study.history):
            study.explain({"kp": kp, "ti": 4})
        drive(study, 1)
    assert len({row["kp"] for row in study.history}) == 3


@pytest.fixture(scope="module")
def serial_asks():
    return drive(make(), 3)


def test_a_vectorized_simulator_gets_vectors_and_gives_the_serial_asks(serial_asks):
    model = Counted()
    study = make(simulator=simulator(model, vectorized=True))
    assert drive(study, 3) == serial_asks
    assert all(len({value.shape for value in call.values()}) == 1 for call in model.log)
    assert len(model.log) < sum(len(call["kp"]) for call in model.log) == study.simulator_calls


def test_threads_and_a_timeout_give_the_serial_asks(serial_asks):
    threads = set()

    def model(**x):
        threads.add(threading.current_thread())
        return plant(**x)

    with ThreadPoolExecutor(3) as pool:
        assert drive(make(simulator=simulator(model, executor=pool)), 3) == serial_asks
    assert drive(make(simulator=simulator(model, timeout=60)), 3) == serial_asks
    assert threading.current_thread() not in threads


def test_processes_give_the_serial_asks_and_name_what_cannot_be_pickled(serial_asks):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert drive(make(simulator=simulator(executor=pool)), 3) == serial_asks
        local = simulator(lambda **x: plant(**x), executor=pool)
        study = make(simulator=local)
        with pytest.raises(SimulatorError, match="cannot be pickled"):
            study.ask()
    local.executor = None
    assert drive(study, 3) == serial_asks


def test_dask_gives_the_serial_asks(serial_asks, dask_client):
    study = make(simulator=simulator(executor=dask_client.get_executor()))
    assert drive(study, 2) == serial_asks[:2]
    rough = simulator(
        lambda **x: {"cost": np.random.default_rng().normal(20)},
        executor=dask_client.get_executor(),
    )
    with pytest.warns(SafetyWarning, match="another cost each time"):
        make(simulator=rough).ask()


@pytest.mark.parametrize("pooled", [False, True])
def test_a_call_that_hangs_times_out_and_its_point_is_not_certified(pooled):
    release = threading.Event()

    def model(kp, ti, gain):
        release.wait(20 * (kp == 2.1))
        return plant(kp, ti, gain)

    with ThreadPoolExecutor(2) as pool:
        study = make(simulator=simulator(model, timeout=0.5, executor=pool if pooled else None))
        drive(study, 1)
        with pytest.warns(SafetyWarning, match=r"timeout of 0.5 s at kp=2.1"):
            assert not study.explain({"kp": 2.1, "ti": 2}).certified
        release.set()


def test_a_pool_that_is_full_of_hanging_calls_does_not_stop_the_search():
    release = threading.Event()

    def model(kp, ti, gain):
        release.wait(20 * (kp == 2.1))
        return plant(kp, ti, gain)

    with ThreadPoolExecutor(1) as pool:
        study = make(simulator=simulator(model, timeout=0.5, executor=pool))
        drive(study, 1)
        with pytest.warns(SafetyWarning) as caught:
            study.explain({"kp": 2.1, "ti": 2})
        assert "no worker free" in str(caught[0].message)
        assert drive(study, 2)[-1]["kp"] > 2.1
        release.set()


def test_the_time_that_a_worker_takes_to_start_does_not_count_against_the_timeout():
    with ThreadPoolExecutor(1, initializer=threading.Event().wait, initargs=(0.7,)) as pool:
        assert make(simulator=simulator(timeout=0.5, executor=pool)).ask() == START


@pytest.mark.parametrize("way", ["serial", "threads", "vectorized", "nan"])
def test_a_simulator_that_fails_at_some_points_keeps_the_search_from_them(way):
    calls = []

    def model(kp, ti, gain):
        calls.append(np.size(kp))
        if np.max(kp) > 4 and way != "nan":
            raise ArithmeticError("stiff")
        return plant(kp if np.max(kp) <= 4 else np.nan, ti, gain)

    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {
            "vectorized": way == "vectorized",
            "executor": pool if way == "threads" else None,
        }
        study = make(simulator=simulator(model, **options))
        for trial in range(7):
            assert drive(study, 1)[0]["kp"] <= 4
            assert sum(calls) <= CALLS * (1 if trial else 2)
            calls.clear()
        assert not study.explain({"kp": 4.5, "ti": 2}).certified
        assert (study.recommend().parameters["kp"] > 2.5, bool(study.status_reason)) == (True, True)
    said = ["raised ArithmeticError (stiff) at kp=" in str(it.message) for it in caught]
    assert said == [True] * (way != "nan")


def test_one_member_that_always_raises_does_not_stop_the_search():
    def model(kp, ti, gain):
        return plant(kp, ti, gain) if gain > 0.82 else 1 / 0

    study = make(simulator=simulator(model))
    with pytest.warns(SafetyWarning, match="ZeroDivisionError.*gain=0.7"):
        drive(study, 16)  # It may mark a cliff, so the steps are short.
    assert gain_of(study.recommend().parameters) > 0.3


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("cached", [False, True])
def test_a_simulator_that_breaks_loses_nothing_and_can_be_mended(cached, restart, path):
    broken = threading.Event()

    def model(**x):
        return 1 / 0 if broken.is_set() else plant(**x)

    study = make(simulator=simulator(model), journal=path)
    drive(study, 3)
    broken.set()
    if not cached:
        path.with_name("run.jsonl.cache").unlink()
    study = make(simulator=simulator(model), journal=path) if restart else study
    with pytest.raises(SimulatorError, match="ZeroDivisionError.*No trial is lost"):
        study.ask()
    assert "ZeroDivisionError" in study.status_reason
    assert study.recommend().parameters["kp"] > START["kp"]
    broken.clear()
    assert "ZeroDivisionError" not in study.status_reason
    drive(study, 3)
    assert study.recommend().parameters["kp"] > study.history[2]["kp"]


def test_ctrl_c_in_a_simulation_loses_nothing_and_its_calls_count():
    def model(**x):
        if len(counted.log) == stop_at[0]:
            raise KeyboardInterrupt
        return plant(**x)

    counted, stop_at = Counted(model), [-1]
    study = make(simulator=simulator(counted))
    drive(study, 2)
    counted.take()
    stop_at[0] = 9
    with pytest.raises(KeyboardInterrupt):
        study.ask()
    assert plant(**study.ask())["peak"] <= LIMIT
    assert counted.take() <= CALLS


def test_a_noisy_simulator_gets_a_warning_and_is_still_of_use(path):
    model = simulator(noisy(sd=0.03, seed=1))
    study = make(simulator=model, journal=path)
    with pytest.warns(SafetyWarning, match="treated as noise"):
        study.ask()
    drive(study, 4)
    study = make(simulator=model, journal=path)
    assert max(plant(**x)["peak"] for x in drive(study, 6)) <= LIMIT
    assert gain_of(study.recommend().parameters) > 0.5


@pytest.mark.parametrize(
    "model",
    [
        simulator(lambda **x: {"cost": plant(**x)["cost"]}),
        simulator(lambda **x: {"peak": plant(**x)["peak"], "trace": [1, 2], "log": "text"}),
        simulator(lambda kp, ti: plant(kp, ti, 1.0), {}),
        simulator(uncertain={"gain": 1.0}),
    ],
    ids=["no limit", "no objective", "nothing uncertain", "a certain value"],
)
def test_a_simulator_that_knows_less_is_still_safe_and_of_use(model):
    study = make(simulator=model)
    assert max(plant(**x)["peak"] for x in drive(study, 12, noisy())) <= LIMIT
    assert gain_of(study.recommend().parameters) > 0.4


def test_an_output_that_comes_and_goes_is_named():
    def model(kp, ti, gain):
        return plant(kp, ti, gain) if kp == 2 else {"cost": 1.0}

    with pytest.raises(SimulatorError, match="gave peak at the start, and now does not"), quietly():
        drive(make(simulator=simulator(model)), 2)
