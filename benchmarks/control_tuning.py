"""Safety and progress of the default tuner on disturbed, identified and nonlinear plants.

    python benchmarks/control_tuning.py [--runs 30] [--first 100] [--no-ensemble] [TASK ...]

Each run draws its own plant, or its own data, and starts from one gain.
"""

import argparse
import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable

import gymnasium
import numpy as np
import torch

from botorch_safeslope import Grid, SafeTuner, SafetyWarning, SimulatorPrior
from botorch_safeslope.control import (
    PID,
    DisturbedLQRObjective,
    EpisodeObjective,
    LQREnsemble,
    LQRObjective,
    RolloutObjective,
    ensemble_from_parameters,
    ho_kalman,
    identify,
    state_feedback,
)

BUDGET, NOISE_SD, TOLERANCE = 50, 0.01, 0.05
A, B = np.array([[0.785, -0.260], [-0.260, 0.315]]), np.array([[1.475], [0.607]])


@dataclasses.dataclass
class Task:
    plant: Callable  # free of noise
    design: Callable
    ensemble: Callable
    grid: Grid
    start: object
    allowance: float = 3.0  # a trial is unsafe above this multiple of the start's cost


def around(design, reach, steps):
    """Return a grid that is centred on the design's own gain, and that gain."""
    gain = design.optimal_gain()
    return Grid.linspace(torch.stack([gain - reach, gain + reach]), steps), gain


def linear(generator):
    """A mass that is pushed away from its target, meets drag, and loses a part of its thrust."""
    design = LQRObjective([[1, 0.3], [0, 1]], [0.05, 0.6], z0=np.eye(2), horizon=30, R=0.1)
    push, drag, loss = generator.uniform(0.2, 0.35, 3)
    plant = design.disturbed([[0, 0], [push, -drag]], -loss * design.B)
    return Task(plant, design, design.perturbed(0.2), *around(design, 1.25, 25))


def known(generator):
    """A known lasting disturbance, with a discount, on a plant that is known roughly."""
    load = 0.03 * B[:, 0] + generator.normal(0, 0.01, 2)
    design = DisturbedLQRObjective(A, B, z0=[0.1, 0.1], disturbance=load, discount=0.95, R=0.1)
    plant = design.disturbed(generator.normal(0, 0.05, (2, 2)), generator.normal(0, 0.05, 2))
    return Task(plant, design, design.perturbed(0.05), *around(design, 1.0, 21))


def unknown(generator):
    """An unknown gust of finite energy, without a discount, on a known plant."""
    direction = 0.06 * B[:, 0] + generator.normal(0, 0.02, 2)
    gust = np.outer(np.sin(np.pi * np.arange(1, 16) / 16), direction)
    build = functools.partial(DisturbedLQRObjective, A, B, z0=[0.1, 0.1], R=0.1)
    design = build(disturbance=None)
    ensemble = design.with_random_disturbances(0.05, steps=15)
    return Task(build(disturbance=gust), design, ensemble, *around(design, 1.0, 21))


def unknown_flat(generator):
    """The same gust, with an ensemble that knows nothing of it: no simulator depends on K_d."""
    task = unknown(generator)
    return dataclasses.replace(task, ensemble=task.design.perturbed(0.05))


def identified(model):
    plant, design = (
        LQRObjective(*system, z0=[0.1, 0.1], horizon=20) for system in ((A, B), (model.A, model.B))
    )
    grid = Grid.linspace([[-0.5, -3.5], [4.5, 1.5]], 26)
    return Task(plant, design, model.ensemble(design), grid, [1.1, -1.1])


def snapshots(generator, noise_sd=0.05):
    """The paper's plant, known from 12 noisy snapshots of its impulse response."""
    response = np.stack([np.linalg.matrix_power(A, j) @ B for j in range(12)])
    return identified(ho_kalman(response + generator.normal(0, noise_sd, response.shape)))


def log(generator, noise_sd=0.2):
    """The paper's plant, known from a noisy log of 20 random inputs."""
    inputs, states = generator.normal(size=(20, 1)), [np.zeros(2)]
    for u in inputs:
        states.append(A @ states[-1] + B @ u)
    return identified(identify(states + generator.normal(0, noise_sd, (21, 2)), inputs))


def two_lags(z, u, gain, lag):
    output, inner = z.T
    return np.stack(
        [output + 0.1 * (inner - output), inner + 0.1 * (gain * u[:, 0] - inner) / lag], 1
    )


def tracking_error(z, u):
    return (1 - z[:, 0]) ** 2


def pid(generator, delays=(1, 2, 3)):
    """Two lags behind a saturating actuator. The delay is one step longer than modelled."""
    controller, nominal = PID(dt=0.1, setpoint=1, limit=3), {"gain": 1.0, "lag": 0.5}
    build = functools.partial(
        RolloutObjective, two_lags, controller, tracking_error, z0=[0, 0], horizon=60
    )
    actual = {name: value * generator.lognormal(0, 0.2) for name, value in nominal.items()}
    design = build(parameters=nominal, delay=2)
    ensemble = design.perturbed({"gain": 0.2, "lag": 0.2}, relative=True, delays=delays)
    grid = Grid.linspace([[0, 0, 0], [8, 4, 2]], 21)
    return Task(build(parameters=actual, delay=3), design, ensemble, grid, [1.2, 0.6, 0.2], 1.5)


