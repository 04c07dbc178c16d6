"""Render the HTML templates, and format numbers for a reader."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from botorch_safeslope.journal.facts import Estimate
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.parameters import Value, exact

if TYPE_CHECKING:
    from jinja2 import Environment


def render(template: str, **values: Any) -> str:
    """Fill in a file of `templates/`. All values are escaped."""
    html = _environment().get_template(template).render(values)
    # Exported to Markdown, a notebook would show indented lines as code.
    return re.sub(r">\s+<", "><", html).lstrip()


@cache
def _environment() -> Environment:
    import jinja2  # Most commands render nothing, and start sooner without it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("botorch_safeslope"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["grouped"] = "{:,}".format
    environment.globals.update(number=number, counted=counted, filled_columns=_filled_columns)
    return environment


def _filled_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    return [i for i, column in enumerate(zip(*rows, strict=True)) if any(column)]


def number(value: float | None, digits: int = 4) -> str:
    """Return a rounded number, without an exponent up to millions. What is unknown is empty."""
    if value is None or not math.isfinite(value):
        return ""
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):.0f}" if 1 <= abs(value) < 1e7 and "e" in text else text


def rounded(value: float, estimate: Estimate) -> str:
    """Return a value to the digits that the estimate's interval supports; empty if unknown."""
    width = estimate.upper - estimate.lower
    if not (1e-6 < width < 1e9 and abs(value) < 1e9):
        return number(value)
    return exact(round(float(value), max(0, 2 - math.floor(math.log10(width)))))


def interval(estimate: Estimate) -> str:
    """Return text such as "850 to 950"; empty if an end is unknown."""
    ends = [rounded(end, estimate) for end in (estimate.lower, estimate.upper)]
    return " to ".join(ends) if all(ends) else ""


def limit(bound: Bound) -> str:
    """Return a bound in words; empty if it is free."""
    lower = number(bound.lower, 6)
    upper = number(bound.upper, 6)
    if lower and upper:
        return f"{lower} to {upper}"
    if upper:
        return f"at most {upper}"
    return f"at least {lower}" if lower else ""


def setting(value: Value | None) -> str:
    """Return a parameter's value with all the digits that one would dial in."""
    return "" if value is None else exact(value)


def counted(count: int, noun: str) -> str:
    """Return text such as "1 trial" or "2,000 trials"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
