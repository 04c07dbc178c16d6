"""Read numbers written with either decimal mark, and refuse those that could be two numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-", "--", "\u2013", "\u2014"}
# Not NFKC, which would turn "10²" into 102.
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys("\u00a0\u2009\u202f'\u2019", " ")
    | dict.fromkeys("\u2212\u2013", "-")
)
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[ {other}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?P<exponent>[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MIXED = re.compile(r"(?=.*\.)(?=.*(?<![\d.])\d{2,3}(?![\d.]))")
_LONGEST = 400


@dataclass(frozen=True)
class Style:
    """What some numbers reveal of the way they were written.

    Attributes:
        marks: The decimal marks of those that can be read in one way only.
        grouped: Whether one of those has a point or a comma between its thousands.
    """

    marks: frozenset[str] = frozenset()
    grouped: bool = False

    @classmethod
    def of(cls, texts: Iterable[str]) -> Style:
        marks = set()
        grouped = False
        for text in texts:
            readings = readings_of(text)
            if len(readings) == 1:
                (mark,) = readings
                marks.add(mark)
                grouped |= bool({".", ","} - {mark} & set(text.translate(_PLAIN)))
        return cls(frozenset(marks), grouped)


POINT = Style(frozenset("."))


def styles_of(columns: Mapping[str, Collection[str]], separator: str) -> dict[str, Style]:
    """Return how each column of texts writes numbers, by its own evidence or else the table's."""
    own = {name: Style.of(texts) for name, texts in columns.items()}
    marks = frozenset(mark for style in own.values() for mark in style.marks)
    shared = Style(marks, any(style.grouped for style in own.values()))
    # Locales that use semicolons use decimal commas, and beside 980, 1.650 may be a thousand.
    is_mixed = separator == "\t" and any(_MIXED.match(" ".join(it)) for it in columns.values())
    if not marks and separator != ";" and not is_mixed:
        shared = POINT
    return {
        name: style if style.marks and len(marks) > 1 else shared for name, style in own.items()
    }


def is_missing(text: str) -> bool:
    """Say whether a text is empty, or one of the usual words for no value."""
    return text.strip().casefold() in _MISSING


def parse_number(text: str, style: Style = POINT) -> float:
    """Return the finite number in a text such as `1650,5`, `1 650.5` or `1.6505e3`.

    `1,650` may be 1.65 or 1650. It is refused unless `style` settles which.
    """
    readings = readings_of(text)
    if not readings:
        raise ValueError(f"{text!r:.60} is not a number.")
    values = set(readings.values())
    if len(values) > 1 and len(style.marks) == 1:
        (mark,) = style.marks
        if style.grouped or mark in text.translate(_PLAIN):
            values = {readings[mark]}
    if len(values) > 1:
        low, high = sorted(values, key=abs)
        clear = f"{text.strip()}0"
        raise ValueError(f"{text!r} may be {low:g} or {high:g}. Write {clear} or {high:g}.")
    value = values.pop()
    if not math.isfinite(value):
        raise ValueError(f"{text!r:.60} is too large a number.")
    return value


def readings_of(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark that makes it a number."""
    plain = text.translate(_PLAIN).strip()
    if len(plain) > _LONGEST:
        return {}
    readings = {}
    for mark, form in _FORMS.items():
        found = form.fullmatch(plain)
        if found and not (found["group"] and found["exponent"]):
            readings[mark] = float(for_float(plain, mark))
    return readings


def for_float(text: str, mark: str) -> str:
    """Return numbers that have this decimal mark as `float` reads them."""
    group = "," if mark == "." else "."
    return text.translate(_PLAIN).replace(" ", "").replace(group, "").replace(mark, ".")
