"""What a journal records of the tuner's arguments, and the check that they have not changed."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import JournalError, SimulatorError
from botorch_safeslope.study.codec import Json, finite_or_none
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.journal_v1 import tuner_settings
from botorch_safeslope.tuning.digests import changed_simulator, describe_simulators
from botorch_safeslope.tuning.setup import COST, GridSetup

_BETA_STEPS = (1, 2, 10, 100)
_UNSET = "not set"


def settings_for(setup: GridSetup, journal: Journal | None, accept_change: bool) -> Json:
    """Return the engine's settings: the journal's own if it has any, and they still hold.

    Raises:
        JournalError: If it was written with other arguments, or with other simulators and
            `accept_change` is false.
    """
    arguments = json.loads(json.dumps(_describe(setup)))
    if journal is None or journal.record is None:
        return tuner_settings(arguments, {} if journal is None else describe_simulators(setup))
    record = journal.record
    if "tuner" not in record.settings:
        raise JournalError(f"{journal.path} is the journal of a Study. Choose another path.")
    try:
        differences = _differences_of_arguments(record.settings["tuner"], arguments, setup)
        changed = None if differences else changed_simulator(record, setup)
    except SimulatorError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise JournalError(f"{journal.path} has settings that cannot be used ({error}).") from error
    if differences:
        raise JournalError(
            f"{journal.path} was written with other settings: {'; '.join(differences[:5])}. To "
            "resume, use the same arguments. To go on with new ones, choose another journal path "
            "and tell it the trials from read_journal()."
        )
    if changed is None:
        return record.settings
    if not accept_change:
        raise JournalError(
            f"The {changed[0]} has changed since {journal.path} was written: it gives other "
            f"values at {changed[1]}. If that is meant, pass accept_simulator_change=True: the "
            "trials are kept. Otherwise make the simulators deterministic, and seed the ensembles."
        )
    simulators = describe_simulators(setup) | {"accepted_after": len(record.trials)}
    return record.settings | {"simulators": simulators}


def _describe(setup: GridSetup) -> Json:
    lattice, problem = setup.grid.lattice, setup.problem
    options = {name: _plain(name, value) for name, value in setup.options.items()}
    return {
        "grid": {"names": list(lattice.names), "axes": list(map(_describe_axis, lattice.axes))},
        "seeds": lattice.coordinates(setup.seeds).tolist(),
        "threshold": setup.start.threshold,
        "maximize": problem.maximize,
        "noise_sd": problem.noise[COST],
        "prior": setup.quantities[0].prior.settings(),
        "acquisition": {"class": setup.acquisition_class.__name__, "options": options},
        "limits": {
            name: {
                **dict(zip(("lower", "upper"), finite_or_none(problem.bounds[name]), strict=True)),
                "noise_sd": problem.noise[name],
                "prior": prior.settings(),
            }
            for name, prior, _ in setup.quantities[1:]
        },
    }


def _describe_axis(axis: Array) -> dict[str, float] | list[float]:
    """Return an even axis by its ends, and others in full."""
    if not np.array_equal(np.linspace(axis[0], axis[-1], len(axis)), axis):
        return axis.tolist()
    return {"first": float(axis[0]), "last": float(axis[-1]), "points": len(axis)}


def _differences_of_arguments(stored: Json, now: Json, setup: GridSetup) -> list[str]:
    """An option that was not given has today's default, so a new default refuses no journal."""
    defaults: dict[str, Any] = {}
    for base in reversed(inspect.getmro(setup.acquisition_class)):
        if "__init__" in vars(base):
            parameters = inspect.signature(vars(base)["__init__"]).parameters
            defaults |= {name: parameter.default for name, parameter in parameters.items()}
    defaults |= setup.default_options
    given = stored["acquisition"]["options"].keys() | now["acquisition"]["options"].keys()
    limits = dict.fromkeys([*stored["limits"], *now["limits"]], _UNSET)

    def filled(arguments: Json) -> Json:
        rule = arguments["acquisition"]
        options = {name: defaults.get(name, _UNSET) for name in sorted(given)} | rule["options"]
        acquisition = rule | {"options": options}
        return arguments | {"acquisition": acquisition, "limits": limits | arguments["limits"]}

    return list(_differences(filled(stored), filled(now), ""))


def _plain(name: str, value: Any) -> Any:
    if name == "beta" and callable(value):
        return {f"step {step}": float(value(step)) for step in _BETA_STEPS}
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, np.bool_):
        return bool(value)
    try:
        return as_array(value, name).tolist()
    except (TypeError, ValueError):
        return getattr(value, "__qualname__", type(value).__qualname__)


def _differences(stored: Any, now: Any, where: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(now, Mapping):
        # What only one of them has was added or dropped by a release.
        for key in [key for key in stored if key in now]:
            yield from _differences(stored[key], now[key], f"{where}.{key}" if where else key)
    elif not _same(stored, now):
        yield f"{where} was {stored!r:.100}, and is now {now!r:.100}"


def _same(stored: Any, now: Any) -> bool:
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_same, stored, now))
    if isinstance(stored, dict) and isinstance(now, dict):
        return not any(_differences(stored, now, ""))
    if isinstance(stored, float) and isinstance(now, float):
        # A threshold that is computed may differ in its last digits on another machine.
        return math.isclose(stored, now, rel_tol=1e-12)
    return stored == now
