"""What a study needs of a learner: logs go in, and members and readings come out."""

from __future__ import annotations

import math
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


class Reading(NamedTuple):
    """What one log shows of one output. All outputs of a log are sizes: low is good and safe.

    Attributes:
        value: As measured, and converted to the reference test. Where the log hides a part of the
            trial, it is the least that the output can have been.
        most: The most that it may have been. It is inf if the log hides too much to say.
        reached: What the trial itself reached, for an output whose limit holds in any test.
        why: If `most` is above `value`, a clause that says what the log does not show.
    """

    value: float
    most: float
    reached: float = -math.inf
    why: str = ""


class RefusedLogError(ValueError):
    """A log could be read, and does not fit its trial.

    Attributes:
        shown: By output, the least that the trial reached, as far as the log can be believed.
    """

    def __init__(self, message: str, shown: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.shown = dict(shown or {})


def require_new_log(log: Log, earlier: Logged) -> None:
    """Raise if a log, as it is kept, equals an earlier one."""
    for _, old in earlier:
        if all(np.array_equal(values, old.get(name, ())) for name, values in log.items()):
            raise RefusedLogError(
                "This log was told before, with an earlier trial. Is it an old file?"
            )


class Response(NamedTuple):
    """A signal over `t` times: the `m x t` members' values, and those that were logged, if any."""

    time: Array
    members: Array
    logged: Array | None = None


class Review(NamedTuple):
    """What `m` members expect of one loop with some parameters. Times have the logs' unit.

    Attributes:
        figures: The `m` values of `ms`, the margins and the load's outputs, by name. An unstable
            loop's margins are 0, and a figure without end is inf.
        setpoint: Of the reference test, to which `measurement` and `output` are the response.
        load: The change of the measurement after a unit step at the plant's input.
        frequency: `w` frequencies, in radians a unit of time.
        open_loop: The `m x w` complex responses of the controller times the plant.
    """

    figures: Mapping[str, Array]
    setpoint: Array
    measurement: Response
    output: Response
    load: Response
    frequency: Array
    open_loop: Array


class Members(NamedTuple):
    """`m` plants that fit the logs.

    Attributes:
        at: From `n` values of each parameter, by name, to `n x m` values of the named outputs.
        misfit: How much of the logs they leave unexplained beyond noise, as a share of the
            signals' ranges.
        findings: The members' `m` values of some properties of the plant, by name.
        responses: Gives each log beside the members' account of it.
        foresee: Gives their response in the reference test, with some parameters.
        refutation: If they cannot explain their own logs, a sentence with the likely cause. They
            may then certify nothing.
        model: Whatever else of the fit the learner itself needs.
        review: For a single loop, gives what they expect of it with some parameters.
        law: If the controller's law is learned, gives its equation for some parameters, and then
            a sentence on each of its features.
        poles: For state feedback, gives the `m x p` slowest poles in `z` with some parameters.
        units: Those that the learner knows, of parameters by name and of the logs' "time".
    """

    at: Callable[[Mapping[str, Array], Sequence[str]], dict[str, Array]]
    misfit: float
    findings: Mapping[str, Array]
    responses: Callable[[], list[Response]]
    foresee: Callable[[Point], Response]
    refutation: str = ""
    model: Any = None
    review: Callable[[Point], Review] | None = None
    law: Callable[[Point], list[str]] | None = None
    poles: Callable[[Point], Array] | None = None
    units: Mapping[str, str] = {}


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

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fitted": None}

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """Return JSON values that change when its members would."""

    @abstractmethod
    def _require_parameters(self, names: Sequence[str]) -> None:
        """Raise unless it can simulate the controller that has these parameters."""

    @abstractmethod
    def _read(self, x: Point, given: Any) -> Log:
        """Return the finite arrays to keep. They rest on no other log, and on no `rest`.

        Raises:
            RefusedLogError: If the log does not fit the trial.
        """

    @abstractmethod
    def _readings(self, x: Point, log: Log, earlier: Logged) -> dict[str, Reading]:
        """Score a kept log under the present settings. The first log is the reference test."""

    @abstractmethod
    def _fit(self, logged: Logged) -> Members | None: ...
