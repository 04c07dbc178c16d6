"""A user's model of the rig, and what is uncertain in it."""

from __future__ import annotations

import inspect
import os
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from botorch_safeslope.checks import as_count, as_flag, as_positive, suggestion
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.fingerprint import first_fingerprint
from botorch_safeslope.simulation.named_function import digest_of_files
from botorch_safeslope.simulation.uncertain import Uncertain
from botorch_safeslope.simulation.workers import Workers

LEAST_CALLS = 20
MOST_CALLS = 1_000_000
MOST_UNCERTAIN = 200


class Simulator:
    """A function that predicts a trial's outputs, roughly.

    A study runs it on several *members*: copies whose uncertain parameters differ. Where they
    disagree, the study is careful. One call is one set of parameters on one member.

    Examples:
        >>> def model(kp, ti, gain, lag):
        ...     return {"iae": ..., "overshoot": ...}
        >>> Simulator(model, {"gain": "0.6 +- 10%", "lag": "145 +- 20"})

    Args:
        function: Takes the study's parameters and contexts and the uncertain parameters as
            keywords, and returns some or all outputs in a dict. NaN or inf means "unstable
            there". An objective or an ensemble from `botorch_safeslope.control` will do too.
        uncertain: By name: "145 +- 20" (normal, with that standard deviation), "0.6 +- 10%"
            (log-normal), a `scipy.stats` distribution, or a number that is certain.
        calls_per_trial: The most calls between two tells, from 20 up. The first ask may use
            twice as many.
        vectorized: The function takes vectors of one length, and returns such vectors.
        executor: Spreads the calls, as a `concurrent.futures.Executor` does.
        timeout: Seconds after which a call counts as failed. Python cannot end a function, so
            it runs on in the background. While such calls hold all of an executor's workers,
            the others are made in this process.
        files: Files that the function reads, such as an FMU. If one changes, it counts as a new
            simulator: its results are made again, and pending points are dropped.

    Attributes:
        executor: Assign a new one after a pool has broken.
        workers: Keeps track of whether it has a worker free.
    """

    def __init__(
        self,
        function: Any,
        uncertain: Mapping[str, Any] | None = None,
        *,
        calls_per_trial: int = 200,
        vectorized: bool = False,
        executor: Executor | None = None,
        timeout: float | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        listed = isinstance(function, Sequence) and len(function) > 0
        self.ensemble: Sequence[Any] = function if listed else [function]
        self.is_objective = is_objective(self.ensemble[0])
        if not self.is_objective and not callable(function):
            raise TypeError(f"function must be callable, got {function!r:.80}.")
        if not isinstance(uncertain, Mapping | None) or any(
            not isinstance(name, str) for name in uncertain or ()
        ):
            raise TypeError(f"uncertain must map names to '145 +- 20', got {uncertain!r:.80}.")
        if self.is_objective and uncertain:
            raise ValueError("An objective takes no uncertain; pass objective.perturbed(...).")
        as_count(len(uncertain or ()), "The size of uncertain", least=0, most=MOST_UNCERTAIN)
        self.function = function
        self.uncertain = {name: Uncertain.read(v, name) for name, v in (uncertain or {}).items()}
        self.calls_per_trial = as_count(calls_per_trial, "calls_per_trial", most=MOST_CALLS)
        if self.calls_per_trial < LEAST_CALLS:
            raise ValueError(
                f"calls_per_trial is {calls_per_trial}, too few to certify anything. Allow at "
                f"least {LEAST_CALLS}, or leave the simulator out."
            )
        self.vectorized = as_flag(vectorized, "vectorized")
        self.executor = checked_executor(executor)
        self.workers = Workers()
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        files = [files] if isinstance(files, str | os.PathLike) else files
        if not isinstance(files, list | tuple) or not all(
            isinstance(file, str | os.PathLike) for file in files
        ):
            raise TypeError(f"files must be a list of paths, got {files!r:.80}.")
        self._files = [Path(file).expanduser().absolute() for file in files]
        self._digest: tuple[object, str] = ([], "")
        self.files_digest()

    def files_digest(self) -> str:
        """Return a hash of the contents of `files`; empty if there are none."""
        for file in (file for file in self._files if not file.is_file()):
            raise SimulatorError(f"The simulator's file {file} does not exist. Correct `files`.")
        stamps = [(it.st_size, it.st_mtime_ns, it.st_ctime_ns) for it in map(os.stat, self._files)]
        if stamps != self._digest[0]:
            self._digest = stamps, digest_of_files(self._files)
        return self._digest[1]

    @property
    def shows_doubt(self) -> bool:
        """Whether the user has said how it may be wrong."""
        return len(self.ensemble) > 1 or any(doubt.varies for doubt in self.uncertain.values())

    def describe(self) -> dict[str, Any]:
        """Return JSON values that change when the simulator does, without running it."""
        scores = np.array([-1.0, 0.0, 1.0])
        uncertain = {
            name: [float(f"{value:.9g}") for value in doubt.at(scores)]
            for name, doubt in self.uncertain.items()
        }
        first = self.ensemble[0]
        count = len(self.ensemble)
        code = first_fingerprint(first if count == 1 else (first, self.ensemble[-1], count))
        code += self.files_digest()[:16]
        return {"code": code, "uncertain": uncertain, "calls_per_trial": self.calls_per_trial}

    def require_signature(self, inputs: Collection[str], *, load: bool) -> None:
        """Raise unless the function takes these inputs. Only with `load` is a file imported."""
        for name in self.uncertain.keys() & set(inputs):
            raise ValueError(f"{name!r} is both tuned and uncertain. Rename one of them.")
        if self.is_objective or (not load and hasattr(self.function, "fingerprint")):
            return
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError) as error:
            if isinstance(error, SimulatorError):
                raise
            return  # Some compiled functions have none.
        given = [*inputs, *self.uncertain]
        try:
            signature.bind(**dict.fromkeys(given))
        except TypeError as error:
            strays = [name for name in given if name not in signature.parameters]
            unused = [name for name in signature.parameters if name not in given]
            hint = f" It lacks {strays[0]!r}. {suggestion(strays[0], unused)}" if strays else ""
            raise SimulatorError(
                f"The simulator takes {signature}, but is called with the keywords "
                f"{', '.join(given)} ({error}).{hint if unused else ''} It must take every "
                "parameter, context and uncertain parameter by name, and need nothing else."
            ) from None

    def __deepcopy__(self, memo: object) -> Simulator:
        return self  # Copies of a study share the executor.

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "executor": None, "workers": Workers()}


def is_objective(function: Any) -> bool:
    """Say whether it is one of `botorch_safeslope.control`, which take the gains as a row."""
    return callable(function) and callable(getattr(type(function), "outputs", None))


def checked_executor(executor: Any) -> Executor | None:
    """Return `executor` if it is `None` or has a `submit` method."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r:.80}.")
    return executor
