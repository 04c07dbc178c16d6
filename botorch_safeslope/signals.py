"""Lets work that must finish do so, when the process is told to stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# Ctrl-C, a polite kill, and a terminal that is closed. Windows lacks the last.
_STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Terminated(KeyboardInterrupt):
    """Holds a signal's number. Like Ctrl-C, it passes through `except Exception`."""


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
def orderly_termination() -> Iterator[None]:
    """Have a signal that would end the process at once unwind the block first, and then exit."""

    def terminate(number: int, frame: Any) -> None:
        _install(dict.fromkeys(fatal, _pass))  # A closed terminal may send its signal twice.
        raise _Terminated(number)

    fatal = [number for number in _STOPS if signal.getsignal(number) is signal.SIG_DFL]
    handlers: dict[Any, Callable[..., None]] = dict.fromkeys(fatal, terminate)
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        handlers[signal.SIGINT] = _pass  # Else a child would inherit that, and not be interrupted.
    try:
        with _handling(handlers):
            yield
    except _Terminated as stop:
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
