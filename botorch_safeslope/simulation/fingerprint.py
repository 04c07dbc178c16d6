"""A digest of a function that changes when its code or its constants do."""

from __future__ import annotations

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from itertools import islice
from random import Random
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

_DEPTH = 4
_MOST_PARTS = 100_000


class _Code(str):
    """A part of the digest that stands for code, and not for a value."""


class _Seen(NamedTuple):
    function: Any
    code: str
    fingerprint: str


_seen: deque[_Seen] = deque(maxlen=16)


def fingerprint(function: Any) -> str:
    """Return 16 hex digits, without running the function.

    They cover its code, that of the functions that it calls, and the values that these read
    now. They miss what it takes from files and from objects that are not plain data.
    """
    return _digest(_parts(function, _DEPTH))


def first_fingerprint(function: Any) -> str:
    """Return the fingerprint that the function, with its present code, first had in this process.

    A simulator that counts or logs its calls thus stays the same one. The caller needs another
    way to notice a value that the user has changed since, such as repeating a simulation.
    """
    parts = list(islice(_parts(function, _DEPTH), _MOST_PARTS))
    code = _digest(part for part in parts if isinstance(part, _Code))
    for seen in _seen:
        if seen.code == code and _is_same(seen.function, function):
            return seen.fingerprint
    digest = _digest(parts)
    _seen.append(_Seen(function, code, digest))
    return digest


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, MethodType | int) and type(first) is type(second):
        return bool(first == second)  # Each `model.run` is a new object, equal to the last.
    return first is second


def _digest(parts: Iterable[str]) -> str:
    text = "\n".join(islice(parts, _MOST_PARTS))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, int):
        yield hex(value)
    elif isinstance(value, float | str):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub":
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif depth < 0 or isinstance(value, type):
        yield ""
    elif callable(value) and isinstance(getattr(value, "fingerprint", None), str):
        yield _Code(value.fingerprint)
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, depth - 1)
    elif isinstance(value, list):
        yield from _contents(value, depth)
    elif isinstance(value, dict):
        yield from _contents(value.values(), depth)
    elif isinstance(value, partial):
        yield from _parts(value.func, depth)
        yield from _parts((*value.args, *value.keywords.values()), depth)
    elif isinstance(value, MethodType):
        yield from _parts(value.__func__, depth)
        yield from _attributes(value.__self__, depth)
    elif isinstance(value, FunctionType):
        yield from _function(value, depth)
    elif callable(value):
        if depth > 0:
            yield from _parts(type(value).__call__, depth - 1)
        yield from _attributes(value, depth)
    elif is_dataclass(value) or isinstance(value, SimpleNamespace):
        yield from _attributes(value, depth)


def _function(function: FunctionType, depth: int) -> Iterator[str]:
    yield from map(_Code, _code(function.__code__))
    follows_imports = depth >= _DEPTH - 1  # Further down, they lead into libraries.
    for value in _values_read(function):
        is_imported = isinstance(value, FunctionType) and value.__module__ != function.__module__
        if follows_imports or not is_imported:
            yield from _parts(value, depth - 1)


def _contents(items: Iterable[Any], depth: int) -> Iterator[str]:
    # Whole numbers and flags in a container are mostly counts and switches that others set.
    for item in list(items):
        if not isinstance(item, int | str):
            yield from _parts(item, depth - 1)


def _attributes(owner: Any, depth: int) -> Iterator[str]:
    if isinstance(owner, Random):  # Its state is noise, and no setting.
        return
    held = getattr(owner, "__dict__", {})
    names = set(held)
    if callable(owner):
        names &= {"__wrapped__", *_names_in_methods(type(owner))}
    yield from _contents((held[name] for name in sorted(names)), depth)


def _names_in_methods(kind: type) -> Iterator[str]:
    for base in kind.__mro__:
        for name, method in vars(base).items():
            if isinstance(method, FunctionType) and name not in ("__init__", "__post_init__"):
                yield from _names(method.__code__)


def _code(code: CodeType) -> Iterator[str]:
    for part in _nested(code):
        yield f"{part.co_code.hex()} {part.co_names} {part.co_varnames}"
        for constant in part.co_consts:
            if isinstance(constant, frozenset):  # Its order differs between processes.
                yield repr(sorted(map(repr, constant)))
            elif not isinstance(constant, CodeType):
                yield repr(constant)


def _values_read(function: FunctionType) -> list[Any]:
    """Return its globals, defaults and closure, in the order of their names.

    `inspect.getclosurevars` misses the globals that only an inner function or a generator reads.
    """
    code = function.__code__
    values = {name: function.__globals__.get(name) for name in _names(code)}
    arguments = code.co_varnames[: code.co_argcount]
    defaults = function.__defaults__ or ()
    values.update(zip(reversed(arguments), reversed(defaults), strict=False))
    values.update(function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            values[name] = cell.cell_contents
    return [values[name] for name in sorted(values)]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType) -> set[str]:
    return {name for part in _nested(code) for name in part.co_names}
