"""Read TOML as Notepad saves it, and as it looks after a paste from a document."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.tables.numbers import parse_number
from botorch_safeslope.tables.text import decode

MAX_BYTES = 1_000_000
_MAX_REPAIRED_LINES = 500
_TYPED = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u00a0\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
)
_TEXT_OR_COMMENT = r""""[^"]*"|'[^']*'|#.*"""
_TYPO = re.compile(rf"{_TEXT_OR_COMMENT}|= *(?:([+-]?\d+,\d+)|((?i:true|false))\b)")


def read_toml(path: Path) -> dict[str, Any]:
    """Return a file's tables. A line that is not TOML is repaired if its meaning is plain."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise TooLargeError(f"It is larger than {MAX_BYTES // 10**6} MB, so it is no study file.")
    lines = re.split(r"\r\n|\r|\n", decode(data, path.name))
    for _ in range(_MAX_REPAIRED_LINES):
        try:
            content = tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            _repair_line(lines, error)
        except RecursionError:
            raise ValueError("Its brackets are nested too deeply.") from None
        else:
            _refuse_ambiguous_lines(lines)
            return content
    raise ValueError("Too many of its lines are not TOML. Retype its quotation marks.")


def _repair_line(lines: list[str], error: tomllib.TOMLDecodeError) -> None:
    # Before Python 3.14, the error has its line number nowhere but in its text.
    if (found := re.search(r"line (\d+), column", str(error))) is None:
        raise ValueError(f"{error}. Close every bracket and quotation mark.")
    row = min(int(found[1]), len(lines)) - 1
    line = lines[row]
    try:
        repaired = "" if line.startswith("```") else _TYPO.sub(_corrected, line.translate(_TYPED))
    except ValueError as ambiguity:
        raise ValueError(f"In line {row + 1}, {ambiguity}") from None
    if repaired == line:
        raise ValueError(
            f"Line {row + 1}, `{line.strip():.80}`, is not TOML: {error}. {_hint(line)}"
        )
    lines[row] = repaired


def _corrected(found: re.Match[str]) -> str:
    number, flag = found.groups()
    if number:
        return f"= {parse_number(number)}"
    return f"= {flag.lower()}" if flag else found[0]


def _hint(line: str) -> str:
    if "\\" in line:
        return "Write a path with / and not with \\."
    if not re.sub(_TEXT_OR_COMMENT, "", line).isascii():
        return "Put a name that has accents or signs in quotation marks."
    return 'Write a number as 0.5 and a text in quotation marks, as "iae", and give each key once.'


def _refuse_ambiguous_lines(lines: list[str]) -> None:
    """In TOML `[0,25, 1,5]` is four numbers, and a backslash before `rig.py` a carriage return."""
    for number, line in enumerate(lines, 1):
        if re.search(
            r'"[^"#]*(?<!\\)\\[bfnrt][\w\\-]*\.[A-Za-z]\w*(:\w+)?"', line.partition("#")[0]
        ):
            raise ValueError(f"In line {number}, write the path with / and not with \\.")
        for items in re.findall(r"\[[^][{}]*\]", re.sub(_TEXT_OR_COMMENT, "", line)):
            if re.search(r"\d,\d", items) and ", " in items and "." not in items:
                raise ValueError(
                    f"In line {number}, {items:.60} may hold decimal commas. Write decimal "
                    "points, and a space after each comma."
                )
