"""The kinds of fault that users of other safe optimisers run into."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize

from botorch_safeslope import (
    Grid,
    Limit,
    MaternPrior,
    NoSafePointError,
    SafeSlope,
    SafeState,
    SafeTuner,
    SafetyWarning,
    SimulatorPrior,
    TablePrior,
)
from tests.support import (
    PAPER_GRID,
    PAPER_OPTIMUM,
    PAPER_SEEDS,
    fixed_gp,
    paper_design,
    paper_plant,
    tensor,
)
from tests.tuning.support import (
    LINE,
    bowl,
    drive,
    line_tuner,
    paper_tuner,
    plane_tuner,
    quietly,
    valley,
)

PRIORS = ["ensemble", "simulator", "matern", "table"]


def transformed_tuner(kind, gain=1.0, offset=0.0, stretch=(1.0, 1.0), simulator_offset=0.0):
    """The paper's problem with its costs and axes in other units, and its plant."""
    stretch, design = tensor(stretch), paper_design()
    members = design.perturbed(0.1, size=48)

    def converted(function, extra=0.0):
        return lambda X: gain * function(X / stretch) + offset + extra

    grid = Grid([axis * factor for axis, factor in zip(PAPER_GRID.axes, stretch, strict=True)])
    simulator, rows = converted(design, simulator_offset), grid.points[::3]
    prior = {
        "ensemble": lambda: SimulatorPrior(simulator, converted(members, simulator_offset)),
        "simulator": lambda: SimulatorPrior(simulator),
        "matern": lambda: MaternPrior(2 * abs(gain), stretch),
        "table": lambda: TablePrior(rows, simulator(rows)),
    }[kind]()
    tuner = SafeTuner(
        grid, prior, PAPER_SEEDS * stretch, offset, noise_sd=0.01 * abs(gain), maximize=gain < 0
    )
    return tuner, converted(paper_plant())


def asks_in_units(kind, gain=1.0, stretch=(1.0, 1.0), **options):
    tuner, plant = transformed_tuner(kind, gain, stretch=stretch, **options)
    with quietly():
        return drive(tuner, plant, 16, noise_sd=0.01 * gain) / tensor(stretch)


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize("simulated", [False, True])
def test_safety_is_another_quantity_than_the_cost(side, simulated):
    sign = 1 if side == "upper" else -1
    prior = SimulatorPrior(lambda X: sign * 1.05 * X) if simulated else MaternPrior(0.5, 0.5)
    limit = Limit(prior, noise_sd=0.001, **{side: sign * 0.6})
    tuner = line_tuner(
        prior=MaternPrior(1, 0.5),
        seeds=[[0.1]],
        threshold=None,
        noise_sd=0.001,
        limits={"x": limit},
    )
    status = tuner.run(lambda X: ((X - 1) ** 2, {"x": sign * X}), 60, progress=False)
    assert max(row["x1"] for row in tuner.history) <= 0.6
    assert 0.56 <= float(tuner.recommend().x) <= 0.6
    assert status == "converged"
    assert "limit x" in tuner.status_reason


@pytest.mark.parametrize("kind", PRIORS)
def test_signs_and_units_do_not_change_the_asks(kind):
    plain = asks_in_units(kind)
    assert len(plain.unique(dim=0)) > 6
    torch.testing.assert_close(asks_in_units(kind, gain=-1.0), plain)
    torch.testing.assert_close(asks_in_units(kind, gain=1e3, stretch=(1e-3, 1e3)), plain)
    torch.testing.assert_close(asks_in_units(kind, gain=-1e-9, offset=1e-7), plain)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -np.inf, None, tensor([np.nan])])
@pytest.mark.parametrize("where", ["cost", "limit"])
def test_a_trial_without_a_number_is_refused(value, where, tmp_path):
    limits = {"g": Limit(MaternPrior(1, 1), upper=1, noise_sd=0.01)}
    tuner = line_tuner(limits=limits, journal=tmp_path / "run.jsonl")
    before, x = (tmp_path / "run.jsonl").read_bytes(), tuner.ask()
    cost, g = (value, 0.0) if where == "cost" else (-0.5, value)
    with pytest.raises(ValueError, match="tell_failure"):
        tuner.tell(x, cost, limits={"g": g})
    assert (tuner.history, tuner.ask()) == ([], x)
    assert (tmp_path / "run.jsonl").read_bytes() == before


