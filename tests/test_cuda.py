"""Each case runs on the CPU and on CUDA, and must give the same tensors on its own device."""

import io
from functools import partial

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch import ExactMarginalLogLikelihood

from botorch_safeslope import (
    AR1GP,
    Grid,
    Range,
    SafeGuard,
    SafeMask,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafetyConstraint,
    SafeUCB,
    Study,
    fit_ar1,
    optimize_safe,
)
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion, gradient_posterior
from botorch_safeslope.control import LQRObjective, RolloutObjective, state_feedback
from botorch_safeslope.fidelity import choose_fidelity
from botorch_safeslope.theory import conditional_covariance, information_gain
from tests.support import matern

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
]

DEVICE = "cuda"
BOX = [[0.0, 0.0], [1.0, 1.0]]
# No symmetry, so that rounding breaks no tie.
POINTS = [[0.35, 0.33], [0.41, 0.36], [0.37, 0.44], [0.48, 0.42], [0.44, 0.53], [0.55, 0.47]]
RULES = [SafeSlope, SafeSlopeLCB, partial(SafeOpt, lipschitz=12.0), SafeUCB]
DTYPES = [torch.float64, torch.float32]


def assert_same_on_cuda(run, dtype=torch.float64, tolerance=1e-6):
    """`run` takes a function that makes tensors on one device, and returns tensors by name."""
    results = {}
    for device in ("cpu", DEVICE):
        torch.manual_seed(0)
        results[device] = run(partial(torch.tensor, dtype=dtype, device=device))
    for name, value in results[DEVICE].items():
        assert value.device.type == DEVICE, name
        assert value.dtype in (dtype, torch.bool), name
    torch.testing.assert_close(
        results[DEVICE], results["cpu"], rtol=tolerance, atol=tolerance, check_device=False
    )


def bowl(X):
    return 16 * (X[:, :1] - 0.52) ** 2 + 11 * (X[:, 1:] - 0.47) ** 2 - 2


def fitted_gp(X, Y):
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-3))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def stated_gp(X, Y):
    noise = torch.full_like(Y, 1e-4)
    return SingleTaskGP(X, Y, noise, covar_module=matern(0.5), outcome_transform=None)


def start(X):
    return SafeState.initial(Grid.linspace(BOX, 26), seeds=X[:1], threshold=0.0)


def motor(A, B, **options):
    cost = {"dt": 0.05, "Q": [100, 1], "R": 0.01, "z0": [[0.1, 0], [0, 1]], "horizon": 60}
    return LQRObjective.from_continuous(A, B, **cost, **options)


def step_of(acqf, q=1):
    x, value = optimize_safe(acqf, q=q)
    assert len(acqf.state.safe_points) > len(POINTS)  # The set has grown.
    return {
        "x": x,
        "value": value,
        "choices": acqf.choices,
        "minimizers": acqf.minimizers,
        "expanders": acqf.expanders,
        "recommendation": acqf.recommendation,
    }


@pytest.mark.parametrize("is_grid_on_device", [False, True])
def test_the_readmes_loop(is_grid_on_device):
    def run(tensor):
        design = motor([[-12, 0.8], [-0.03, -1.6]], [0, 1.5])
        plant = motor([[-10, 1], [-0.02, -2]], [0, 2], noise_sd=0.01, seed=0)
        bounds = [[-5, 0], [45, 25]]
        grid = Grid.linspace(tensor(bounds) if is_grid_on_device else bounds, 26)
        X = tensor([[1.0, 1.0]])
        Y = plant(X)
        state = SafeState.initial(grid, seeds=X, threshold=1.8)
        for _ in range(4):
            model = AR1GP.from_simulator(design, X, Y, grid=grid, threshold=1.8, noise_sd=0.01)
            acqf = SafeSlope(model, state)
            x, _ = optimize_acqf_discrete(acqf, 1, acqf.choices)
            X = torch.cat([X, x])
            Y = torch.cat([Y, plant(x)])
            state = acqf.state
        return {"X": X, "Y": Y, "best": acqf.recommendation, "mean": model.posterior(X).mean}

    assert_same_on_cuda(run)