def angle_and_rate(observation):
    return [np.arctan2(observation[1], observation[0]), observation[2]]


def pendulum(generator):
    """Gymnasium's pendulum near upright, 20 to 50 % heavier than our linear model of it.

    It starts far enough out for good gains to saturate the motor, which no simulator does.
    """
    env = gymnasium.make("Pendulum-v1")
    env.unwrapped.m = generator.uniform(1.2, 1.5)
    plant = EpisodeObjective(
        env,
        state_feedback,
        horizon=40,
        observe=angle_and_rate,
        reset_seeds=[3],
        reset_options={"x_init": 0.2, "y_init": 0.2},
    )
    z0 = plant.initial_states()

    def model(mass):
        dynamics = [[1 + 15 * 0.05**2, 0.05], [15 * 0.05, 1]]
        actuation = [3 / mass * 0.05**2, 3 / mass * 0.05]
        return LQRObjective(dynamics, actuation, z0=z0, horizon=40, Q=[1, 0.1], R=0.001)

    ensemble = LQREnsemble(ensemble_from_parameters(model, {"mass": (1, 0.3)}, relative=True))
    return Task(plant, model(1), ensemble, Grid.linspace([[0, 0], [40, 10]], 21), [10, 4])


TASKS = {
    "linear": linear,
    "known": known,
    "unknown": unknown,
    "unknown-flat": unknown_flat,
    "snapshots": snapshots,
    "poor-snapshots": functools.partial(snapshots, noise_sd=0.2),
    "log": log,
    "poor-log": functools.partial(log, noise_sd=0.8),
    "pid": pid,
    "pid-fixed-delay": functools.partial(pid, delays=None),
    "pendulum": pendulum,
}


def tune(task, generator, *, ensemble=True):
    """Return the tuner after its run, its unsafe trials, and the log of the cost it saved."""
    start = task.plant(task.start).item()
    threshold, costs = start + np.log(task.allowance), []

    def measure(gains):
        cost = task.plant(gains)
        costs.append(cost.item())
        return cost + generator.normal(0, NOISE_SD)

    prior = SimulatorPrior(task.design, task.ensemble if ensemble else None)
    tuner = SafeTuner(task.grid, prior, seeds=task.start, threshold=threshold, noise_sd=NOISE_SD)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        tuner.run(measure, budget=BUDGET, progress=False)
    unsafe = int(np.sum(np.array(costs) > threshold))
    return tuner, unsafe, start - task.plant(tuner.recommend().x).item()


def score(name, seed, *, ensemble):
    """Return one run's outcome, and its log savings beside the untuned and the best ones."""
    generator = np.random.default_rng(seed)
    task = TASKS[name](generator)
    tuner, unsafe, saved = tune(task, generator, ensemble=ensemble)
    points, start = task.grid.points, task.plant(task.start).item()
    # Where the simulator is flat, its optimum is the one nearest to zero.
    untuned = points[(task.design(points)[:, 0] + 1e-9 * points.norm(dim=1)).argmin()]
    return {
        "status": str(tuner.status),
        "trials": len(tuner.history),
        "unsafe": unsafe,
        "saved": saved,
        "untuned": start - task.plant(untuned).item(),
        "best": start - task.plant(points).min().item(),
    }


def report(name, seeds, *, ensemble):
    """Print a task's row, and on stderr the runs that went wrong."""
    runs = [score(name, seed, ensemble=ensemble) for seed in seeds]
    column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    clean, solved = column["unsafe"] == 0, column["best"] - column["saved"] < TOLERANCE
    stops = [column["status"] == status for status in ("stalled", "model_mismatch")]
    cells = [name, *(hit.sum() for hit in (clean, solved, *stops))]
    cells.append(f"{np.median(column['trials']):.0f}")
    for key in ("saved", "untuned", "best"):
        cells.append(f"{round(-100 * np.expm1(-np.median(column[key])))} %")
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    for i in np.flatnonzero(~(clean & solved) | stops[1]):
        print(f"  {name}, seed {seeds[i]}: {runs[i]}", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--first", type=int, default=100, help="the first run's seed")
    parser.add_argument("--no-ensemble", action="store_true")
    options = parser.parse_args()
    if options.runs < 1 or options.first < 0 or not set(options.tasks) <= set(TASKS):
        parser.error(f"give --runs >= 1, --first >= 0, and tasks among {', '.join(TASKS)}")
    print(
        "| Task | Clean | Solved | Stalled | Mismatch | Trials "
        "| Saved | Simulator's optimum | Best on grid |"
    )
    print("|---" * 9 + "|")
    for name in options.tasks:
        seeds = range(options.first, options.first + options.runs)
        report(name, seeds, ensemble=not options.no_ensemble)


if __name__ == "__main__":
    main()
