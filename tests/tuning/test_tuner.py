from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_safeslope import (
    Grid,
    Limit,
    MaternPrior,
    NoSafePointError,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeTuner,
    SafetyWarning,
    SafeUCB,
    SimulatorPrior,
    TooLargeError,
    optimize_safe,
)
from tests.support import (
    PAPER_OPTIMUM,
    PAPER_SEEDS,
    fixed_gp,
    paper_design,
    paper_plant,
    tensor,
)
from tests.tuning.support import (
    LINE,
    PLANE,
    bowl,
    drive,
    line_tuner,
    paper_tuner,
    plane_tuner,
    quietly,
    valley,
)


def test_the_papers_plant_is_tuned_without_an_unsafe_trial():
    tuner, plant = paper_tuner(size=256), paper_plant()
    assert tuner.run(paper_plant(noise_sd=0.01, seed=0), budget=60, progress=False) == "converged"
    frame, best = pd.DataFrame(tuner.history), tuner.recommend()
    assert list(frame) == ["trial", "x1", "x2", "cost", "outcome", "predicted", "lower", "upper"]
    assert plant(frame[["x1", "x2"]].to_numpy()).max() <= 0
    assert float(plant(best.x)) == pytest.approx(PAPER_OPTIMUM, abs=0.05)
    assert best.interval[0] < float(plant(best.x)) < best.interval[1] < best.interval[0] + 0.1


def test_seeds_come_first_in_their_order_and_an_ask_stays_until_told():
    tuner = paper_tuner(seeds=PAPER_SEEDS[[2, 0, 2, 1]])
    with pytest.raises(NoSafePointError, match="nothing to recommend"):
        tuner.recommend()
    tuner.ask().zero_()
    assert torch.equal(tuner.ask(), PAPER_SEEDS[2])
    tuner.tell(PAPER_SEEDS[0].float().tolist(), np.float32(paper_plant()(PAPER_SEEDS[0]).item()))
    assert torch.equal(tuner.recommend().x, PAPER_SEEDS[0])
    assert torch.equal(drive(tuner, steps=2), PAPER_SEEDS[[2, 1]])


@pytest.mark.parametrize(
    "rule", [partial(SafeSlope, hops=None), SafeUCB, partial(SafeOpt, lipschitz=8.0)]
)
def test_the_tuner_asks_what_the_plugin_would(rule):
    tuner = line_tuner(acquisition=rule)
    asks = drive(tuner, valley, 7, noise_sd=0)
    state = SafeState.initial(LINE, asks[:1], 0.0)
    for step in range(1, 7):
        acqf = rule(fixed_gp(asks[:step], valley(asks[:step]), 0.3, 1.0), state)
        state, best = acqf.state, optimize_safe(acqf)[1]
        assert float(acqf(asks[step][None])) == pytest.approx(float(best), rel=1e-6)


def test_an_acquisition_with_its_own_forward_picks_but_cannot_leave_the_safe_set():
    class Rightmost(SafeSlope):
        def forward(self, X):
            return X[..., 0, 0]

    tuner = line_tuner(acquisition=Rightmost)
    drive(tuner, valley, 3)
    assert tuner.ask() == tuner.state.safe_points.max() > 0.3


def test_explanations_match_a_dense_posterior():
    limit = Limit(MaternPrior(2.0, 1.0), lower=-1.0, upper=3.0, noise_sd=0.01)
    tuner = line_tuner(limits={"g": limit}, acquisition=partial(SafeSlopeLCB, beta=9.0))
    assert "not yet known" not in str(tuner.explain())
    X, x = tensor([[0.3], [0.34]]), tensor([[0.4]])
    for point in X:
        tuner.tell(point, valley(point), limits={"g": 1.0})

    def bounds(Y, lengthscale, variance, mean):
        posterior = fixed_gp(X, tensor(Y) - mean, lengthscale, variance).posterior(x)
        centre, sd = posterior.mean.item() + mean, posterior.variance.sqrt().item()
        return centre - 3 * sd, centre + 3 * sd

    found, cost = tuner.explain(x), bounds(valley(X), 0.3, 1.0, 0.0)
    low, high = bounds([1, 1], 1.0, 4.0, -1.0)[0], bounds([1, 1], 1.0, 4.0, 3.0)[1]
    assert found.interval == pytest.approx(cost)
    assert found.limits["g"][1:] == pytest.approx((low, high))
    assert found.margins == pytest.approx({"cost": -cost[1], "g": min(low + 1, 3 - high)})
    assert f"margin {found.margins['g']:.4g}" in str(found)
    assert not tuner.explain([1.0]).certified


