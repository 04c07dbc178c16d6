"""Decode a text file whose encoding nobody stated, and match words as a person would."""

from __future__ import annotations

import codecs
import io
import json
import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import islice

_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHER_PAGES = (
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
)
_LONG_NON_ASCII_RUN = re.compile(rb"[\x80-\xff]{4}|(?:[\x80-\xff][@-~]?){6}")
# A few accents are weak evidence, so the confidence in the commonest page is multiplied by this.
_CP1252_WEIGHT = 1.5
_SAMPLED_LINES = 100_000


def decode(data: bytes, name: str, expected: Iterable[str] = ()) -> str:
    """Return the text of a file in UTF-8, UTF-16 or a Windows code page."""
    return data.decode(encoding_of(data, name, expected), "replace").lstrip("\ufeff")


def encoding_of(data: bytes, name: str, expected: Iterable[str] = ()) -> str:
    """Return a file's encoding, without holding all of its text.

    A code page leaves no mark. The one that shows most of the `expected` words is taken, and
    among equals the one that reads most like a language. Digits are the same in all of them.
    """
    encoding = json.detect_encoding(data)  # Tells the UTF family apart, with a mark or without.
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    try:
        while stream.read(2**20):
            pass
        return encoding
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            byte = stream.buffer.tell() - len(error.object) + error.start
            raise ValueError(f"{name} is damaged at byte {byte}. Save it again.") from error
    accented = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(accented, _SAMPLED_LINES))
    words = [word.casefold() for word in expected if not word.isascii()]
    found = {}
    for page in (*_LATIN_PAGES, *_OTHER_PAGES):
        with suppress(UnicodeDecodeError):
            text = sample.decode(page).casefold()
            found[page] = sum(word in text for word in words)
    if not found:
        raise ValueError(f"{name} is not a text file. Save it as UTF-8.")
    pages = [page for page, count in found.items() if count == max(found.values())]
    return _likeliest(sample, pages)


def _likeliest(data: bytes, pages: list[str]) -> str:
    """Unaided, chardet takes a table of numbers with one "°C" in it for Thai or Chinese."""
    import chardet

    if not _LONG_NON_ASCII_RUN.search(data):
        pages = [page for page in pages if page in _LATIN_PAGES] or pages
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
    guesses = chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=pages, no_match_encoding=pages[0]
    )
    fits = {codecs.lookup(g["encoding"]).name: g["confidence"] for g in guesses if g["encoding"]}
    fits["cp1252"] = fits.get("cp1252", 0.0) * _CP1252_WEIGHT
    return max(pages, key=lambda page: fits.get(page, 0.0))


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
