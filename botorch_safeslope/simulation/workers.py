"""Looks after an executor: whether a worker is free, and what is left when its jobs fail."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from botorch_safeslope.errors import SimulatorError, warn

# A new process may have to import the simulator, and all that it needs.
_START_SECONDS = 120.0


class Workers:
    """Sends an empty job to an executor that is new, or on which a call has timed out.

    That way a timeout measures a call, and not the wait for a worker.
    """

    def __init__(self) -> None:
        self._executor: Executor | None = None
        self._roll_call: Future[None] | None = None

    def are_free(self, executor: Executor, job: Any, timeout: float) -> bool:
        """Say whether a job would start now. `job` is sent along to be loaded, and is not run."""
        is_new = executor is not self._executor
        if is_new or self._roll_call is None:
            self._roll_call = executor.submit(_load, job)
            self._executor = executor
            with suppress(Exception):  # The real job meets the same error, and reports it.
                self._roll_call.result(max(timeout, _START_SECONDS * is_new))
            if not self._roll_call.done():
                warn(
                    "The executor has no worker free, as after calls that hang. Until it has, "
                    "the simulator runs in this process, one call at a time."
                )
        return self._roll_call.done()

    def note_timeout(self) -> None:
        """Hear that a call may be holding its worker for good."""
        self._roll_call = None


def executor_failure(error: Exception, attribute: str) -> SimulatorError:
    """Return the error for a broken executor, which the user replaces through `attribute`."""
    return SimulatorError(
        f"The executor failed ({type(error).__name__}: {error}). A worker may have died, or the "
        f"simulator cannot be pickled. No trial is lost: set `{attribute}` to a working executor, "
        "or to None, and go on."
    )


def cancel_unfinished(futures: Iterable[Future[Any]]) -> None:
    """Withdraw the jobs whose results nobody will read."""
    for future in futures:
        if not future.done():
            future.cancel()


def _load(job: Any) -> None:
    """Unpickling the job has done the work."""
