import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from botorch_safeslope import (
    AR1GP,
    Grid,
    Limit,
    MaternPrior,
    SafetyWarning,
    SimulatorError,
    SimulatorPrior,
    TablePrior,
    TooLargeError,
)
from botorch_safeslope.experiments import benchmark
from botorch_safeslope.simulation import batched
from tests.support import PAPER_GRID, PAPER_OPTIMUM, paper_design, paper_plant, tensor
from tests.tuning.support import (
    LINE,
    PLANE,
    bowl,
    bowls,
    drive,
    line_tuner,
    paper_tuner,
    plane_tuner,
    valley,
)


class Fatal:
    """A simulator that ends its process."""

    def __call__(self, X):
        os._exit(1)


def test_simulators_are_called_lazily_in_batches_and_once_a_point():
    batches = []

    def simulator(X):
        assert (X.dtype, X.shape[1]) == (torch.float64, 2)
        batches.append(X.tolist())
        values = paper_design()(X).numpy()
        X.zero_()
        return values

    prior = SimulatorPrior(simulator, paper_design().perturbed(0.05, size=32))
    drive(paper_tuner(prior=prior), steps=20)
    points = [tuple(point) for batch in batches for point in batch]
    # The first point is repeated once, to see whether the simulators have noise of their own.
    assert points[0] == points[1]
    assert len(points) == len(set(points)) + 1 == prior.calls / 33
    assert 5 * len(batches) < len(points) < PAPER_GRID.size / 2


def test_a_full_cache_forgets_points_but_changes_no_ask(monkeypatch):
    whole = plane_tuner()
    expected = drive(whole, bowl, 8)
    monkeypatch.setattr(batched, "MAX_CACHED_POINTS", 16)
    monkeypatch.setattr(batched, "_BATCH", 16)
    small = plane_tuner()
    assert torch.equal(drive(small, bowl, 8), expected)
    assert small.simulator_calls > 2 * whole.simulator_calls


def test_a_list_and_one_callable_are_the_same_ensemble():
    design = paper_design()
    members = design.perturbed(0.05, size=12)
    listed, together = SimulatorPrior(design, list(members)), SimulatorPrior(design, members)
    assert torch.equal(drive(paper_tuner(prior=listed)), drive(paper_tuner(prior=together)))


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan, 1e308])
def test_a_member_without_a_number_is_unstable_there(bad):
    def members(X):
        values = bowls()(X)
        values[::4, X.numpy()[:, 0] > 0.52] = bad
        return values

    cautious, bold = plane_tuner(prior=SimulatorPrior(bowl, members)), plane_tuner()
    assert drive(cautious, bowl, 12)[:, 0].max() < 0.52 < drive(bold, bowl, 12)[:, 0].max()
    assert bowl(cautious.recommend().x) < -1.4


@pytest.mark.parametrize("ensemble", [[bowl], [bowl] * 5, lambda X: bowl(X).expand(3, -1)])
def test_an_ensemble_without_spread_falls_back(ensemble):
    with pytest.warns(SafetyWarning, match="falls back"):
        tuner = plane_tuner(prior=SimulatorPrior(bowl, ensemble))
    lone = plane_tuner(prior=SimulatorPrior(bowl))
    assert torch.equal(drive(tuner, bowl, 3), drive(lone, bowl, 3))
    assert tuner.explain().interval == pytest.approx(lone.explain().interval, abs=0.02)


