"""How the samples in data/release_0_1_0 were made, by running this code on that release."""

import dataclasses
import enum
import inspect
import pkgutil

import numpy as np

from botorch_safeslope import Grid, Limit, MaternPrior, SafeTuner, SimulatorPrior, TablePrior

GRID = Grid.linspace([[0.0, 0.0], [1.0, 1.0]], 21, names=["kp", "kd"])
CENTRES = (0.55, 0.5) + 0.05 * np.column_stack([np.cos(np.arange(24)), np.sin(1.7 * np.arange(24))])


def bowl(X, centre=(0.6, 0.5)):
    return 4 * ((np.asarray(X) - centre) ** 2).sum(-1) - 1.5


def simulators(sign=1):
    return SimulatorPrior(
        lambda X: sign * bowl(X, (0.55, 0.5)), lambda X: sign * bowl(X, CENTRES[:, None])
    )


def table():
    rows = Grid.linspace(GRID.bounds, 6).points
    return TablePrior(rows, bowl(rows, (0.55, 0.5)))


def case(prior, sign=1, heat=False):
    """Return a function from a journal to a tuner, and one from a point to cost and limits."""

    def tuner(journal):
        limit = Limit(MaternPrior(0.5, 2.0), noise_sd=0.005, lower=-1.0, upper=2.0)
        options = {"maximize": sign < 0, "limits": {"heat": limit} if heat else None}
        return SafeTuner(
            GRID, prior(), [[0.2, 0.3]], 0.0, noise_sd=0.01, journal=journal, **options
        )

    return tuner, lambda x: (sign * float(bowl(x)), {"heat": float(x[0])} if heat else None)


CASES = {
    "matern": case(lambda: MaternPrior(1.5, [0.6, 0.8])),
    "simulator": case(simulators, heat=True),
    "table": case(table),
    "maximize": case(lambda: simulators(-1), sign=-1),
    "mismatch": case(simulators),
    "long_mismatch": case(simulators),
}


def shape_of(member):
    """Return a function's parameters as `[name, kind, default]`, and "value" for anything else."""
    if not callable(member):
        return "value"
    return [
        [name, parameter.kind.name, plain(parameter.default)]
        for name, parameter in inspect.signature(member).parameters.items()
        if not name.startswith("_")
    ]


def plain(default):
    if default is inspect.Parameter.empty:
        return "required"
    return getattr(default, "__name__", repr(default))


def describe(path):
    """Describe a public name and, if it is a class, the members that the package gives it."""
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        return {path: shape_of(thing)}
    if issubclass(thing, BaseException):
        return {path: {"bases": [base.__name__ for base in thing.__mro__]}}
    if issubclass(thing, enum.Enum):
        return {path: {"members": [f"{item.name}={item.value}" for item in thing]}}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    found = {f"{path}.{field.name}": "value" for field in fields if field.name[0] != "_"}
    # A state with private fields is made by its `initial`.
    found[path] = "value" if hasattr(thing, "initial") else shape_of(thing)
    for base in thing.__mro__:
        for name in vars(base) if base.__module__.startswith("botorch_safeslope") else ():
            if not name.startswith("_") or name in ("__call__", "__getitem__", "__len__"):
                found[f"{path}.{name}"] = shape_of(getattr(thing, name))
    return found
