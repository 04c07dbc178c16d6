"""Lets work that must finish do so, when the process is told to stop."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

# Ctrl-C, a polite kill, a closed terminal, Ctrl-\, a limit on CPU time, and Windows's Ctrl-Break.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGBREAK")
_STOPS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
# Presses of Ctrl-C this close to the first signal are impatience, and no decision.
_IMPATIENT_SECONDS = 2.0


class Terminated(KeyboardInterrupt):
    """Holds a signal's number. Like Ctrl-C, it passes through `except Exception`."""


@dataclass
class Wait:
    """What to tell whoever interrupts a block that is waited for."""

    notice: str = ""


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Let the block finish, then deliver the first interrupt that came meanwhile."""
    handlers = {number: it for number in _STOPS if callable(it := signal.getsignal(number))}
    caught: list[Any] = []
    try:
        with _handling(dict.fromkeys(handlers, lambda *event: caught.append(event))):
            yield
    finally:
        for number, frame in caught[:1]:
            handlers[number](number, frame)


@contextmanager
def waited_for() -> Iterator[Wait]:
    """Defer interrupts for a block that may hang: a later Ctrl-C gives it up.

    If the block raises, its error passes on in place of the interrupt.
    """
    handlers = {number: it for number in _STOPS if callable(it := signal.getsignal(number))}
    wait = Wait()
    caught: list[tuple[int, Any, float]] = []

    def take(number: int, frame: Any) -> None:
        caught.append((number, frame, time.monotonic()))
        if number == signal.SIGINT and caught[-1][2] - caught[0][2] >= _IMPATIENT_SECONDS:
            raise KeyboardInterrupt
        if len(caught) == 1:
            advice = f"To give that up, wait {_IMPATIENT_SECONDS:g} s and press Ctrl-C again."
            # The terminal may be closed, or in the middle of another write.
            with suppress(OSError, RuntimeError):
                print(wait.notice, advice, file=sys.stderr, flush=True)

    with _handling(dict.fromkeys(handlers, take)):
        yield wait
    for number, frame, _ in caught[:1]:
        handlers[number](number, frame)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Have a signal that would end the process at once unwind the block first, and then exit."""

    def terminate(number: int, frame: Any) -> None:
        _install(dict.fromkeys(fatal, _pass))  # A closed terminal may send its signal twice.
        raise Terminated(number)

    fatal = [number for number in _STOPS if signal.getsignal(number) is signal.SIG_DFL]
    handlers: dict[Any, Callable[..., None]] = dict.fromkeys(fatal, terminate)
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        handlers[signal.SIGINT] = _pass  # Else a child would inherit that, and not be interrupted.
    try:
        with _handling(handlers):
            yield
    except Terminated as stop:
        raise SystemExit(128 + stop.args[0]) from None


@contextmanager
def _handling(handlers: Mapping[Any, Any]) -> Iterator[None]:
    before = _install(handlers)
    try:
        yield
    finally:
        _install(before)


def _install(handlers: Mapping[Any, Any]) -> dict[Any, Any]:
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number, handler in handlers.items()}


def _pass(number: int, frame: Any) -> None:
    """Take a signal, and do nothing."""
