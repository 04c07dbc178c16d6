"""Decode a text file whose encoding nobody stated, and match words as a person would."""

from __future__ import annotations

import json
import locale
import sys
import unicodedata
from collections.abc import Collection, Iterable

# A code page leaves no mark, and detectors misjudge a table of numbers with one "°C" in it. So
# it is the one in which Excel and Notepad save on this computer, or else the Western one.
CODE_PAGE = locale.getencoding() if sys.platform == "win32" else "cp1252"
_HEADER_BYTES = 1_000_000


def decode(data: bytes, name: str) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or `CODE_PAGE`."""
    return data.decode(encoding_of(data, name), "replace").lstrip("\ufeff")


def encoding_of(data: bytes, name: str, columns: Iterable[str] = ()) -> str:
    """Return a file's encoding. Refuse a code page that may garble the name of one of `columns`."""
    encoding = json.detect_encoding(data)  # Tells the UTF family apart, with a mark or without.
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{name} is damaged at byte {error.start}. Save it again.") from error
        _require_legible(columns, data, name)
        return CODE_PAGE
    return encoding


def _require_legible(columns: Iterable[str], data: bytes, name: str) -> None:
    """In another code page than ours, a column with accents would be passed over as unknown."""
    top = folded(data[:_HEADER_BYTES].decode(CODE_PAGE, "replace"))
    for column in columns:
        if not column.isascii() and folded(column) not in top:
            raise ValueError(
                f"{name} is not saved as UTF-8, and read as {CODE_PAGE} it has no {column!r}, so "
                'that name may be garbled. Save it as UTF-8, which Excel calls "CSV UTF-8".'
            )


def folded(word: str) -> str:
    """Return a word without the differences of case, width and spacing that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", word).casefold().replace("_", " ").split())


def match(word: str, known: Collection[str]) -> str | None:
    """Return the known word that is `word`, or else the only one that reads like it."""
    if word in known:
        return word
    wanted = folded(word)
    alike = [option for option in known if folded(option) == wanted]
    return alike[0] if len(alike) == 1 else None