@pytest.mark.parametrize("prior", [None, MaternPrior(1.5, 0.7)])
@pytest.mark.parametrize("value", [1e3, 1e9, 1e50, 1.7e308, -1e50, "failure"])
@pytest.mark.parametrize("step", [1, 3])
def test_the_search_goes_on_around_a_blown_up_point(prior, value, step):
    tuner = plane_tuner(prior=prior)
    drive(tuner, bowl, step)
    x = tuner.ask()
    if value == "failure":
        tuner.tell_failure(x)
    else:
        with pytest.warns(SafetyWarning, match="blew up"):
            tuner.tell(x, value)
    assert tuner.history[-1]["outcome"] != "safe"
    assert tuner.status == "searching"
    later = drive(tuner, bowl, 45)
    assert not (later == x).all(dim=1).any()
    assert not torch.equal(tuner.recommend().x, x)
    assert bowl(later).max() <= 0
    assert bowl(tuner.recommend().x) < -1.45


def test_a_failed_optimum_never_comes_back():
    tuner = line_tuner()
    tuner.run(valley, 40, progress=False)
    best = tuner.recommend().x
    tuner.tell_failure(best)
    tuner.tell(best, -1.0)
    assert best not in drive(tuner, valley, 20)
    assert tuner.recommend().x != best
    assert not tuner.state.is_safe(best)


def test_a_region_of_failures_costs_few_trials():
    tuner = plane_tuner()
    with quietly():
        tuner.run(lambda X: np.nan if X[0, 0] > 0.42 else bowl(X), 80, progress=False)
    assert sum(row["outcome"] == "failed" for row in tuner.history) <= 8
    assert bowl(tuner.recommend().x) < bowl(tensor([0.35, 0.5])) + 0.02
    assert tuner.status == "stalled"
    assert "failure of trial" in tuner.status_reason


@pytest.mark.parametrize("kind", PRIORS)
def test_a_safe_point_that_turns_bad_leaves_the_safe_set(kind):
    tuner, plant = transformed_tuner(kind)
    drive(tuner, plant, 6)
    x = tuner.recommend().x
    tuner.tell(x, plant(x[None]))
    with pytest.warns(SafetyWarning) as caught:
        tuner.tell(x, 1.0)
    assert "leaves the safe set" in str(caught[0].message)
    assert not tuner.state.is_safe(x)
    assert tuner.status == "model_mismatch"
    with quietly():
        assert not (drive(tuner, plant, 5) == x).all(dim=1).any()


@pytest.mark.parametrize("height", [1.5, 0.8, -3.0, 30.0])
def test_a_wrong_prior_is_named_until_the_trial_is_undone(height):
    tuner = line_tuner(prior=MaternPrior(1.0, 2.0), seeds=[[0.1]])
    with pytest.warns(SafetyWarning):
        status = tuner.run(lambda X: -1 - 0.1 * X + height * (X > 0.3), 40, progress=False)
    culprit = len(tuner.history)
    assert status == "model_mismatch"
    assert f"Trial {culprit} at" in tuner.status_reason
    tuner.tell([0.1], -1.01)
    tuner.undo()
    assert tuner.status == "model_mismatch"
    tuner.undo()
    assert tuner.status == "searching"


@pytest.mark.parametrize("prior", [MaternPrior(1, 0.3), SimulatorPrior(valley)])
@pytest.mark.parametrize("value", [1.0, 1e50, np.nan])
def test_an_unsafe_seed_is_named(prior, value):
    tuner = line_tuner(prior=prior)
    with quietly(), pytest.raises(NoSafePointError, match=r"seed \(x1=0.3\)"):
        tuner.run(lambda X: value, 10, progress=False)
    assert len(tuner.history) == 1
    for call in (tuner.ask, tuner.recommend, tuner.explain):
        with pytest.raises(NoSafePointError, match=r"seed \(x1=0.3\)"):
            call()
    tuner.undo()
    assert float(tuner.ask()) == pytest.approx(0.3)


def test_one_unsafe_seed_among_others_is_left_out():
    tuner = line_tuner(seeds=[[0.0], [0.3]])
    with pytest.warns(SafetyWarning, match=r"x1=0\)"):
        tuner.run(valley, 40, progress=False)
    assert [row["outcome"] for row in tuner.history].count("unsafe") == 1
    assert valley(tuner.recommend().x) < -0.99


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("prior", [MaternPrior(1, 0.1), SimulatorPrior(lambda X: 0 * X)])
def test_a_barely_safe_seed_runs_and_stalls(seed, prior):
    rng, tuner = np.random.default_rng(seed), line_tuner(prior=prior)
    assert tuner.run(lambda X: rng.normal(-0.01, 0.01), 60, progress=False) == "stalled"
    assert "threshold cost <= 0" in tuner.status_reason
    assert "seed with more margin" in tuner.status_reason
    assert float(tuner.ask()) == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("kind", ["ensemble", "simulator", "table"])