def test_limits_keep_an_lqr_search_stable_and_gentle():
    design, plant = paper_design(), paper_plant()
    members = design.perturbed(0.05, size=128)
    bounds = {"peak_input": 0.08, "log_terminal_decay": -3.0}
    limits = {
        name: Limit(
            SimulatorPrior(getattr(design, name), getattr(members, name)), upper=bound, noise_sd=0
        )
        for name, bound in bounds.items()
    }
    tuner = paper_tuner(seeds=[[0.9, -0.9]], limits=limits)

    def measure(X):
        return plant(X), {name: getattr(plant, name)(X) for name in bounds}

    tuner.run(measure, 40, progress=False)
    frame = pd.DataFrame(tuner.history)
    assert (frame["outcome"] == "safe").all()
    assert plant.is_stable(frame[["x1", "x2"]].to_numpy()).all()
    points = tuner.state.grid.points
    allowed = torch.stack([measure(points)[1][name] <= bounds[name] for name in bounds]).all(dim=0)
    assert float(plant(tuner.recommend().x)) < plant(points)[allowed].min() + 0.05
    assert float(plant(tuner.recommend().x)) < float(plant([[0.9, -0.9]])) - 0.05


def test_the_risk_is_shared_among_the_bounds():
    def width(count):
        limit = Limit(MaternPrior(1, 9), upper=2, noise_sd=0.01)
        limits = {f"g{i}": limit for i in range(count)}
        tuner = line_tuner(limits=limits)
        tuner.tell([0.3], -0.7, limits=dict.fromkeys(limits, 1.0))
        return np.ptp(tuner.explain([0.3]).interval) / 2 / 0.01

    assert width(9) ** 2 - width(0) ** 2 == pytest.approx(2 * np.log(10), rel=1e-3)


def test_a_stall_names_the_limit_that_blocks():
    limits = {
        "loose": Limit(MaternPrior(1, 5), upper=3, noise_sd=0.01),
        "overshoot": Limit(MaternPrior(1, 0.02), lower=0, noise_sd=0.01),
    }
    tuner = line_tuner(limits=limits)
    status = tuner.run(lambda X: (valley(X), {"loose": 1, "overshoot": 0.5}), 30, progress=False)
    assert status == "stalled"
    assert "limit overshoot >= 0" in tuner.status_reason
    assert "loose" not in tuner.status_reason


def test_earlier_data_open_a_region_that_no_path_leads_to():
    tuner = line_tuner(prior=MaternPrior(1.0, 0.1), seeds=[[0.1]])
    for x, cost in [(0.8, -1.0), (0.82, -1.1), (0.5, 2.0), (0.1, -0.5)]:
        with quietly():
            tuner.tell([x], cost)
    assert float(tuner.recommend().x) == pytest.approx(0.82)
    assert tuner.state.is_safe([[0.8], [0.5]]).tolist() == [True, False]


def test_surprises_widen_the_bounds():
    def interval(error):
        tuner = line_tuner()
        for sign in (1, -1, 1, -1):
            tuner.tell([0.3], -0.7 + sign * error)
        return np.ptp(tuner.explain([0.4]).interval)

    assert interval(0.002) == pytest.approx(interval(0.0))
    assert interval(0.02) > 1.3 * interval(0.0)


