"""BoTorch's other loops, each with only the guard's two lines added."""

from functools import partial

import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    InverseCostWeightedUtility,
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import (
    AffineFidelityCostModel,
    MixedSingleTaskGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.sampling import SobolQMCNormalSampler

from botorch_safeslope import (
    AR1GP,
    NoSafePointError,
    SafeGuard,
    SimulatorError,
    optimize_safe,
)

START = torch.tensor([[0.3, 0.4]], dtype=torch.float64)
SQUARE, CUBE = (torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64) for d in (2, 3))
TARGET = {2: 1.0}
pytestmark = pytest.mark.usefixtures("seeded")


@pytest.fixture
def seeded():
    torch.manual_seed(0)


def hill(X):
    """Safe, at or above 0, within 0.45 of (0.6, 0.5)."""
    return 1 - ((X[:, :2] - X.new_tensor([0.6, 0.5])) ** 2).sum(dim=1, keepdim=True) / 0.45**2


def rough(X):
    return 0.8 * hill(X + 0.04)


def with_column(X, value):
    return torch.nn.functional.pad(X, (0, 1), value=value)


def ei(X, Y):
    return LogExpectedImprovement(SingleTaskGP(X, Y), Y.max())


def loop(steps, choose=lambda X, Y, guard: optimize_safe(ei(X, Y), guard=guard), **options):
    X = START
    for _ in range(steps):
        guard = SafeGuard(X, hill(X), SQUARE, lower=0, **options)
        x, _ = choose(X, hill(X), guard)
        assert guard.is_safe(x).all()
        X = torch.cat([X, x])
    assert hill(X).min() >= 0
    return X


@pytest.mark.parametrize(
    "simulator", [rough, lambda X: torch.stack([rough(X), hill(X - 0.03), 1.1 * hill(X)])]
)
def test_a_simulator_makes_the_first_steps_long(simulator):
    def choose(X, Y, guard):
        return optimize_safe(LogExpectedImprovement(guard.model, Y.max()), guard=guard)

    assert (
        hill(loop(4, choose, simulator=simulator)).max() > 0.85 > 0.6 > hill(loop(4, choose)).max()
    )


def test_the_guards_model_knows_simulated_rows_and_they_are_no_starts():
    rows = torch.rand(100, 2, dtype=torch.float64)
    X, Y = (
        torch.cat([with_column(START, 1), with_column(rows, 0.9)]),
        torch.cat([hill(START), rough(rows) + 3]),
    )
    guard = SafeGuard(X, Y, CUBE, lower=0, target_fidelities=TARGET)
    points = torch.cat([START + 0.005, rows])
    certified = guard.is_safe(with_column(points, 1))
    assert certified[0]
    assert hill(points[certified]).min() > 0
    assert guard.is_safe(X).all()
    near = START + START.new_tensor([[0.2, 0.1], [-0.1, -0.1]])
    assert torch.allclose(guard.model.posterior(with_column(near, 1)).mean, hill(near), atol=0.35)
    with pytest.raises(NoSafePointError, match="safe at the target fidelity"):
        SafeGuard(X[1:], Y[1:], CUBE, lower=0, target_fidelities=TARGET)


@pytest.mark.parametrize("build", [AR1GP, partial(SingleTaskMultiFidelityGP, data_fidelities=[2])])
def test_multi_fidelity_knowledge_gradient(build):
    def measure(X):
        return torch.where(X[:, 2:] == 1, hill(X), rough(X))

    X = torch.cat([with_column(START, 1), with_column(torch.rand(20, 2, dtype=torch.float64), 0)])
    for fixed in (None, TARGET, {2: 0.0}):
        acqf = qMultiFidelityKnowledgeGradient(
            build(X, measure(X)),
            num_fantasies=2,
            current_value=measure(X).max(),
            cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel(TARGET, 0.2)),
            project=partial(project_to_target_fidelity, target_fidelities=TARGET, d=3),
        )
        guard = SafeGuard(X, measure(X), CUBE, lower=0, target_fidelities=TARGET)
        x, _ = optimize_safe(acqf, guard=guard, fixed_features=fixed, raw_samples=8)
        assert guard.is_safe(x)
        assert float(x[0, 2]) in (fixed.values() if fixed else (0, 1))
        X = torch.cat([X, x])
    assert hill(X[X[:, 2] == 1]).min() > 0
    unaware = SafeGuard(X, measure(X), CUBE, lower=0)
    with pytest.raises(ValueError, match="target_fidelities={2: 1.0}"):
        optimize_safe(LogExpectedImprovement(acqf.model, 1), guard=unaware, fixed_features=TARGET)


class Corner(AcquisitionFunction):
    """Wants the unsafe corner (1, 1), at the highest fidelity that it can get."""

    def forward(self, X):
        return X.sum(dim=(-2, -1))


@pytest.mark.parametrize(
    ("seen", "options", "expected"),
    [
        ([0.0], {}, 0.0),
        ([], {}, 0.0),
        ([0.25, 0.5], {}, 0.5),
        ([0.0], {"fixed_features": {2: 0.75}}, 0.75),
        ([0.0], {"choices": [[1, 1, 0.75], [1, 1, 1]]}, 0.75),
    ],
)
def test_a_simulation_has_a_fidelity_that_exists(seen, options, expected):
    X = torch.cat([with_column(START, fidelity) for fidelity in [1.0, *seen]])
    guard = SafeGuard(X, hill(X), CUBE, lower=0, target_fidelities=TARGET)
    x, _ = optimize_safe(Corner(None), guard=guard, **options)
    assert hill(x) < 0
    assert x[0, 2] == expected
    assert guard.is_safe([[1, 1, 0.9985], [1, 1, 0]]).tolist() == [False, True]


