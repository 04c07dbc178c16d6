"""Makes the calls: here or on an executor, with a timeout, and checks what comes back."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.logs import SimulatedLog, simulated_logs
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.simulation.workers import cancel_unfinished, executor_failure

# Quick simulators finish before their progress bar shows.
_PROGRESS_DELAY = 2.0


class Answer(NamedTuple):
    """What `n` runs gave.

    Attributes:
        outputs: By name, `n` values; NaN for the runs that failed or were not made.
        worked: `n` bools: the run returned.
        failed: `n` bools: this very run raised or took too long.
        failure: What went wrong first, and with which arguments; empty if nothing did.
        has_log: Whether a run returned a log.
        logs: If they were wanted, one for each run; `None` where there is none that can be used.
        log_faults: By run, what is wrong with a log that it returned.
    """

    outputs: dict[str, Array]
    worked: Array
    failed: Array
    failure: str
    has_log: bool
    logs: list[SimulatedLog | None]
    log_faults: dict[int, str]


class _Failure(NamedTuple):
    text: str
    is_timeout: bool = False


def call(
    simulator: Simulator,
    arguments: Mapping[str, Array],
    plants: Sequence[Any],
    names: Sequence[str],
    charge: Callable[[int], None] = lambda calls: None,
    *,
    with_logs: bool = False,
) -> Answer:
    """Run `n` rows of arguments. A timeout ends them all, since the next would wait as long.

    Args:
        arguments: By keyword, `n` values.
        plants: For each row, the ready objective to run. A plain function needs none.
        names: The outputs that are wanted. A bare number counts as the first.
        charge: Hears of calls as they begin, so that an error or Ctrl-C leaves none uncounted.
    """
    # A text bar: in a notebook, a widget for each batch would be saved even if it never shows.
    from tqdm import tqdm

    count = len(plants)
    size = count if simulator.vectorized else 1
    rows = [slice(first, first + size) for first in range(0, count, size)]
    jobs = [_job(simulator, arguments, plants, names, part) for part in rows]
    outputs: dict[str, Array] = {}
    worked = np.zeros(count, dtype=bool)
    failed = np.zeros(count, dtype=bool)
    failure = ""
    has_log = False
    logs: list[SimulatedLog | None] = [None] * count
    log_faults: dict[int, str] = {}
    results = _results(simulator, jobs, lambda begun: charge(begun * size))
    bar = tqdm(total=count, desc="Simulating", unit="call", leave=False, delay=_PROGRESS_DELAY)
    with bar, closing(results):
        for part, result in zip(rows, results, strict=True):
            bar.update(size)
            if not isinstance(result, _Failure):
                worked[part] = True
                for name, values in _checked(result, names, size).items():
                    outputs.setdefault(name, np.full(count, np.nan))[part] = values
                log = dict(result).get("log") if hasattr(result, "keys") else None
                has_log |= log is not None and "log" not in names
                if with_logs and log is not None:
                    try:
                        logs[part] = simulated_logs(log, size)
                    except SimulatorError as error:
                        log_faults |= dict.fromkeys(range(count)[part], str(error))
                continue
            failed[part] = size == 1
            where = ", ".join(f"{k}={_text(v[part.start])}" for k, v in arguments.items())
            if size > 1:
                where += " or a point beside it"
            failure = failure or f"{result.text} at {where}"
            if result.is_timeout:
                simulator.workers.note_timeout()
                break
    return Answer(outputs, worked, failed, failure, has_log, logs, log_faults)


def _job(
    simulator: Simulator,
    arguments: Mapping[str, Array],
    plants: Sequence[Any],
    names: Sequence[str],
    rows: slice,
) -> Callable[[], Any]:
    if simulator.is_objective:
        gains = np.column_stack([values[rows] for values in arguments.values()])
        return partial(_attempt, partial(_objectives, plants[rows], gains, names), {})
    if simulator.vectorized:
        return partial(_attempt, simulator.function, {k: v.copy() for k, v in arguments.items()})
    return partial(
        _attempt, simulator.function, {k: v[rows].tolist()[0] for k, v in arguments.items()}
    )


def _objectives(plants: Sequence[Any], gains: Array, names: Sequence[str]) -> dict[str, Array]:
    results = [plant.outputs(row[None], names) for plant, row in zip(plants, gains, strict=True)]
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}


def _attempt(function: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):  # Overflow only means "unstable there".
            return function(**keywords)
    except (Exception, SystemExit) as error:
        return _Failure(f"raised {type(error).__name__} ({error!s:.300})")


def _results(
    simulator: Simulator, jobs: Sequence[Callable[[], Any]], begin: Callable[[int], None]
) -> Generator[Any]:
    executor = simulator.executor
    timeout = simulator.timeout
    if executor is not None and timeout is not None and jobs:
        with suppress(RuntimeError):  # A broken pool is reported below.
            executor = executor if simulator.workers.are_free(executor, jobs[0], timeout) else None
    if executor is None:
        for job in jobs:
            begin(1)
            yield job() if timeout is None else _awaited(_in_thread(job), timeout)
        return
    futures = []
    returned = 0
    try:
        for job in jobs:
            futures.append(executor.submit(_run, job, uuid4().hex))
            begin(1)
        for future in futures:
            yield _awaited(future, timeout)
            returned += 1
    except Exception as error:
        begin(returned - len(futures))  # A broken pool must not use up the budget.
        raise executor_failure(error, "simulator.executor") from error
    finally:
        cancel_unfinished(futures)


def _run(job: Callable[[], Any], token: str) -> Any:
    """The token makes each call unique. Dask would answer an equal one from its cache."""
    return job()


def _awaited(future: Future[Any], timeout: float | None) -> Any:
    try:
        return future.result(timeout)
    except TimeoutError:
        if timeout is None:
            raise
        return _Failure(f"took over the timeout of {timeout:g} s", is_timeout=True)


def _in_thread(job: Callable[[], Any]) -> Future[Any]:
    """A pool would wait at exit for a call that hangs."""
    future: Future[Any] = Future()
    threading.Thread(target=lambda: future.set_result(job()), daemon=True).start()
    return future


def _checked(result: Any, names: Sequence[str], count: int) -> dict[str, Array]:
    if not hasattr(result, "keys"):
        if len(names) > 1 or result is None:
            raise SimulatorError(
                f"The simulator returned {result!r:.80}. It must return a dict with some of the "
                f"outputs {', '.join(names)}."
            )
        result = {names[0]: result}
    outputs = {}
    for name in list(result.keys()):
        if name not in names and name == "log":
            continue
        if name not in names:
            outputs[str(name)] = np.full(count, np.nan)  # Kept for its name: it may be misspelt.
            continue
        value = np.nan if result[name] is None else result[name]
        if np.ma.isMaskedArray(value):  # What lies under a mask is no result.
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            values = as_array(value, f"The simulator's {name}", finite=False)
        except (TypeError, ValueError) as error:
            raise SimulatorError(str(error)) from None
        if values.size not in (1, count):
            raise SimulatorError(
                f"The simulator's {name} must be one number for each run, but {count} runs gave "
                f"the shape {values.shape}."
            )
        outputs[name] = values.reshape(-1)
    return outputs


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