def test_a_point_is_banned_by_its_mean_but_not_by_noise():
    tuner = line_tuner()
    for _ in range(2):
        tuner.tell([0.3], 0.02)
    assert float(tuner.ask()) == pytest.approx(0.3)
    with pytest.raises(NoSafePointError, match="mean reading"):
        tuner.recommend()
    with pytest.warns(SafetyWarning, match="unsafe"):
        tuner.tell([0.3], 0.02)
    with pytest.raises(NoSafePointError, match="trial 3"):
        tuner.ask()


def test_a_correct_prior_rarely_raises_a_mismatch():
    gram = fixed_gp([[0.0]], [0.0], 0.3, 1.0).covar_module(LINE.points).to_dense().detach().numpy()
    root, rng, mismatches = (
        np.linalg.cholesky(gram + 1e-10 * np.eye(51)),
        np.random.default_rng(0),
        [],
    )
    while len(mismatches) < 100:
        values = root @ rng.standard_normal(51)
        if values[15] < -0.3:
            tuner = line_tuner()

            def measure(X, values=values):
                return values[round(float(X) * 50)] + rng.normal(0, 0.01)

            with quietly():
                status = tuner.run(measure, 25, stop_early=False, progress=False)
            mismatches.append(status == "model_mismatch")
    assert np.mean(mismatches) < 0.05


@pytest.mark.parametrize("dim", [9, 16])
def test_grids_that_cannot_be_listed_are_tuned(dim):
    grid = Grid.linspace([[0.0] * dim, [1.0] * dim], 21)
    centres = np.random.default_rng(0).normal(0.5, 0.03, (16, 1, dim))
    prior = SimulatorPrior(
        lambda X: ((X - 0.5) ** 2).sum(1), lambda X: ((X.numpy() - centres) ** 2).sum(-1)
    )
    tuner = SafeTuner(
        grid,
        prior,
        [[0.3] * dim],
        2.0,
        noise_sd=0.001,
        acquisition=partial(SafeSlopeLCB, budget=48),
    )
    asks = drive(tuner, lambda X: ((X - 0.52) ** 2).sum(), 14, noise_sd=0.001)
    assert ((asks[-1] - 0.52) ** 2).sum() < 0.2 * ((asks[0] - 0.52) ** 2).sum()
    assert tuner.simulator_calls == prior.calls < 17 * 14 * (48 + dim + 8) * 2 * dim


def test_run_records_a_missing_number_as_a_failure(capsys):
    tuner = plane_tuner()
    with pytest.warns(SafetyWarning, match="recorded as a failure"):
        tuner.run(lambda X: np.inf if len(tuner.history) == 1 else bowl(X), 3)
    assert [row["outcome"] for row in tuner.history] == ["safe", "failed", "safe"]
    assert "3/3" in capsys.readouterr().err
    with pytest.raises(TypeError, match="returned None"):
        tuner.run(lambda X: None, 1, progress=False)