def test_ready_objectives_answer_where_their_gains_are():
    def run(tensor):
        gains = tensor([[1.0, 1.0], [20.0, 3.0]])
        lqr = motor([[-10, 1], [-0.02, -2]], [0, 2])
        rollout = RolloutObjective(
            lambda z, u, decay: decay[:, None] * z + 0.01 * u,
            state_feedback,
            lambda z, u: (z**2).sum(axis=1),
            z0=[1.0, 0.5],
            horizon=10,
            parameters={"decay": 0.9},
        )
        members = rollout.perturbed({"decay": 0.05}, size=3)
        return {
            "cost": lqr(gains),
            "peak": lqr.peak_input(gains),
            "stable": lqr.is_stable(gains),
            "members": lqr.perturbed(0.1, size=3)(gains),
            "rollout": rollout(gains),
            "rollout members": members(gains),
            "rollout by name": tensor(rollout.outputs(gains, ["cost"])["cost"]),
            "members by name": tensor(members.outputs(gains, ["cost"])["cost"]),
        }

    assert_same_on_cuda(run)


@pytest.mark.parametrize("is_table", [False, True])
def test_a_torch_function_or_its_table_as_the_simulator(is_table):
    def run(tensor):
        shift = tensor([0.03, -0.02])

        def design(X):
            return 0.9 * bowl(X + shift)

        X = tensor(POINTS)
        state = start(X)
        rows = Grid.linspace(BOX, 7).points.to(X)
        simulator = (rows, design(rows)) if is_table else design
        options = {"grid": state.grid, "threshold": 0.0, "noise_sd": 0.01}
        model = AR1GP.from_simulator(simulator, X, bowl(X), **options)
        return step_of(SafeSlopeLCB(model, state), q=2)

    assert_same_on_cuda(run)


