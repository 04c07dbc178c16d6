"""A digest of a function that changes when its code or its constants do."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

_DEPTH = 3


def fingerprint(function: Any) -> str:
    """Return 16 hex digits. What they miss, a rerun of the simulator at the start finds."""
    text = "\n".join(_parts(function, _DEPTH))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[str]:
    # Whole numbers and lists beside a function are left out: they are often its call counters.
    if isinstance(value, float | str):
        yield repr(value)
    elif depth < 0 or not callable(value) or isinstance(value, type):
        return
    elif isinstance(own := getattr(value, "fingerprint", None), str):
        yield own
    elif isinstance(value, partial):
        yield from _parts(value.func, depth)
        for argument in (*value.args, *value.keywords.values()):
            yield from (
                [repr(argument)] if isinstance(argument, int) else _parts(argument, depth - 1)
            )
    elif isinstance(value, MethodType):
        yield from _parts(value.__func__, depth)
    elif isinstance(value, FunctionType):
        yield from _code(value.__code__)
        for used in _used_by(value):
            is_foreign = getattr(used, "__module__", value.__module__) != value.__module__
            yield from _parts(used, depth - (_DEPTH if is_foreign and depth < _DEPTH else 1))
    else:
        yield from _parts(type(value).__call__, depth - 1) if depth else ()


def _code(code: CodeType) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code(constant)
        else:
            yield repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)


def _used_by(function: FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is still empty.
            yield cell.cell_contents
    yield from (function.__globals__.get(name) for name in function.__code__.co_names)