LIMIT = Limit(MaternPrior(1, 1), upper=1, noise_sd=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_sd": -0.1}, "noise_sd must be zero or positive"),
        ({"noise_sd": np.nan}, "noise_sd"),
        ({"threshold": None}, "nothing defines safe"),
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [[0.305]]}, r"nearest grid point is \(x1=0.3\)"),
        ({"grid": [0, 1]}, "grid must be a Grid"),
        ({"prior": valley}, "Wrap a simulator in SimulatorPrior"),
        ({"prior": MaternPrior(1, [1, 2])}, "lengthscale must be one number or 1"),
        ({"limits": [LIMIT]}, "limits must map names"),
        ({"limits": {"cost": LIMIT}}, "'cost' is taken"),
        ({"acquisition": "SafeSlope"}, "acquisition must be"),
        ({"acquisition": partial(SafeSlope, delta_f=2)}, "delta_f"),
        ({"acquisition": partial(SafeSlope, widening=2)}, "the tuner sets those"),
        ({"acquisition": SafeOpt}, "lipschitz"),
    ],
)
def test_bad_arguments_are_refused_before_a_journal_is_made(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        line_tuner(journal=tmp_path / "run.jsonl", **options)
    assert not list(tmp_path.iterdir())


def test_a_rule_that_lists_a_huge_grid_refuses_at_once():
    grid = Grid.linspace([[0.0] * 9, [1.0] * 9], 21)
    with pytest.raises(TooLargeError, match="Use SafeSlopeLCB"):
        line_tuner(grid=grid, seeds=[[0.5] * 9], acquisition=SafeUCB)


@pytest.mark.parametrize(
    ("x", "cost", "limits", "message"),
    [
        ([0.21, 0.3], -1, {"g": 0}, "not on the grid"),
        ([0.2], -1, {"g": 0}, "shape"),
        (PLANE.points[:2], -1, {"g": 0}, "one point"),
        ([0.2, 0.3], [1, 2], {"g": 0}, "cost must be one number"),
        ([0.2, 0.3], "-1", {"g": 0}, "cost must hold real numbers"),
        ([0.2, 0.3], -1, None, r"each of \['g'\]"),
        ([0.2, 0.3], -1, {"g": 0, "h": 0}, r"each of \['g'\]"),
    ],
)
def test_a_bad_tell_changes_nothing(x, cost, limits, message):
    tuner = plane_tuner(limits={"g": LIMIT})
    with pytest.raises((ValueError, TypeError), match=message):
        tuner.tell(x, cost, limits=limits)
    assert tuner.history == []
    with pytest.raises(ValueError, match="no trial to undo"):
        tuner.undo()


def test_a_distant_certified_optimum_is_walked_to():
    def two_valleys(X):
        return -1 - torch.exp(-((X - 0.1) ** 2) / 0.01) - 2 * torch.exp(-((X - 0.8) ** 2) / 0.01)

    members = [lambda X, s=s: two_valleys(X) * s for s in np.linspace(0.98, 1.02, 9)]
    tuner = line_tuner(prior=SimulatorPrior(two_valleys, members), seeds=[[0.1]])
    assert tuner.run(two_valleys, 60, progress=False) == "converged"
    # The step limit starts at one grid step and grows, and the sd rises steeply beyond it.
    asked = [row["x1"] for row in tuner.history]
    steps = [np.abs(np.subtract(asked[:n], asked[n])).min() for n in range(1, len(asked))]
    assert (np.array(steps) <= 0.04 * np.arange(1, len(asked)) + 1e-9).all()
    assert float(tuner.recommend().x) == pytest.approx(0.8)
    assert "x1=0.8" in tuner.status_reason


@pytest.mark.parametrize("unsafe_first", [False, True])
def test_an_unsafe_reading_is_judged_also_before_the_seed(unsafe_first):
    tuner, trials = plane_tuner(), [([0.2, 0.3], -0.7), ([0.9, 0.9], 9.0)]
    with quietly():
        for x, cost in trials[::-1] if unsafe_first else trials:
            tuner.tell(x, cost)
    assert tuner.status == "model_mismatch"
    assert "x1=0.9" in tuner.status_reason
    assert tuner.explain([0.6, 0.5]).cost == pytest.approx(-1.5, abs=0.1)


def test_run_names_a_reading_that_it_could_not_record():
    with pytest.raises(ValueError, match="each of") as caught:
        line_tuner(limits={"g": LIMIT}).run(lambda X: (-0.625, {"h": 0}), 1, progress=False)
    assert "-0.625" in caught.value.__notes__[0]


def test_signed_slopes_leave_a_seed_on_a_steep_flank():
    def flank(X):
        return -0.3 - 3 * torch.tanh(10 * (X - 0.3))

    prior = SimulatorPrior(flank, [lambda X, s=s: s * flank(X) for s in np.linspace(0.9, 1.1, 9)])
    absolute = line_tuner(prior=prior, acquisition=partial(SafeSlopeLCB, signed=False))
    assert absolute.run(flank, 10, progress=False) == "stalled"
    assert flank(drive(line_tuner(prior=prior), flank, 10)).min() < -3


def test_a_grid_of_one_point_converges_at_once():
    assert line_tuner(grid=Grid([[0.3]])).run(valley, 5, progress=False) == "converged"
