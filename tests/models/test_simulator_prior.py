"""`SimulatorPrior` in the paper's loop: its calls, its members, its executors and its errors."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SimulatorError,
    SimulatorPrior,
    TooLargeError,
    optimize_safe,
)
from botorch_safeslope.simulation import batched
from tests.support import PAPER_GRID, PAPER_OPTIMUM, PAPER_SEEDS, paper_design, paper_plant, tensor

LINE = Grid.linspace([[0.0], [1.0]], 51)
PLANE = Grid.linspace([[0.0, 0.0], [1.0, 1.0]], 21)
SEED = tensor([[0.2, 0.3]])
PAPER = {"plant": paper_plant(), "grid": PAPER_GRID, "seeds": PAPER_SEEDS}


def valley(X):
    """Least (-1) at 0.5, and above 0 outside (0.146, 0.854)."""
    return 8 * (X[..., 0] - 0.5) ** 2 - 1


def bowl(X, centre=(0.6, 0.5)):
    return 4 * ((X - tensor(centre)) ** 2).sum(-1) - 1.5


def bowls(size=40):
    centres = np.random.default_rng(0).normal((0.55, 0.5), 0.05, (size, 2))
    return lambda X: 4 * ((X.numpy() - centres[:, None]) ** 2).sum(-1) - 1.5


def build(prior, X=SEED, plant=bowl, grid=PLANE, threshold=0.0, noise_sd=0.01):
    return AR1GP.from_simulator(
        prior, X, plant(X), grid=grid, threshold=threshold, noise_sd=noise_sd
    )


def loop(prior, trials, plant=bowl, grid=PLANE, seeds=SEED, threshold=0.0, noise_sd=0.01):
    """Return the points that were tried, and the last acquisition."""
    X = grid.nearest(seeds)
    state = SafeState.initial(grid, X, threshold)
    for _ in range(trials):
        model = build(prior, X, plant, grid, threshold, noise_sd)
        acqf = SafeSlopeLCB(model, state)
        X = torch.cat([X, optimize_safe(acqf)[0]])
        state = acqf.state
    return X, acqf


def asks(prior, trials=4, **options):
    return loop(prior, trials, **options)[0]


def of_plant(model, x):
    return model.posterior(tensor([[*x, 1]]))


def test_simulators_are_called_lazily_in_batches_and_once_a_point():
    batches = []

    def simulator(X):
        assert X.dtype == torch.float64
        batches.append(X.tolist())
        values = paper_design()(X).numpy()
        X.zero_()  # It may do as it likes with its argument.
        return values

    members = paper_design().perturbed(0.05, size=32)
    prior = SimulatorPrior(simulator, members)
    assert asks(prior, **PAPER).equal(asks(SimulatorPrior(paper_design(), members), **PAPER))
    points = [tuple(point) for batch in batches for point in batch]
    assert len(points) == len(set(points)) == prior.calls / 33
    assert 5 * len(batches) < len(points) < PAPER_GRID.size / 2


def test_a_full_cache_forgets_points_but_changes_no_ask(monkeypatch):
    whole = SimulatorPrior(bowl, bowls(128))
    expected = asks(whole)
    monkeypatch.setattr(batched, "MAX_CACHED_POINTS", 16)
    monkeypatch.setattr(batched, "_BATCH", 16)
    small = SimulatorPrior(bowl, bowls(128))
    assert asks(small).equal(expected)
    assert small.calls > 2 * whole.calls


def test_a_list_and_one_callable_are_the_same_ensemble():
    members = paper_design().perturbed(0.05, size=12)
    listed = SimulatorPrior(paper_design(), list(members))
    together = SimulatorPrior(paper_design(), members)
    assert asks(listed, **PAPER).equal(asks(together, **PAPER))


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan, 1e308])
def test_a_member_without_a_number_is_unstable_there(bad):
    def members(X):
        values = bowls(128)(X)
        values[::4, X.numpy()[:, 0] > 0.52] = bad
        return values

    options = {"trials": 6, "seeds": [[0.4, 0.4]]}
    cautious, acqf = loop(SimulatorPrior(bowl, members), **options)
    bold = asks(SimulatorPrior(bowl, bowls(128)), **options)
    assert cautious[:, 0].max() < 0.52 < bold[:, 0].max()
    assert bowl(acqf.recommendation) < -1.4


@pytest.mark.parametrize("ensemble", [[bowl], [bowl] * 5, lambda X: bowl(X).expand(3, -1)])
def test_an_ensemble_without_spread_falls_back(ensemble):
    found = of_plant(build(SimulatorPrior(bowl, ensemble)), [0.25, 0.35])
    lone = of_plant(build(SimulatorPrior(bowl)), [0.25, 0.35])
    assert found.mean.item() == pytest.approx(lone.mean.item(), abs=0.02)
    assert found.variance.sqrt().item() == pytest.approx(lone.variance.sqrt().item(), rel=0.05)


def test_members_that_agree_around_the_seed_still_show_their_cliffs():
    def member(edge):
        return lambda X: bowl(X, (0.8, 0.8)) + torch.where(X.amin(dim=1) > edge, 9.0, 0.0)

    prior = SimulatorPrior(member(1.0), [member(edge) for edge in np.linspace(0.51, 0.7, 20)])
    plant = member(0.51)
    X, acqf = loop(prior, 15, plant, seeds=[[0.45, 0.45]])
    assert plant(X).max() <= 0
    assert plant(acqf.recommendation.reshape(1, 2)) < plant(X[:1]) - 0.3


@pytest.mark.parametrize(("size", "as_list"), [(2, True), (8, False), (32, False)])
def test_a_small_ensemble_keeps_clear_of_a_cliff_that_none_of_its_members_has(size, as_list):
    def with_gain(gain):
        return lambda X: 0.2 * (gain * X[:, 0] - 0.3) ** 2 - 1 + 40 * (gain * X[:, 0] - 0.8).relu()

    members = [with_gain(gain) for gain in np.linspace(0.8, 1.1, size)]
    ensemble = members if as_list else lambda X: torch.stack([member(X) for member in members])
    prior = SimulatorPrior(with_gain(1.0), ensemble)
    plant = with_gain(1.6)
    X = tensor([[0.1]])
    state = SafeState.initial(LINE, X, 0.0)
    for _ in range(20):
        acqf = SafeSlope(build(prior, X, plant, LINE), state)
        X = torch.cat([X, optimize_safe(acqf)[0]])
        state = acqf.state
    assert plant(X).max() <= 0
    assert plant(state.safe_points).max() <= 0
    assert X.max() > 0.3


@pytest.mark.parametrize(("size", "columns"), [(7, 8 + 256), (127, 128 + 256), (128, 129)])
def test_only_a_small_ensemble_is_filled_up(size, columns):
    prior = build(SimulatorPrior(bowl, bowls(size))).mean_module.prior
    assert prior.members(SEED.numpy()).shape == (1, columns)


STALLS = pytest.mark.xfail(
    strict=True, reason="A worse reading on one side of the seed also counts on the other."
)


@pytest.mark.parametrize("size", [128, pytest.param(9, marks=STALLS)])
def test_an_axis_that_the_simulators_ignore_stays_uncertain(size):
    def plant(X):
        return valley(X) + 6 * (X[..., 1] - 0.4) ** 2

    shifts = np.linspace(-0.05, 0.05, size)
    members = [lambda X, shift=shift: valley(X + shift) for shift in shifts]
    X, acqf = loop(SimulatorPrior(valley, members), 15, plant, seeds=[[0.45, 0.2]])
    assert plant(X).max() <= 0
    assert plant(acqf.state.safe_points).max() <= 0
    assert plant(acqf.recommendation) < -0.97


def test_the_floor_sets_the_error_that_no_member_shows():
    def sd(floor):
        model = build(SimulatorPrior(valley, floor=floor), tensor([[0.3]]), valley, LINE)
        return of_plant(model, [0.28]).variance.sqrt().item()

    assert sd(3.0) > 1.2 * sd(None)


@pytest.mark.parametrize("gap", [-100.0, 100.0, -1.0])
def test_values_come_from_the_plant_and_not_the_simulator(gap):
    members = paper_design().perturbed(0.1, size=48)
    prior = SimulatorPrior(lambda X: paper_design()(X) + gap, lambda X: members(X) + gap)
    X, acqf = loop(prior, 15, **PAPER)
    assert paper_plant()(X).max() <= 0
    assert paper_plant()(acqf.state.safe_points).max() <= 0
    assert paper_plant()(acqf.recommendation).item() < PAPER_OPTIMUM + 0.1


@pytest.mark.parametrize("kind", ["ensemble", "simulator", "table"])
def test_units_do_not_change_the_asks(kind):
    def asks_in_units(gain, offset, stretch):
        def converted(function):
            return lambda X: gain * function(X / stretch) + offset

        axes = zip(PAPER_GRID.axes, stretch, strict=True)
        grid = Grid([axis * factor for axis, factor in axes])
        simulator = converted(paper_design())
        priors = {
            "ensemble": SimulatorPrior(
                simulator, converted(paper_design().perturbed(0.1, size=48))
            ),
            "simulator": SimulatorPrior(simulator),
            "table": (grid.points[::7], simulator(grid.points[::7])),
        }
        plant = converted(paper_plant())
        X, _ = loop(priors[kind], 4, plant, grid, PAPER_SEEDS * stretch, offset, 0.01 * gain)
        return X / stretch

    plain = asks_in_units(1.0, 0.0, tensor([1, 1]))
    assert len(plain.unique(dim=0)) > 5
    torch.testing.assert_close(asks_in_units(1e3, 0.0, tensor([1e-3, 1e3])), plain)
    torch.testing.assert_close(asks_in_units(1e-9, 1e-7, tensor([1, 1])), plain)


@pytest.mark.parametrize("is_table", [False, True])
def test_a_logarithmic_axis_is_tuned_as_an_even_one_is(is_table):
    def plant(X):
        return valley(X.log10() / 4)

    def simulator(X):
        return valley(X.log10() / 4 + 0.05)

    grid = Grid([1e4 ** LINE.axes[0]])
    prior = (grid.points, simulator(grid.points)) if is_table else SimulatorPrior(simulator)
    X, _ = loop(prior, 8, plant, grid, grid.points[[15]])
    assert plant(X).max() <= 0
    assert plant(X).min() < -0.99


@pytest.mark.parametrize("noise_sd", [1e-4, 1e-8, 0.0])
def test_repeats_without_noise_keep_the_posterior_finite(noise_sd):
    X = tensor([[0.3]] * 80)
    model = build(SimulatorPrior(valley), X, valley, LINE, noise_sd=noise_sd)
    assert of_plant(model, [0.3]).mean.item() == pytest.approx(valley(X[0]).item(), abs=1e-4)
    assert 0 < of_plant(model, [0.32]).variance.sqrt().item() < 0.2


def test_signed_slopes_leave_a_seed_on_a_steep_flank():
    def flank(X):
        return -0.3 - 3 * torch.tanh(10 * (X - 0.3))

    prior = SimulatorPrior(flank, [lambda X, s=s: s * flank(X) for s in np.linspace(0.9, 1.1, 9)])
    seed = tensor([[0.3]])
    model = build(prior, seed, flank, LINE)
    unsigned = SafeSlope(model, SafeState.initial(LINE, seed, 0.0), signed=False)
    assert unsigned.state.safe_points.equal(seed)
    assert flank(loop(prior, 8, flank, LINE, seed)[0]).min() < -3


def test_a_grid_that_cannot_be_listed_is_tuned():
    def plant(X):
        return ((X - 0.52) ** 2).sum(1)

    centres = np.random.default_rng(0).normal(0.5, 0.03, (16, 1, 9))
    prior = SimulatorPrior(
        lambda X: ((X - 0.5) ** 2).sum(1), lambda X: ((X.numpy() - centres) ** 2).sum(-1)
    )
    grid = Grid.linspace([[0.0] * 9, [1.0] * 9], 21)
    X, _ = loop(prior, 12, plant, grid, [[0.3] * 9], threshold=2.0, noise_sd=0.001)
    assert plant(X).min() < 0.2 * plant(X)[0]


def test_a_table_with_gaps_tunes_the_papers_plant():
    X_low = PAPER_GRID.points[::3]
    Y_low = paper_design()(X_low)
    X, acqf = loop((X_low, Y_low.where(Y_low < 30, torch.nan)), 12, **PAPER)
    assert paper_plant()(X).max() <= 0
    assert paper_plant()(acqf.recommendation).item() < PAPER_OPTIMUM + 0.05


def test_a_table_certifies_nothing_far_beyond_its_rows():
    rows = LINE.points[10:21]
    _, acqf = loop((rows, valley(rows)), 2, valley, LINE, [[0.3]])
    assert 0.35 < acqf.state.safe_points.max() < 0.75


@pytest.mark.parametrize(
    ("cost", "threshold"),
    [(lambda X: torch.exp(5 * X), 40.0), (lambda X: 10 * (X - 0.7).relu(), 0.25)],
)
def test_a_table_keeps_unsafe_rows_that_are_rare_in_it(cost, threshold):
    model = build((LINE.points, cost(LINE.points)), LINE.points[15:31:3], cost, LINE, threshold)
    state = SafeState.initial(LINE, [[0.3]], threshold)
    safe = SafeSlope(model, state).state.safe_points
    assert safe.max() >= 0.5
    assert cost(safe).max() <= threshold


@pytest.mark.parametrize(
    ("simulator", "ensemble", "message"),
    [
        (lambda X: 1 / 0, None, "simulator raised ZeroDivisionError"),
        (lambda X: None, None, "simulator must hold real numbers"),
        (bowl, [bowl, lambda X: X], r"ensemble\[1\] must have shape"),
        (bowl, lambda X: bowls()(X).T, r"shape m x 1 \(members x points\)"),
        (bowl, lambda X: bowls(len(X) + 1)(X), "the same m members"),
        (bowl, lambda X: bowls()(X) * np.inf, "whole ensemble gives NaN or inf"),
    ],
)
def test_broken_simulators_are_named(simulator, ensemble, message):
    with pytest.raises(SimulatorError, match=message):
        build(SimulatorPrior(simulator, ensemble))


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: SimulatorPrior(bowl, []), ValueError, "ensemble is empty"),
        (lambda: SimulatorPrior(bowl, [bowl, 3]), TypeError, r"ensemble\[1\] must be callable"),
        (lambda: SimulatorPrior(bowl, [bowl] * 10_001), TooLargeError, "over 10,000 members"),
        (lambda: SimulatorPrior(bowl, executor=4), TypeError, "executor must be"),
        (lambda: SimulatorPrior(bowl, floor=0), ValueError, "floor must be positive"),
        (lambda: build(([[0, 0], [1, 1]], [np.nan] * 2)), ValueError, "no stable point"),
        (lambda: build(([[0], [1]], [1, 2])), ValueError, "X_low must have shape n x 2"),
        (lambda: build((np.zeros((5001, 2)), np.zeros(5001))), TooLargeError, "5,000"),
    ],
)
def test_bad_priors_are_refused(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


def test_the_point_at_which_a_simulator_raises_is_named_and_a_mended_one_goes_on():
    stiff_points = [[0.5, 0.3]]

    def simulator(X):
        if any(point in stiff_points for point in X.round(decimals=9).tolist()):
            raise ArithmeticError("stiff")
        return bowl(X)

    prior = SimulatorPrior(simulator, bowls())
    with pytest.raises(SimulatorError, match=r"ArithmeticError at \(x1=0.5, x2=0.3\): stiff"):
        asks(prior)
    stiff_points.clear()
    assert asks(prior).equal(asks(SimulatorPrior(bowl, bowls())))


def spread_over(executor, extra=()):
    members = [*paper_design().perturbed(0.05, size=4), *extra]
    return SimulatorPrior(paper_design(), members, executor=executor)


def test_a_pickled_prior_leaves_its_cache_and_executor_behind():
    with ThreadPoolExecutor(1) as pool:
        prior = spread_over(pool)
        size = len(pickle.dumps(prior))
        expected = asks(prior, **PAPER)
        content = pickle.dumps(prior)
    assert len(content) < 2 * size
    assert asks(pickle.loads(content), **PAPER).equal(expected)


def test_one_callable_is_spread_by_points():
    with ThreadPoolExecutor(2) as pool:
        spread = asks(SimulatorPrior(bowl, bowls(), executor=pool))
    assert spread.equal(asks(SimulatorPrior(bowl, bowls())))


def test_a_process_pool_gives_the_serial_asks_and_can_be_replaced_when_a_worker_dies():
    expected = asks(spread_over(None), **PAPER)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        prior = spread_over(pool)
        assert asks(prior, 1, **PAPER).equal(expected[:4])
        assert pool.submit(os._exit, 1).exception()
        with pytest.raises(SimulatorError, match="worker may have died"):
            asks(prior, **PAPER)
    prior.executor = None
    assert asks(prior, **PAPER).equal(expected)


def test_a_dask_cluster_gives_the_serial_asks_and_reports_a_dead_worker(dask_client):
    dask_client.cluster.scheduler.allowed_failures = 0
    spread = asks(spread_over(dask_client.get_executor()), 2, **PAPER)
    with pytest.raises(SimulatorError, match="KilledWorker"):
        asks(spread_over(dask_client.get_executor(), [lambda X: os._exit(1)]), 1, **PAPER)
    assert spread.equal(asks(spread_over(None), 2, **PAPER))
