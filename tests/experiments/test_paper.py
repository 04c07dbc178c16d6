import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy import stats

from botorch_safeslope import Grid, SafeState
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.paper import GRID, METHODS, Outcome, run_loop
from botorch_safeslope.experiments.paper_reproduction import claims, reproduce
from tests.support import PAPER_OPTIMUM, as_set


def run(method, trial=0, steps=150, **options):
    plant, seeds = paper.plant(0.01, trial), paper.random_seeds(trial)
    acquire = method.acquirer(GRID, paper.design(), **options)
    return run_loop(acquire, SafeState.initial(GRID, seeds, 0.0), plant, steps)


def run_on_one_fidelity(grid, plant, seeds, steps):
    state = SafeState.initial(grid, seeds, 0.0)
    return run_loop(METHODS[1].acquirer(grid, None), state, plant, steps)


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_plant_has_its_reference_values():
    costs = paper.plant()(GRID.points)
    assert costs.min().item() == pytest.approx(PAPER_OPTIMUM)
    assert costs.max().item() == pytest.approx(73.0567, abs=1e-4)
    assert (costs <= 0).sum() == 127
    assert (~paper.plant().is_stable(GRID.points[costs[:, 0] <= 0])).sum() == 18


def test_seeds_are_safe_distinct_and_fixed_by_the_trial():
    draws = [paper.random_seeds(trial) for trial in range(20)]
    assert all(len(as_set(seeds)) == 3 and (paper.plant()(seeds) <= 0).all() for seeds in draws)
    assert len({frozenset(as_set(seeds)) for seeds in draws}) == 20
    assert torch.equal(paper.random_seeds(7), draws[7])


@pytest.mark.parametrize(
    "method",
    [*METHODS, replace(METHODS[1], nested=True), replace(METHODS[1], signed=True)],
    ids=lambda method: method.name,
)
def test_the_fast_mode_equals_the_literal_models(method):
    steps = 3 if method.ar1 else 15
    fast, literal = (run(method, 1, steps, literal=flag) for flag in (False, True))
    assert len(fast.safe_sets[-1]) > len(fast.safe_sets[0])
    assert all(map(torch.equal, fast.safe_sets, literal.safe_sets))
    assert torch.equal(fast.points, literal.points)
    assert torch.equal(fast.recommendations, literal.recommendations)
    np.testing.assert_allclose(fast.widths, literal.widths, atol=1e-3)


def test_the_options_reach_the_rule():
    plain = run(METHODS[1], steps=40)
    for option in ("nested", "signed"):
        other = run(replace(METHODS[1], **{option: True}), steps=40)
        assert not torch.equal(plain.points, other.points)


def test_a_recommendation_knows_its_own_steps_reading():
    line = Grid([np.linspace(0, 1, 11)])
    result = run_on_one_fidelity(line, lambda X: -3 - X, [[0.0]], steps=3)
    np.testing.assert_allclose(result.points[:, 0], [0.1, 0.2, 0.3])
    assert torch.equal(result.recommendations, result.points)


def test_a_run_stops_when_nothing_is_safe():
    readings = iter([[-0.001], [50.0]])
    result = run_on_one_fidelity(GRID, lambda X: next(readings), [[0.3, -0.1]], steps=9)
    assert result.stopped
    assert len(result.points) == len(result.recommendations) == len(result.safe_sets) == 1
    assert not Outcome.of([result], 9).solved.any()


def test_the_papers_ordering_holds_over_ten_trials():
    outcomes = {m: Outcome.of([run(m, trial) for trial in range(10)], 150) for m in METHODS}
    regret = [outcome.regret[:, -1].mean() for outcome in outcomes.values()]
    unsafe = [outcome.unsafe[:, -1].mean() for outcome in outcomes.values()]
    # The middles of the ranges that a dense NumPy implementation gave.
    np.testing.assert_allclose(regret, [75, 120, 206, 248], atol=15)
    np.testing.assert_allclose(unsafe, [1.0, 3.7, 3.4, 8.0], atol=1)
    assert {row["verdict"] for row in claims(outcomes)} == {"holds"}

    first = next(claims(outcomes))
    better, other = (outcomes[method].regret[:, -1] for method in METHODS[:2])
    interval = (first["saving"] - first["margin_95"], first["saving"] + first["margin_95"])
    assert interval == pytest.approx(stats.ttest_rel(other, better).confidence_interval())
    best = outcomes[METHODS[0]]
    swapped = outcomes | {METHODS[0]: outcomes[METHODS[1]], METHODS[1]: best}
    assert next(claims(swapped))["verdict"] == "reversed"
    shuffled = outcomes | {METHODS[1]: best._replace(regret=best.regret[::-1] + 0.1)}
    assert next(claims(shuffled))["verdict"] == "unclear"


def test_reproduce_writes_figures_and_numbers_that_agree(tmp_path, capsys):
    directory = tmp_path / "new" / "results"
    reproduce(directory, trials=2, steps=12, workers=1)
    printed = capsys.readouterr().out
    for name in ("costs", "progression", "regret"):
        assert imread(directory / f"{name}.png").std() > 0.05
    summary, steps = read(directory / "summary.csv"), read(directory / "steps.csv")
    assert (len(summary), len(steps), len(read(directory / "claims.csv"))) == (8, 8 * 2 * 12, 16)
    for row in summary:
        gains = [[float(s["K1"]), float(s["K2"])] for s in steps if s["method"] == row["method"]]
        costs = paper.plant()(gains)
        assert float(row["regret_mean"]) == pytest.approx((costs - PAPER_OPTIMUM).sum().item() / 2)
        assert f"{float(row['regret_mean']):.1f} (" in printed
        assert float(row["unsafe_mean"]) == (costs > 0).sum().item() / 2


def test_reproduce_can_start_from_the_simulators_best_gain(tmp_path, capsys):
    options = {"trials": 1, "steps": 1, "side_claims": False}
    outcomes = reproduce(tmp_path, workers=1, start="simulator", **options)
    assert tuple(outcomes) == METHODS
    assert all(as_set(item.runs[0].seeds) == {(0.3, -0.1)} for item in outcomes.values())
    assert {row["verdict"] for row in claims(outcomes)} == {"unclear"}
    assert "nan" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "option",
    [{"trials": 0}, {"trials": 10**6}, {"steps": 1.5}, {"workers": 0}, {"start": "best"}],
    ids=str,
)
def test_reproduce_refuses_bad_options_before_it_writes(tmp_path, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        reproduce(tmp_path / "results", **option)
    assert not any(tmp_path.iterdir())


def test_a_directory_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="output_dir"):
        reproduce(tmp_path / "file")
