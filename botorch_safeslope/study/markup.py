"""HTML in which all text is escaped, and numbers as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape

from botorch_safeslope.space.parameters import Value

NOTHING = "\N{EN DASH}"


class Markup(str):
    """HTML that is complete. Any other string is text."""


def joined(parts: Iterable[str]) -> Markup:
    """Return the parts in a row, with their text escaped."""
    return Markup("".join(part if isinstance(part, Markup) else escape(part) for part in parts))


def tag(name: str, *parts: str, kind: str = "") -> Markup:
    """Return an element of the class `kind`, or nothing if it has no parts."""
    if not parts:
        return Markup()
    opening = f'{name} class="{escape(kind)}"' if kind else name
    return Markup(f"<{opening}>{joined(parts)}</{name}>")


def paragraph(*sentences: str, kind: str = "") -> Markup:
    """Return a paragraph of those sentences that are not empty."""
    text = " ".join(filter(None, sentences))
    return tag("p", text, kind=kind) if text else Markup()


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], kinds: Sequence[str] = ()
) -> Markup:
    """Return a table without its empty columns. `kinds` are the rows' classes."""
    if not rows:
        return Markup()
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    head = tag("tr", *(tag("th", header[i]) for i in used))
    body = (
        tag("tr", *(tag("td", row[i] or NOTHING) for i in used), kind=kind)
        for row, kind in zip(rows, kinds or [""] * len(rows), strict=True)
    )
    whole = tag("table", tag("thead", head), tag("tbody", *body))
    return tag("div", whole, kind="table wide" if len(used) > 10 else "table")


def number(value: float | None, digits: int = 4) -> str:
    """Return a rounded number, without an exponent up to millions. What is unknown is empty."""
    if value is None or not math.isfinite(value):
        return ""
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):.0f}" if 1 <= abs(value) < 1e7 and "e" in text else text


def setting(value: Value | None) -> str:
    """Return a parameter's value with all the digits that one would dial in."""
    if isinstance(value, float):
        return number(0.0 if abs(value) < 1e-15 else value, 10)
    return "" if value is None else str(value)


def counted(count: int, noun: str) -> str:
    """Return text such as "1 trial" or "2,000 trials"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