def test_a_task_is_a_category_unless_it_never_changes():
    X = torch.cat([with_column(START, 0), with_column(START + 0.01, 1)])
    acqf = Corner(MultiTaskGP(X, hill(X), task_feature=-1))
    with pytest.raises(ValueError, match="cat_dims"):
        optimize_safe(acqf, guard=SafeGuard(X, hill(X), CUBE, lower=0), fixed_features={2: 0})
    guard = SafeGuard(X[:1], hill(X[:1]), CUBE, lower=0)
    assert optimize_safe(acqf, guard=guard, fixed_features={2: 0})[0][0, 2] == 0


def test_a_trust_region():
    def choose(X, Y, guard):
        region = X[Y.argmax()] + X.new_tensor([[-0.02], [0.02]])
        x, value = optimize_safe(
            ei(X, Y), guard=guard, bounds=region, num_restarts=4, raw_samples=64
        )
        assert ((region[0] <= x) & (x <= region[1])).all()
        return x, value

    assert hill(loop(4, choose, simulator=rough)).max() > hill(START) + 0.05


@pytest.mark.parametrize("kind", ["inequality_constraints", "equality_constraints"])
def test_linear_constraints(kind):
    def choose(X, Y, guard):
        constraint = (torch.tensor([0, 1]), -torch.ones(2, dtype=torch.float64), -0.7)
        return optimize_safe(ei(X, hill(X)), guard=guard, **{kind: [constraint]})

    X = loop(6, choose, simulator=rough)
    assert X.sum(dim=1).max() <= 0.7 + 1e-5
    assert kind.startswith("in") or X.sum(dim=1).min() >= 0.7 - 1e-5
    assert hill(X).max() > hill(START) + 0.05


def test_a_mixed_space():
    def measure(X):
        return hill(X) - 5 * (X[:, 2:] == 0.5) + 0.1 * X[:, 2:]

    X = torch.cat([with_column(START, 0), with_column(START, 1)])
    kinds = {
        "cat_dims": {2: [0, 0.5, 1]},
        "discrete_dims": {0: torch.linspace(0, 1, 51, dtype=torch.float64)},
    }
    for _ in range(8):
        acqf = LogExpectedImprovement(MixedSingleTaskGP(X, measure(X), [2]), measure(X).max())
        guard = SafeGuard(X, measure(X), CUBE, lower=0, **kinds)
        X = torch.cat([X, optimize_safe(acqf, guard=guard)[0]])
    assert measure(X).min() > 0
    assert X[:, 0].max() > 0.3
    assert torch.isin(X[2:, 0], kinds["discrete_dims"][0]).all()
    assert not SafeGuard(X, measure(X), CUBE, lower=0, risk=0.9, **kinds).is_safe(
        with_column(START, 0.5)
    )
    told = SafeGuard(
        X,
        measure(X),
        CUBE,
        lower=0,
        risk=0.01,
        simulator=lambda X: hill(X) + 0.1 * X[:, 2:],
        **kinds,
    )
    assert told.is_safe(with_column(START, 0.5))
    with pytest.raises(ValueError, match="none of its categories"):
        guard.is_safe(with_column(START, 0.7))
    with pytest.raises(ValueError, match=r"cat_dims={2: \[0.0, 1.0\]}"):
        optimize_safe(acqf, guard=SafeGuard(X, measure(X), CUBE, lower=0))


def test_thompson_sampling():
    X = loop(
        4,
        lambda X, Y, guard: optimize_safe(
            PathwiseThompsonSampling(SingleTaskGP(X, Y)), 2, guard=guard
        ),
    )
    assert len(X.unique(dim=0)) == 9


def test_noisy_ei_with_pending_points_and_known_noise():
    X, pending = loop(3, simulator=rough), None
    guard = SafeGuard(X, hill(X), SQUARE, lower=0, train_Yvar=0 * hill(X) + 1e-4, simulator=rough)
    for _ in range(3):
        x, _ = optimize_safe(
            qLogNoisyExpectedImprovement(
                SingleTaskGP(X, hill(X)),
                X,
                SobolQMCNormalSampler(torch.Size([16])),
                X_pending=pending,
            ),
            guard=guard,
        )
        pending = x if pending is None else torch.cat([pending, x])
    assert torch.pdist(pending).min() > 1e-3
    assert guard.is_safe(pending).all()
    noisy = SafeGuard(X, hill(X), SQUARE, lower=0, train_Yvar=0 * hill(X) + 1, simulator=rough)
    assert (noisy.risk(pending) > guard.risk(pending)).all()


def test_a_constrained_multi_objective_loop():
    def choose(X, Y, guard):
        acqf = qLogNParEGO(
            SingleTaskGP(X, torch.cat([X, Y], dim=1)),
            X,
            sampler=SobolQMCNormalSampler(torch.Size([8])),
            objective=IdentityMCMultiOutputObjective([0, 1]),
            constraints=[lambda samples: -samples[..., 2]],
        )
        return optimize_safe(acqf, guard=guard)

    assert loop(3, choose, simulator=rough).sum(dim=1).max() > START.sum() + 0.1


@pytest.mark.parametrize(
    ("simulator", "message"), [(lambda X: X, "n x 1 values"), (lambda X: hill(X) / 0, "NaN or inf")]
)
def test_a_simulator_that_cannot_be_used_is_named(simulator, message):
    with pytest.raises(SimulatorError, match=message):
        SafeGuard(START, hill(START), SQUARE, lower=0, simulator=simulator)
