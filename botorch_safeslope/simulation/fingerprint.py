"""A digest of a function that changes when its code or its constants do."""

from __future__ import annotations

import dis
import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_DEPTH = 4
_MOST_PARTS = 100_000
_STORES = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"}
_MUTATORS = {"append", "extend", "insert", "pop", "clear", "update", "setdefault", "fill"}


def fingerprint(function: Any) -> str:
    """Return 16 hex digits, without running the function.

    They cover the values that it reads, but not those that it changes, such as a count of its
    calls. They miss what it takes from files and from objects that are not plain data.
    """
    text = "\n".join(islice(_parts(function, _DEPTH), _MOST_PARTS))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, int | float | str):
        yield hex(value) if isinstance(value, int) else repr(value)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub":
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif depth < 0 or isinstance(value, type):
        yield ""
    elif callable(value) and isinstance(own := getattr(value, "fingerprint", None), str):
        yield own
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, depth - 1)
    elif isinstance(value, list | dict):
        yield from _contents(value.values() if isinstance(value, dict) else value, depth)
    elif isinstance(value, partial):
        yield from _parts(value.func, depth)
        yield from _parts((*value.args, *value.keywords.values()), depth)
    elif isinstance(value, MethodType):
        yield from _parts(value.__func__, depth)
        yield from _attributes(value.__self__, depth)
    elif isinstance(value, FunctionType):
        yield from _code(value.__code__)
        for used in _used_by(value):
            module = used.__module__ if isinstance(used, FunctionType) else value.__module__
            is_library = module != value.__module__ and depth < _DEPTH - 1
            yield from () if is_library else _parts(used, depth - 1)
    elif callable(value):
        yield from _parts(type(value).__call__, depth - 1) if depth else ()
        yield from _attributes(value, depth)
    elif is_dataclass(value) or isinstance(value, SimpleNamespace):
        yield from _attributes(value, depth)


def _contents(items: Iterable[Any], depth: int) -> Iterator[str]:
    # Whole numbers and flags in a container are mostly counts and switches that others set.
    for item in list(items):
        yield from () if isinstance(item, int | str) else _parts(item, depth - 1)


def _attributes(owner: Any, depth: int) -> Iterator[str]:
    methods = [
        method.__code__
        for kind in type(owner).__mro__
        for name, method in vars(kind).items()
        if isinstance(method, FunctionType) and name not in ("__init__", "__post_init__")
    ]
    held = getattr(owner, "__dict__", {})
    names = set(held)
    if callable(owner):
        names &= {"__wrapped__"}.union(*map(_names, methods))
    names = names.difference(*map(_changed, methods))
    yield from _contents((held[name] for name in sorted(names)), depth)


def _code(code: CodeType) -> Iterator[str]:
    for part in _nested(code):
        yield f"{part.co_code.hex()} {part.co_names} {part.co_varnames}"
        for constant in part.co_consts:
            if isinstance(constant, frozenset):
                yield repr(sorted(map(repr, constant)))
            elif not isinstance(constant, CodeType):
                yield repr(constant)


def _used_by(function: FunctionType) -> Iterator[Any]:
    code = function.__code__
    defaults = function.__defaults__ or ()
    used = {name: function.__globals__.get(name) for name in _names(code)}
    used |= zip(reversed(code.co_varnames[: code.co_argcount]), reversed(defaults), strict=False)
    used |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            used[name] = cell.cell_contents
    return (used[name] for name in sorted(used.keys() - _changed(code)))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType) -> set[str]:
    return {name for part in _nested(code) for name in part.co_names}


@lru_cache(maxsize=1024)
def _changed(code: CodeType) -> frozenset[str]:
    """Return the names that are assigned, or stand before `[...] =`, `.x =` or `.append`."""
    steps = [step for part in _nested(code) for step in dis.get_instructions(part)]

    def start(step: dis.Instruction) -> object:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    named = [step for step in steps if isinstance(step.argval, str) and "CONST" not in step.opname]
    writes = {start(step) for step in steps if step.opname in {*_STORES, "STORE_SUBSCR"}}
    writes |= {start(step) for step in named if step.argval in _MUTATORS}
    return frozenset(step.argval for step in named if start(step) in writes)
