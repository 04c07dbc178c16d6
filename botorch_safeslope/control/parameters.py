"""Ensembles from the uncertain physical parameters of any simulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from botorch_safeslope.checks import Array, as_array, as_count, as_flag
from botorch_safeslope.control.arguments import (
    MAX_MEMBERS,
    as_callable,
    as_error,
    member_generator,
)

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
    as_callable(make_simulator, "make_simulator")
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must map names to (nominal, error), got {parameters!r:.80}.")
    members = []
    for row in draw(parameters, "parameters", relative, size, seed).tolist():
        values = dict(zip(parameters, row, strict=True))
        try:
            member = make_simulator(**values)
        except Exception as error:
            error.add_note(f"make_simulator was called with {values}.")
            raise
        as_callable(member, "What make_simulator returns")
        members.append(member)
    return members


def draw(pairs: Mapping[str, Any], name: str, relative: Any, size: Any, seed: Any) -> Array:
    """Return `size x len(pairs)` values of parameters given as `(nominal, error)`."""
    relative = as_flag(relative, "relative")
    size = as_count(size, "size", most=MAX_MEMBERS)
    checked = [_checked_pair(pair, f"{name}[{key!r}]", relative) for key, pair in pairs.items()]
    nominal, errors = np.reshape(checked, (-1, 2)).T
    if not errors.any():
        raise ValueError(f"{name} needs at least one error above 0, or all members are equal.")
    steps = errors * member_generator(seed).standard_normal((size, len(pairs)))
    return nominal * np.exp(steps) if relative else nominal + steps


def _checked_pair(value: Any, name: str, relative: bool) -> tuple[float, float]:
    pair = as_array(value, name)
    if pair.shape != (2,):
        raise ValueError(f"{name} must be a pair (nominal, error), got {value!r:.80}.")
    nominal = float(pair[0])
    error = as_error(pair[1], f"The error of {name}", relative=relative)
    if relative and error and nominal == 0:
        raise ValueError(f"{name} is 0, which a relative error cannot move; use relative=False.")
    return nominal, error