@pytest.mark.parametrize("rule", RULES)
def test_a_fitted_model(rule):
    def run(tensor):
        X = tensor(POINTS)
        return step_of(rule(fitted_gp(X, bowl(X)), start(X)))

    assert_same_on_cuda(run, tolerance=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rule", RULES)
def test_a_trusted_model_with_a_batch_and_pending_points(rule, dtype):
    def run(tensor):
        X = tensor(POINTS)
        pending = tensor([[0.4, 0.4]])
        acqf = rule(stated_gp(X, bowl(X)), start(X), trust_model=True, X_pending=pending)
        return step_of(acqf, q=3)

    assert_same_on_cuda(run, dtype, tolerance=1e-5)


@pytest.mark.parametrize("trust_model", [False, True])
def test_constraints_and_allowed_points(trust_model):
    def run(tensor):
        X = tensor(POINTS)
        corner = tensor([0.3, 0.3])
        acqf = SafeSlope(
            stated_gp(X, bowl(X)),
            start(X),
            trust_model=trust_model,
            constraints=[SafetyConstraint(stated_gp(X, X.sum(dim=1, keepdim=True)), upper=1.5)],
            allowed=lambda points: (points > corner).all(dim=1),
            X_avoid=X,
        )
        return step_of(acqf)

    assert_same_on_cuda(run)


def test_a_mask():
    def run(tensor):
        X = tensor(POINTS)
        model = stated_gp(X, bowl(X))
        state = SafeSlope(model, start(X)).state
        improvement = LogExpectedImprovement(model, best_f=bowl(X).min(), maximize=False)
        x, value = optimize_safe(SafeMask(improvement, state))
        return {"x": x, "value": value}

    assert_same_on_cuda(run)


def test_a_state_that_is_loaded_onto_the_device():
    def run(tensor):
        X = tensor(POINTS)
        step = partial(SafeSlope, stated_gp(X, bowl(X)), trust_model=True, nested=True)
        saved = step(start(X)).state
        file = io.BytesIO()
        torch.save(saved.state_dict(), file)
        file.seek(0)
        loaded = SafeState.from_state_dict(torch.load(file, X.device, weights_only=True))
        assert torch.equal(loaded.safe_points, saved.safe_points)
        return step_of(step(loaded)) | {"is_safe": loaded.is_safe(loaded.grid.points.to(X))}

    assert_same_on_cuda(run)


def test_a_fit_of_two_levels():
    def run(tensor):
        X = tensor([[i / 5] for i in range(11)])
        low = torch.sin(3 * X)
        high = 1.2 * low + 0.3 * torch.cos(2 * X)
        model = fit_ar1(AR1GP.from_fidelities([X, X[::2]], [low, high[::2]], noise=1e-4))
        posterior = model.posterior([[1.0, 1], [0.3, 1]])
        return {"rho": model.rho, "mean": posterior.mean, "sd": posterior.variance.sqrt()}

    assert_same_on_cuda(run, tolerance=1e-3)


def test_choosing_the_fidelity():
    def run(tensor):
        levels = [lambda X: 4 * (X - 1.05) ** 2 - 1.5, lambda X: 4 * (X - 1) ** 2 - 1.4]
        kernels = [matern(2.0, 25.0), matern(2.0, 0.25)]
        seed = tensor([[0.66]])
        state = SafeState.initial(Grid.linspace([[0.0], [2.0]], 41), seeds=seed, threshold=0.0)
        Xs = [seed[:0], seed]
        for _ in range(5):
            Ys = [level(X) for level, X in zip(levels, Xs, strict=True)]
            model = AR1GP.from_fidelities(Xs, Ys, noise=[1e-8, 1e-4], kernels=kernels)
            acqf = SafeSlope(model, state)
            state = acqf.state
            choice = choose_fidelity(acqf, costs=tensor([0.01, 1.0]))
            Xs[choice.level] = torch.cat([Xs[choice.level], choice.x])
        return {"low": Xs[0], "high": Xs[1], "target": choice.target, "nats": choice.information}

    assert_same_on_cuda(run, tolerance=1e-3)


def test_the_information_of_a_prior():
    def run(tensor):
        X = tensor(POINTS)
        model = AR1GP.from_fidelities([X, X], [bowl(X), bowl(X)])
        gain = information_gain(model, X, noise=0.01)
        return {"covariance": conditional_covariance(model, X), "gain": tensor(gain)}

    assert_same_on_cuda(run)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("has_simulator", [False, True])
def test_a_guard(q, has_simulator):
    def run(tensor):
        X = tensor(POINTS)
        Y = -bowl(X)
        shift = tensor([0.03, -0.02])
        simulator = (lambda X: -0.9 * bowl(X + shift)) if has_simulator else None
        guard = SafeGuard(X, Y, tensor(BOX), lower=0.0, noise=0.01, simulator=simulator)
        model = guard.model if has_simulator else stated_gp(X, Y)
        acqf = qLogNoisyExpectedImprovement(model, X, X_pending=tensor([[0.4, 0.4]]))
        x, value = optimize_safe(acqf, q=q, guard=guard)
        return {"x": x, "value": value, "risk": guard.risk(x), "is_safe": guard.is_safe(x)}

    assert_same_on_cuda(run, tolerance=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_guard_with_a_list(dtype):
    def run(tensor):
        X = tensor(POINTS)
        Y = -bowl(X)
        acqf = LogExpectedImprovement(stated_gp(X, Y), best_f=Y.max())
        guard = SafeGuard(X, Y, BOX, lower=tensor(0.0))
        x, value = optimize_safe(acqf, guard=guard, choices=Grid.linspace(BOX, 26).points.to(X))
        return {"x": x, "value": value, "mean": guard.model.posterior(x).mean}

    assert_same_on_cuda(run, dtype, tolerance=1e-3)


def test_safeslope_on_a_guards_model_and_under_the_guard():
    def run(tensor):
        X = tensor(POINTS)
        guard = SafeGuard(X, bowl(X), BOX, upper=0.0, noise=0.01)
        acqf = SafeSlope(guard.model, start(X))
        x, _ = optimize_safe(acqf, guard=guard)
        return step_of(acqf) | {"guarded": x}

    assert_same_on_cuda(run)


@pytest.mark.parametrize("trust_model", [False, True])
def test_safeslope_without_a_grid(trust_model):
    def run(tensor):
        X = tensor(POINTS)
        state = SafeRegion.initial(tensor(BOX), X[:1], threshold=0.0)
        for _ in range(2):
            model = stated_gp(X, bowl(X))
            acqf = ContinuousSafeSlope(model, state, trust_model=trust_model)
            X = torch.cat([X, acqf.next_point])
            state = acqf.state
        mean, covariance = gradient_posterior(model, X)
        return {
            "X": X,
            "scores": acqf(acqf.choices[:, None]).max(),
            "recommendation": acqf.recommendation,
            "contains": state.contains(X),
            "gradient": mean,
            "covariance": covariance,
        }

    assert_same_on_cuda(run)


def test_a_study_takes_tensors_as_readings():
    def run(tensor):
        ranges = {"a": Range(0, 1), "b": Range(0, 1)}
        study = Study(ranges, minimize="cost", upper={"cost": 0.0}, start={"a": 0.35, "b": 0.33})
        for _ in range(3):
            x = study.ask()
            study.tell(x, {"cost": bowl(tensor([[x["a"], x["b"]]]))[0, 0]})
        return {"trials": tensor([[row["a"], row["b"], row["cost"]] for row in study.history])}

    assert_same_on_cuda(run)
