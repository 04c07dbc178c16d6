"""What a study needs of a learner: logs go in, and members and readings come out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.space.named import Point

# Arrays by name, with time along the first axis. A journal stores exactly these.
Log: TypeAlias = Mapping[str, Array]
# The parameters and the log of each trial, in order.
Logged: TypeAlias = Sequence[tuple[Point, Log]]

_MOST_LOGS = 8


class Response(NamedTuple):
    """A signal over `t` times: the `m x t` members' values, and those that were logged, if any."""

    time: Array
    members: Array
    logged: Array | None = None


class Members(NamedTuple):
    """`m` plants that fit the logs.

    Attributes:
        at: From `n` values of each parameter, by name, to `n x m` values of the named outputs.
        misfit: How much of the logs they leave unexplained beyond noise, as a share of the
            signals' ranges.
        findings: The members' `m` values of some properties of the plant, by name.
        responses: Gives each log beside the members' account of it.
        foresee: Gives their response in the reference test, with some parameters.
    """

    at: Callable[[Mapping[str, Array], Sequence[str]], dict[str, Array]]
    misfit: float
    findings: Mapping[str, Array]
    responses: Callable[[], list[Response]]
    foresee: Callable[[Point], Response]


class Learner(ABC):
    """A simulator that is fitted to the trials' logs.

    Attributes:
        _outputs: What its members give.
        _unmeasured: Those of them that no log shows.
    """

    _outputs: Sequence[str]
    _unmeasured: Sequence[str] = ()
    _fitted: tuple[object, Members | None] | None = None

    def _members(self, logged: Logged) -> Members | None:
        """Return the members after these trials; `None` if there are none without a log.

        They are a function of the first log and the newest ones, so a restart changes no ask.
        """
        logged = [*logged[:1], *logged[1:][1 - _MOST_LOGS :]]
        key = [(x, [values.tobytes() for values in log.values()]) for x, log in logged]
        if self._fitted is None or self._fitted[0] != key:
            with np.errstate(all="ignore"):  # Members may be unstable.
                self._fitted = key, self._fit(logged)
        return self._fitted[1]

    def _take(self, x: Point, given: Any, earlier: Logged) -> tuple[Log, dict[str, float]]:
        """Check a user's log of a trial at `x`. Return it as it is kept, and its readings."""
        log, readings = self._read(x, given, earlier)
        for _, old in earlier:
            if all(np.array_equal(values, old[name]) for name, values in log.items()):
                raise ValueError(
                    "This log was told before, with an earlier trial. Is it an old file? Nothing "
                    "was recorded."
                )
        return log, readings

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fitted": None}

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """Return JSON values that change when its members would."""

    @abstractmethod
    def _require_parameters(self, names: Sequence[str]) -> None:
        """Raise unless it can simulate the controller that has these parameters."""

    @abstractmethod
    def _read(self, x: Point, given: Any, earlier: Logged) -> tuple[Log, dict[str, float]]: ...

    @abstractmethod
    def _fit(self, logged: Logged) -> Members | None: ...
