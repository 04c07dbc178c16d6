"""Read TOML as Notepad saves it, and as it looks after a paste from a document."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.tables.numbers import parse_number
from botorch_safeslope.tables.text import decode

MAX_BYTES = 1_000_000
# A line is a whole statement, or it opens a list, stands within one, or closes one.
_PLACES_OF_A_LINE = ("{}", "{}\n]", "list = [{}\n]", "list = [{}")
_TYPED = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u00a0\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
)
_TEXT_OR_COMMENT = r""""[^"]*"|'[^']*'|#.*"""
_TYPO = re.compile(rf"{_TEXT_OR_COMMENT}|= *(?:([+-]?\d+,\d+)|((?i:true|false))\b)")
_PATH_WITH_ESCAPE = re.compile(r'"[^"#]*(?<!\\)\\[bfnrt][\w\\-]*\.[A-Za-z]\w*(:\w+)?"')


def read_toml(path: Path) -> dict[str, Any]:
    """Return a file's tables. A line that is not TOML is repaired if its meaning is plain."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise TooLargeError(f"It is larger than {MAX_BYTES // 10**6} MB, so it is no study file.")
    lines = re.split(r"\r\n|\r|\n", decode(data, path.name))
    try:
        if not _is_toml("\n".join(lines)):
            lines = _repaired(lines)
        content = tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explanation(lines, error)) from None
    except RecursionError:
        raise ValueError("Its brackets are nested too deeply.") from None
    _refuse_ambiguous_lines(lines)
    return content


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _faulty_lines(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is TOML in no place."""
    in_long_text = False
    for number, line in enumerate(lines, 1):
        triple_quotes = line.count('"""') + line.count("'''")
        if triple_quotes % 2:
            in_long_text = not in_long_text
        elif not in_long_text:
            placed = (place.format(line) for place in _PLACES_OF_A_LINE)
            if not any(map(_is_toml, placed)):
                yield number, line


def _repaired(lines: list[str]) -> list[str]:
    repaired = list(lines)
    for number, line in _faulty_lines(lines):
        typed = "" if line.startswith("```") else line.translate(_TYPED)
        try:
            repaired[number - 1] = _TYPO.sub(_corrected, typed)
        except ValueError as ambiguity:
            raise ValueError(f"In line {number}, {ambiguity}") from None
    return repaired


def _explanation(lines: list[str], error: tomllib.TOMLDecodeError) -> str:
    faulty = next(_faulty_lines(lines), None)
    if faulty is None:
        return f"{error}. Close every bracket and quotation mark, and give each key once."
    number, line = faulty
    return f"Line {number}, `{line.strip():.80}`, is not TOML: {error}. {_hint(line)}"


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
        if _PATH_WITH_ESCAPE.search(line.partition("#")[0]):
            raise ValueError(f"In line {number}, write the path with / and not with \\.")
        for items in re.findall(r"\[[^][{}]*\]", re.sub(_TEXT_OR_COMMENT, "", line)):
            if re.search(r"\d,\d", items) and ", " in items and "." not in items:
                raise ValueError(
                    f"In line {number}, {items:.60} may hold decimal commas. Write decimal "
                    "points, and a space after each comma."
                )
