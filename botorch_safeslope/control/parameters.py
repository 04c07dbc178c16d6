"""Ensembles from the uncertain physical parameters of any simulator."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from botorch_safeslope._checks import as_array, as_count, as_flag, as_positive
from botorch_safeslope.control._arguments import MAX_MEMBERS, member_generator

_Simulator = TypeVar("_Simulator", bound=Callable[..., Any])


def ensemble_from_parameters(
    make_simulator: Callable[..., _Simulator],
    parameters: Mapping[str, tuple[float, float]],
    *,
    relative: bool = False,
    size: int = 256,
    seed: int = 0,
) -> list[_Simulator]:
    """Return simulators built from independent random draws of their parameters.

    Wrap a list of `LQRObjective`s in `LQREnsemble`, which evaluates them together.

    Args:
        make_simulator: Takes the parameters as keywords and returns a simulator.
        parameters: For each name, `(nominal, error)`. The draw is Gaussian, with `error` as its
            standard deviation, in the parameter's own units.
        relative: Draw `nominal * exp(error * N(0, 1))` instead, so that 0.15 means about 15 %
            and a positive parameter stays positive.
        size: The number of members.
        seed: The same seed gives the same members.
    """
    if not callable(make_simulator):
        raise TypeError(f"make_simulator must be callable, got {make_simulator!r:.80}.")
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must map names to (nominal, error), got {parameters!r:.80}.")
    relative, size = as_flag(relative, "relative"), as_count(size, "size", most=MAX_MEMBERS)
    pairs = {name: _checked_pair(name, pair, relative) for name, pair in parameters.items()}
    if not any(error for _, error in pairs.values()):
        raise ValueError("parameters needs at least one error above 0, or all members are equal.")
    members = []
    for draws in member_generator(seed).standard_normal((size, len(pairs))).tolist():
        values = {
            name: nominal * math.exp(error * draw) if relative else nominal + error * draw
            for (name, (nominal, error)), draw in zip(pairs.items(), draws, strict=True)
        }
        try:
            member = make_simulator(**values)
        except Exception as error:
            error.add_note(f"make_simulator was called with {values}.")
            raise
        if not callable(member):
            raise TypeError(f"make_simulator must return a callable, got {member!r:.80}.")
        members.append(member)
    return members


def _checked_pair(name: str, value: Any, relative: bool) -> tuple[float, float]:
    label = f"parameters[{name!r}]"
    pair = as_array(value, label)
    if pair.shape != (2,):
        raise ValueError(f"{label} must be a pair (nominal, error), got {value!r:.80}.")
    nominal, error = float(pair[0]), as_positive(pair[1], f"The error of {label}", or_zero=True)
    if relative and error > 5:
        raise ValueError(f"{label} has the relative error {error:g}; write 15 % as 0.15.")
    if relative and error and nominal == 0:
        raise ValueError(f"{label} is 0, which a relative error cannot move; use relative=False.")
    return nominal, error