@pytest.mark.parametrize(
    ("simulator", "ensemble", "message"),
    [
        (lambda X: 1 / 0, None, "simulator raised ZeroDivisionError"),
        (lambda X: X, None, "simulator must have shape"),
        (lambda X: None, None, "simulator must hold real numbers"),
        (lambda X: bowl(X) * np.nan, None, r"NaN or inf at the seed \(x1=0.2, x2=0.3\)"),
        (bowl, [bowl, lambda X: X], r"ensemble\[1\] must have shape"),
        (bowl, lambda X: bowls()(X).T, r"shape m x 1 \(members x points\)"),
        (bowl, lambda X: bowls(len(X) + 1)(X), "the same m members"),
        (bowl, lambda X: bowls()(X) * np.inf, "whole ensemble gives NaN or inf"),
    ],
)
def test_broken_simulators_are_named(simulator, ensemble, message):
    with pytest.raises(SimulatorError, match=message):
        plane_tuner(prior=SimulatorPrior(simulator, ensemble))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SimulatorPrior(3), "simulator must be callable"),
        (lambda: SimulatorPrior(bowl, []), "ensemble is empty"),
        (lambda: SimulatorPrior(bowl, [bowl, 3]), r"ensemble\[1\] must be callable"),
        (lambda: SimulatorPrior(bowl, [bowl] * 10_001), "over 10,000 members"),
        (lambda: SimulatorPrior(bowl, executor=4), "executor must be"),
        (lambda: SimulatorPrior(bowl, floor=0), "floor must be positive"),
        (lambda: MaternPrior(0, 1), "sd must be positive"),
        (lambda: MaternPrior(1, [1, -1]), "lengthscale must be"),
        (lambda: TablePrior([[0], [1]], [1]), "Y_low must have shape"),
        (lambda: TablePrior([[0], [1]], [np.nan] * 2), "no stable point"),
        (lambda: plane_tuner(prior=TablePrior([[0], [1]], [1, 2])), "X_low must have shape n x 2"),
        (lambda: Limit(MaternPrior(1, 1), noise_sd=0), "Give upper, lower or both"),
        (lambda: Limit(MaternPrior(1, 1), upper=0, lower=1, noise_sd=0), "lower must be below"),
        (lambda: Limit(MaternPrior(1, 1), upper=0, noise_sd=-1), "noise_sd"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_table_past_the_limit_is_refused():
    with pytest.raises(TooLargeError, match="5,000"):
        TablePrior(np.zeros((5001, 1)), np.zeros(5001))


def test_a_simulator_that_fails_for_a_while_loses_nothing():
    broken = False
    expected = drive(paper_tuner(), steps=8)

    def flaky(X):
        return 1 / 0 if broken else paper_design()(X)

    tuner = paper_tuner(prior=SimulatorPrior(flaky, paper_design().perturbed(0.05, size=64)))
    drive(tuner, steps=2)
    broken = True
    with pytest.warns(SafetyWarning, match="trial is recorded"):
        drive(tuner, steps=1)
    with pytest.raises(SimulatorError, match="ZeroDivisionError"):
        tuner.ask()
    broken = False
    assert torch.equal(drive(tuner, steps=5), expected[3:])


def test_the_floor_sets_the_error_that_no_member_shows():
    def width(floor):
        tuner = line_tuner(prior=SimulatorPrior(valley, floor=floor))
        tuner.tell([0.3], valley(tensor([0.3])))
        return np.ptp(tuner.explain([0.28]).interval)

    assert width(3.0) > 1.2 * width(None)


def test_an_axis_that_the_simulators_ignore_stays_uncertain():
    def plant(X):
        return valley(X) + 6 * (X[..., 1] - 0.4) ** 2

    members = [lambda X, shift=shift: valley(X + shift) for shift in np.linspace(-0.05, 0.05, 9)]
    tuner = plane_tuner(prior=SimulatorPrior(valley, members), seeds=[[0.45, 0.2]])
    drive(tuner, plant, 1)
    assert plant(tuner.state.safe_points).max() <= 0
    assert plant(drive(tuner, plant, 40)).max() <= 0
    assert plant(tuner.recommend().x) < -0.97


def test_a_gap_that_no_member_explains_is_not_taken_for_a_constant():
    # The members lack the sensor noise, whose share of the heater's travel grows with the gains.
    run = benchmark.score("oven-plain", "grid-tuner", 10_004)
    assert run.unsafe == 0
    assert run.gain > 0.2


def test_a_matern_prior_without_a_bound_starts_at_the_first_reading():
    limits = {"g": Limit(MaternPrior(1, 5), upper=3, noise_sd=0)}
    tuner = line_tuner(prior=MaternPrior(1, 0.02), threshold=None, limits=limits)
    assert "not yet known" in str(tuner.explain())
    tuner.tell([0.3], 500.0, limits={"g": 1})
    assert (tuner.explain([1.0]).cost, tuner.status) == (pytest.approx(500), "searching")


def test_a_table_with_gaps_tunes_the_papers_plant():
    X_low = PAPER_GRID.points[::3]
    Y_low = paper_design()(X_low)
    tuner = paper_tuner(prior=TablePrior(X_low, Y_low.where(Y_low < 30, torch.nan)))
    assert paper_plant()(drive(tuner, steps=25)).max() <= 0
    assert float(paper_plant()(tuner.recommend().x)) < PAPER_OPTIMUM + 0.05


def test_a_table_certifies_nothing_far_beyond_its_rows():
    rows = LINE.points[10:21]
    tuner = line_tuner(prior=TablePrior(rows, valley(rows)))
    drive(tuner, valley, 2)
    assert 0.35 < tuner.state.safe_points.max() < 0.75


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["simulator", "matern", "table"])
def test_a_built_model_is_the_tuners_belief(kind, sign):
    rows = PLANE.points[::5]
    prior = {
        "simulator": SimulatorPrior(lambda X: sign * bowl(X), lambda X: sign * bowls()(X)),
        "matern": MaternPrior(1.5, 0.7),
        "table": TablePrior(rows, sign * bowl(rows)),
    }[kind]
    tuner = plane_tuner(prior=prior, maximize=sign < 0)
    X = drive(tuner, lambda X: sign * bowl(X), 3, noise_sd=0)
    model = prior.build_model(
        X, sign * bowl(X), grid=PLANE, noise_sd=0.01, threshold=0.0, maximize=sign < 0
    )
    x = tuner.ask()
    query = torch.cat([x, tensor([1])]) if isinstance(model, AR1GP) else x
    assert isinstance(model, AR1GP) == (kind == "table")
    assert model.posterior(query[None]).mean.item() == pytest.approx(tuner.explain().cost)


