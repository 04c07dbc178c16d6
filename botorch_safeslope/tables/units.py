"""Find the unit in a header or after a number, and compare it with the study's."""

from __future__ import annotations

import re
import unicodedata

_AFTER_NAME = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]|(?:/| in )(.+))")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_SPELLINGS = {"sec": "s", "second": "s", "seconds": "s", "percent": "%", "degc": "°c"}


def split_header(header: str) -> tuple[str, str]:
    """Return the name and the unit in `iae (K s)`, `iae [K s]`, `iae / K s` or `iae in K s`."""
    plain = " ".join(header.translate(_WIDE_BRACKETS).split())
    found = _AFTER_NAME.fullmatch(plain[:200])
    if found is None:
        return header, ""
    return found[1], "".join(filter(None, found.groups()[1:])).strip()


def without_unit(text: str, unit: str) -> str:
    """Return `12 s` as `12`, if the unit is `s`."""
    if not unit or unit.isdigit():  # The unit "1" is never written after a number.
        return text
    return text.removesuffix(unit).strip() or text


def same_unit(first: str, second: str) -> bool:
    """Say whether two spellings name one unit. Nothing is ever converted."""
    first, second = (
        re.sub(r"[\s*.^·⋅()\[\]]", "", unicodedata.normalize("NFKC", unit))
        for unit in (first, second)
    )
    # Headers come in any letter case, but a milliwatt is no megawatt.
    is_prefix = first[1:] == second[1:] not in ("", "in") or (first[1:2] + second[1:2]).isupper()
    if {first[:1], second[:1]} == {"m", "M"} and is_prefix:
        return False
    first = first.lower()
    second = second.lower()
    return _SPELLINGS.get(first, first) == _SPELLINGS.get(second, second)
