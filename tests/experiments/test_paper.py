import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy import stats

from botorch_safeslope import Grid, SafeState, optimize_safe
from botorch_safeslope.cli import main
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.paper import GRID, METHODS, run_loop
from botorch_safeslope.experiments.reproduction import claims, run_trial, summary
from tests.support import PAPER_OPTIMUM, as_set


def run(method, trial=0, steps=150, literal=False):
    return run_trial(method, trial, steps, "random", literal).run


def reproduce(directory, options=""):
    return main(["reproduce", "-o", str(directory), "--workers", "1", *options.split()])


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
def test_the_fast_mode_equals_the_literal_models(method, monkeypatch):
    steps, picks = 3 if method.ar1 else 15, []
    monkeypatch.setattr(paper, "optimize_safe", lambda acqf: noted(optimize_safe(acqf)))

    def noted(pick):
        picks.append(pick)
        return pick

    fast, literal = (run(method, 1, steps, literal=flag) for flag in (False, True))
    assert len(fast.safe_sets[-1]) > len(fast.safe_sets[0])
    assert all(map(torch.equal, fast.safe_sets, literal.safe_sets))
    assert torch.equal(fast.points, literal.points)
    assert torch.equal(fast.recommendations, literal.recommendations)
    widths = [float(width) for _, width in picks]
    np.testing.assert_allclose(widths[:steps], widths[steps:], atol=1e-3)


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


def test_a_run_stops_when_nothing_is_safe(monkeypatch):
    readings = iter([[-0.001], [50.0]])
    result = run_on_one_fidelity(GRID, lambda X: next(readings), [[0.3, -0.1]], steps=9)
    assert len(result.points) == len(result.recommendations) == len(result.safe_sets) == 1
    monkeypatch.setattr(paper, "run_loop", lambda *_: result)
    (row,) = summary({METHODS[1]: [run_trial(METHODS[1], 0, 9, "random", False)]})
    assert (row["stopped"], row["solved"]) == (1, 0)


def test_the_papers_ordering_holds_over_ten_trials():
    outcomes = {m: [run_trial(m, n, 150, "random", False) for n in range(10)] for m in METHODS}
    regret = [row["regret_mean"] for row in summary(outcomes)]
    unsafe = [row["unsafe_mean"] for row in summary(outcomes)]
    # The middles of the ranges that a dense NumPy implementation gave.
    np.testing.assert_allclose(regret, [75, 120, 206, 248], atol=15)
    np.testing.assert_allclose(unsafe, [1.0, 3.7, 3.4, 8.0], atol=1)
    assert {row["verdict"] for row in claims(outcomes)} == {"holds"}

    first = next(claims(outcomes))
    better, other = ([trial.regret[-1] for trial in outcomes[method]] for method in METHODS[:2])
    interval = (first["saving"] - first["margin_95"], first["saving"] + first["margin_95"])
    assert interval == pytest.approx(stats.ttest_rel(other, better).confidence_interval())
    best = outcomes[METHODS[0]]
    swapped = outcomes | {METHODS[0]: outcomes[METHODS[1]], METHODS[1]: best}
    assert next(claims(swapped))["verdict"] == "reversed"
    shuffled = outcomes | {METHODS[1]: [it._replace(regret=it.regret + 0.1) for it in best[::-1]]}
    assert next(claims(shuffled))["verdict"] == "unclear"


def test_reproduce_writes_figures_and_numbers_that_agree(tmp_path, capsys):
    directory = tmp_path / "new" / "results"
    assert reproduce(directory, "--trials 2 --steps 12") == 0
    printed = capsys.readouterr().out
    for name in ("costs", "progression", "regret"):
        assert imread(directory / f"{name}.png").std() > 0.05
    rows, steps = read(directory / "summary.csv"), read(directory / "steps.csv")
    assert (len(rows), len(steps), len(read(directory / "claims.csv"))) == (8, 8 * 2 * 12, 16)
    for row in rows:
        gains = [[float(s["K1"]), float(s["K2"])] for s in steps if s["method"] == row["method"]]
        costs = paper.plant()(gains)
        assert float(row["regret_mean"]) == pytest.approx((costs - PAPER_OPTIMUM).sum().item() / 2)
        assert f"{float(row['regret_mean']):.1f} (" in printed
        assert float(row["unsafe_mean"]) == (costs > 0).sum().item() / 2


def test_reproduce_can_start_from_the_simulators_best_gain(tmp_path, capsys):
    assert reproduce(tmp_path, "--trials 1 --steps 1 --no-side-claims --start simulator") == 0
    assert [row["method"] for row in read(tmp_path / "summary.csv")] == [m.name for m in METHODS]
    assert as_set(run_trial(METHODS[1], 0, 1, "simulator", False).run.seeds) == {(0.3, -0.1)}
    assert {row["verdict"] for row in read(tmp_path / "claims.csv")} == {"unclear"}
    assert "nan" not in capsys.readouterr().out


@pytest.mark.parametrize("option", ["trials 0", "trials 1000000", "workers 0"])
def test_reproduce_refuses_bad_options_before_it_writes(tmp_path, option, capsys):
    assert reproduce(tmp_path / "results", f"--{option}") == 1
    assert option.split()[0] in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["--steps 1.5", "--start best"])
def test_reproduce_takes_other_values_for_wrong_usage(tmp_path, option):
    with pytest.raises(SystemExit, match="2"):
        reproduce(tmp_path / "results", option)
    assert not any(tmp_path.iterdir())


def test_a_directory_that_cannot_be_written_is_named(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert reproduce(tmp_path / "file") == 1
    assert "--output" in capsys.readouterr().err
