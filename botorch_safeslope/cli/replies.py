"""What a command answers, and the pieces that its text is made of."""

from __future__ import annotations

import json
import math
import os
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class RigError(RuntimeError):
    """The rig's function or program failed."""


class Reply(NamedTuple):
    """A text for people or the bytes of a file, and what `--json` prints in its place."""

    text: str | bytes
    data: Any = None

    def as_json(self) -> str:
        """Return one line of strict JSON, in which an unknown or infinite number is null."""
        return json.dumps(_finite(self.data), allow_nan=False)


def command_line(*words: str | os.PathLike[str]) -> str:
    """Return a `safeslope` command that can be pasted into this system's shell."""
    quote = _quoted_for_windows if os.name == "nt" else shlex.quote
    return " ".join(["safeslope", *(quote(str(word)) for word in words)])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return indented columns, without those that have nothing below their heading."""
    columns = [column for column in zip(*rows, strict=True) if any(column[len(rows) > 1 :])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  " + "   ".join(row).rstrip() for row in zip(*padded, strict=True))


def wrapped(text: str) -> str:
    """Return a paragraph in lines that fit a terminal."""
    return textwrap.fill(text, 88, break_long_words=False, break_on_hyphens=False)


def _quoted_for_windows(word: str) -> str:
    return f'"{word}"' if set(word) & set(" &()^") else word


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
