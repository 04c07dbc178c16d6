import functools
import pickle
import tracemalloc
from collections.abc import Sequence

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from botorch_safeslope.control import LQREnsemble, LQRObjective, ensemble_from_parameters
from botorch_safeslope.errors import TooLargeError
from tests.control.oracles import DESIGN, Z0, random_problem

design = LQRObjective(*DESIGN, z0=Z0, horizon=20, noise_sd=0.5)


def cart(mass, drag):
    return LQRObjective(1 - 0.1 * drag / mass, 0.1 / mass, z0=1, horizon=10)


def drawn(parameters, **options):
    members = ensemble_from_parameters(
        lambda **values: functools.partial(dict, **values), parameters, **options
    )
    return np.array([list(member().values()) for member in members])


@pytest.mark.parametrize("horizon", [25, None])
@pytest.mark.parametrize("shape", [(2, 1, 1), (4, 2, 2), (9, 1, 9), (12, 1, 1)])
def test_a_value_does_not_depend_on_its_batch_even_in_the_last_digit(shape, horizon):
    generator = np.random.default_rng(0)
    A, B, options = random_problem(generator, *shape)
    costs = LQRObjective(A, B, horizon=horizon, **options).perturbed(0.05, size=130)
    gains = generator.normal(size=(40, B.size)) * np.geomspace(0.01, 1, 40)[:, None]
    gains[13] *= 1e20
    limits = (costs.peak_input, costs.terminal_decay, costs.log_terminal_decay) if horizon else ()
    for ensemble in (costs, *limits):
        values = ensemble(gains)
        assert (values.shape, values.dtype) == ((130, 40), torch.float64)
        assert torch.equal(ensemble[5:100:7](gains[3:20]), values[5:100:7, 3:20])
        for member, row in ((0, 0), (7, 13), (-1, 39)):
            assert ensemble[member](gains[row]) == values[member, row]


def test_is_a_picklable_sequence_of_noise_free_members():
    ensemble = design.perturbed(0.05)
    assert isinstance(ensemble, Sequence)
    assert len(ensemble) == len(list(ensemble)) == 256
    member = ensemble[np.int64(3)]
    assert member([0, 0]) == LQRObjective(member.A, member.B, z0=Z0, horizon=20)([0, 0])
    for original in (ensemble, ensemble.peak_input, ensemble.peak_input[2], member):
        assert torch.equal(pickle.loads(pickle.dumps(original))([1, 0]), original([1, 0]))
    assert ensemble[:0]([1, 0]).shape == (0, 1)
    with pytest.raises(IndexError):
        ensemble[256]


def test_errors_are_seeded_and_have_the_stated_size():
    ensemble = design.perturbed(0.05, size=2000)
    errors = np.array([torch.cat([m.A - design.A, m.B - design.B], 1).ravel() for m in ensemble])
    assert_allclose(errors.T @ errors / 2000, 0.05**2 * np.eye(6), atol=0.05**2 / 8)
    assert torch.equal(ensemble[:256]([1, 0]), design.perturbed(0.05)([1, 0]))
    assert not torch.equal(ensemble[:256]([1, 0]), design.perturbed(0.05, seed=1)([1, 0]))


def test_relative_errors_keep_zeros_and_signs():
    nominal = LQRObjective([[100, 0], [-0.01, 1]], [0, 1], z0=Z0)
    A = np.array([member.A for member in nominal.perturbed(0.5, relative=True, size=1000)])
    assert not A[:, 0, 1].any()
    assert_allclose(np.log(A[:, :, 0] / [100, -0.01]).std(axis=0), 0.5, rtol=0.1)


def test_members_may_differ_in_weights_and_initial_states():
    generator = np.random.default_rng(1)
    problems = [random_problem(generator, 3, 2, 2) for _ in range(4)]
    members = [LQRObjective(A, B, horizon=12, **options) for A, B, options in problems]
    gains = generator.normal(size=(5, 6))
    assert torch.equal(LQREnsemble(members)(gains), torch.cat([m(gains) for m in members], 1).T)


def test_working_memory_does_not_grow_with_the_batch():
    ensemble, gains = design.perturbed(0.05), np.zeros((2000, 2))
    tracemalloc.start()
    values = ensemble(gains)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes + 3e6


def test_parameters_follow_their_stated_distribution():
    values = drawn({"a": (0.5, 0.075), "b": (-3, 2), "c": (7, 0)}, size=3000)
    assert_allclose(values.mean(axis=0), [0.5, -3, 7], rtol=0.04)
    assert_allclose(values.std(axis=0), [0.075, 2, 0], rtol=0.05)
    values = drawn({"a": (0.5, 1.0)}, relative=True, size=3000)
    assert values.min() > 0
    assert_allclose([np.median(values), np.log(values).std()], [0.5, 1], rtol=0.08)


def test_parameters_are_seeded_and_members_pickle():
    build = functools.partial(ensemble_from_parameters, cart, {"mass": (1, 0.1), "drag": (2, 0.1)})
    values = LQREnsemble(pickle.loads(pickle.dumps(build(size=8))))([1])
    assert torch.equal(values, LQREnsemble(build(size=8))([1]))
    assert not torch.equal(values, LQREnsemble(build(size=8, seed=1))([1]))


def test_a_failing_factory_is_told_with_its_parameters():
    with pytest.raises(ZeroDivisionError, match="called with {'mass': 0.0"):
        ensemble_from_parameters(cart, {"mass": (0, 0), "drag": (1, 1)})


class Doubled(LQRObjective):
    def __call__(self, gains):
        return 2 * super().__call__(gains)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: design.perturbed(0), ValueError, "error must be positive"),
        (lambda: design.perturbed(15, relative=True), ValueError, "write 15 % as 0.15"),
        (lambda: design.perturbed(0.1, size=0), ValueError, "size"),
        (lambda: design.perturbed(0.1, size=10**7), ValueError, "size"),
        (lambda: design.perturbed(0.1, seed=None), TypeError, "seed"),
        (lambda: design.perturbed(0.1)(np.zeros((10**6, 2))), TooLargeError, "in batches"),
        (lambda: LQREnsemble([]), ValueError, "members is empty"),
        (lambda: LQREnsemble([design, len]), TypeError, r"members\[1\] must be an LQRObjective"),
        (lambda: LQREnsemble([design, cart(1, 1)]), ValueError, "same shapes"),
        (lambda: LQREnsemble([Doubled(1, 1, z0=1)]), TypeError, "overrides __call__"),
        (lambda: Doubled(1, 1, z0=1).perturbed(0.1), TypeError, "overrides __call__"),
        (lambda: drawn({}), ValueError, "at least one error"),
        (lambda: drawn([1, 2]), TypeError, "parameters must map"),
        (lambda: drawn({"a": 1}), ValueError, "must be a pair"),
        (lambda: drawn({"a": (1, -1)}), ValueError, r"error of parameters\['a'\]"),
        (lambda: drawn({"a": (0, 1)}, relative=True), ValueError, "cannot move"),
        (lambda: ensemble_from_parameters(dict, {"a": (1, 1)}), TypeError, "make_simulator"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