@pytest.mark.parametrize("gap", [-100.0, 100.0, -1.0])
def test_values_come_from_the_plant_and_not_the_simulator(kind, gap):
    tuner, plant = transformed_tuner(kind, simulator_offset=gap)
    asks = drive(tuner, plant, 25)
    best = tuner.recommend()
    assert plant(asks).max() <= 0
    assert (plant(tuner.state.safe_points) <= 0).all()
    assert best.interval[0] <= float(plant(best.x[None])) <= best.interval[1]
    assert best.cost == pytest.approx(PAPER_OPTIMUM, abs=0.1)


@pytest.mark.parametrize("noise_sd", [1e-4, 1e-8, 0.0])
@pytest.mark.parametrize("prior", [MaternPrior(1, 0.3), SimulatorPrior(valley)])
def test_repeats_without_noise_keep_everything_finite(noise_sd, prior):
    tuner = line_tuner(prior=prior, noise_sd=noise_sd)
    for _ in range(80):
        tuner.tell([0.3], valley(tensor([0.3])))
    assert np.isfinite(tuner.explain().interval).all()
    assert tuner.run(valley, 40, progress=False) == "converged"
    assert valley(tuner.recommend().x) < -0.99


def test_input_transforms_are_applied():
    grid, X, Y = Grid.linspace([[0.0], [10.0]], 41), [[2.0], [3.0]], [-2.0, -2.2]
    state, scaler = SafeState.initial(grid, X, 0.0), Normalize(1, bounds=grid.bounds)
    plain = SafeSlope(fixed_gp(X, Y, lengthscale=3.0), state, hops=None)
    scaled = SafeSlope(fixed_gp(X, Y, lengthscale=0.3, input_transform=scaler), state, hops=None)
    assert len(plain.choices) > 2
    torch.testing.assert_close(scaled(grid.points[:, None]), plain(grid.points[:, None]))


@pytest.mark.parametrize("acquisition", [None, partial(SafeSlope, nested=True, hops=2)])
def test_reloading_changes_nothing(acquisition, tmp_path):
    build = partial(paper_tuner, acquisition=acquisition)
    unbroken, path = build(), tmp_path / "run.jsonl"
    with quietly():
        expected = drive(unbroken, steps=15)
        asks = [drive(build(journal=path), steps=5) for _ in range(3)]
    assert torch.equal(torch.cat(asks), expected)
    assert build(journal=path).history == unbroken.history


@pytest.mark.parametrize("typo", [-38.0, 3.8, 1e50, None])
def test_a_mistyped_value_leaves_no_trace_after_undo(typo):
    clean, corrected = paper_tuner(), paper_tuner()
    expected = drive(clean, steps=12)
    first = drive(corrected, steps=5)
    with quietly():
        x = corrected.ask()
        corrected.tell_failure(x) if typo is None else corrected.tell(x, typo)
    corrected.undo()
    assert torch.equal(torch.cat([first, drive(corrected, steps=7)]), expected)
    assert corrected.history == clean.history
    assert corrected.status == clean.status


@pytest.mark.parametrize("exception", [ZeroDivisionError, KeyboardInterrupt])
def test_results_survive_an_objective_that_raises(exception, tmp_path):
    tuner = line_tuner(journal=tmp_path / "run.jsonl")

    def objective(X):
        if len(tuner.history) == 3:
            raise exception
        return valley(X)

    with pytest.raises(exception):
        tuner.run(objective, 10, progress=False)
    assert len(tuner.history) == len(line_tuner(journal=tmp_path / "run.jsonl").history) == 3
    assert tuner.run(valley, 40, progress=False) == "converged"


@pytest.mark.parametrize("acquisition", [None, SafeSlope])
@pytest.mark.parametrize("lengthscale", [0.05, 1.0, 5.0])
def test_endless_repeats_stop_with_a_reason(acquisition, lengthscale):
    grid, rng = Grid([LINE.axes[0][15:40:5]]), np.random.default_rng(0)
    tuner = line_tuner(grid=grid, prior=MaternPrior(2, lengthscale), acquisition=acquisition)
    with quietly():
        status = tuner.run(lambda X: valley(X) + rng.normal(0, 0.01), 200, progress=False)
    assert status != "searching"
    assert len(tuner.history) < 60
    best = tuner.recommend()
    named = (
        "but the model expected"
        if status == "model_mismatch"
        else f"(x1={best.parameters['x1']:.6g})"
    )
    assert named in tuner.status_reason
    assert valley(tuner.ask()) <= 0
    if status == "converged":
        assert valley(best.x) == pytest.approx(valley(grid.points).min(), abs=0.05)