def executor_prior(executor, extra=()):
    design = paper_design()
    return SimulatorPrior(design, [*design.perturbed(0.05, size=4), *extra], executor=executor)


def test_a_process_pool_gives_the_serial_asks_and_survives_a_dead_worker():
    expected = drive(paper_tuner(prior=executor_prior(None)), steps=8)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        tuner = paper_tuner(prior=(prior := executor_prior(pool)))
        first = drive(tuner, steps=2)
        assert pool.submit(os._exit, 1).exception()
        with pytest.warns(SafetyWarning, match="trial is recorded"):
            first = torch.cat([first, drive(tuner, steps=1)])
        with pytest.raises(SimulatorError, match="worker may have died"):
            tuner.ask()
    prior.executor = None
    assert torch.equal(torch.cat([first, drive(tuner, steps=5)]), expected)


def test_one_callable_is_spread_by_points():
    with ThreadPoolExecutor(2) as pool:
        tuner = plane_tuner(prior=SimulatorPrior(bowl, bowls(), executor=pool))
        spread = drive(tuner, bowl)
    assert torch.equal(spread, drive(plane_tuner(prior=SimulatorPrior(bowl, bowls())), bowl))


def test_a_dask_cluster_gives_the_serial_asks_and_reports_a_dead_worker():
    distributed = pytest.importorskip("distributed")
    options = {"dashboard_address": None, "host": "127.0.0.1", "silence_logs": 100}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.scheduler.allowed_failures = 0
        asks = drive(paper_tuner(prior=executor_prior(client.get_executor())), steps=5)
        with pytest.raises(SimulatorError, match="KilledWorker"):
            paper_tuner(prior=executor_prior(client.get_executor(), [Fatal()]))
    assert torch.equal(asks, drive(paper_tuner(prior=executor_prior(None)), steps=5))


def limited_line(prior, **bounds):
    """The cost falls to the right for ever; only the limit g holds the search back."""
    limits = {"g": Limit(prior, noise_sd=0.002, **bounds)}
    return line_tuner(prior=SimulatorPrior(lambda X: -X), threshold=None, limits=limits)


@pytest.mark.parametrize(
    ("g", "bound", "least"),
    # Nothing in the readings foretells the kink, which may lie 25 % before the table's.
    [(lambda X: torch.exp(5 * X), 40.0, 0.65), (lambda X: 10 * (X - 0.7).relu(), 0.25, 0.525)],
)
def test_a_table_keeps_unsafe_rows_that_are_rare_in_it(g, bound, least):
    tuner = limited_line(TablePrior(LINE.points, g(LINE.points)), upper=bound)
    tuner.run(lambda X: (-X, {"g": g(X)}), 20, progress=False)
    assert max(row["g"] for row in tuner.history) <= bound
    assert least < float(tuner.recommend().x) < 0.74


def test_members_that_agree_around_the_seed_still_show_their_cliffs():
    def member(edge):
        return lambda X: bowl(X, (0.8, 0.8)) + 9 * (X.min(dim=1).values > edge)

    prior = SimulatorPrior(member(1.0), [member(edge) for edge in np.linspace(0.51, 0.7, 20)])
    with pytest.warns(SafetyWarning, match="falls back"):
        tuner = plane_tuner(prior=prior, seeds=[[0.45, 0.45]])
    assert member(0.51)(drive(tuner, member(0.51), 20)).max() <= 0
    assert bowl(tuner.recommend().x, (0.8, 0.8)) < bowl(tensor([0.45, 0.45]), (0.8, 0.8)) - 0.3


@pytest.mark.parametrize("bounds", [{"lower": 0.0, "upper": 9.0}, {"lower": 0.0}])
def test_a_simulator_that_blows_up_on_the_safe_side_does_not_freeze_the_search(bounds):
    def g(X):
        return 2 + X + torch.exp(5000 * (X - 0.9))

    tuner = limited_line(
        SimulatorPrior(g, [lambda X, s=s: g(s * X) for s in (0.99, 1.01)]), **bounds
    )
    tuner.run(lambda X: (-X, {"g": g(X)}), 20, progress=False)
    assert 0.8 < float(tuner.recommend().x) < 0.92


@pytest.mark.parametrize("table", [False, True])
def test_a_logarithmic_axis_is_tuned_as_an_even_one_is(table):
    def asks(grid, position):
        def simulator(X):
            return valley(position(X) + 0.05)

        prior = (
            TablePrior(grid.points, simulator(grid.points)) if table else SimulatorPrior(simulator)
        )
        tuner = line_tuner(grid=grid, prior=prior, seeds=grid.points[15])
        return position(drive(tuner, lambda X: valley(position(X)), 8))

    logarithmic = asks(Grid([1e4 ** LINE.axes[0]]), lambda X: X.log10() / 4)
    for tried in logarithmic, asks(LINE, lambda X: X):
        assert valley(tried).max() <= 0
        assert valley(tried).min() < -0.99
