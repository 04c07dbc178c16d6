"""An append-only file of lines that survives crashes, editors and second writers."""

from __future__ import annotations

import codecs
import os
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from botorch_safeslope.errors import JournalError

MAX_BYTES = 2**29
_LOCK_SECONDS = 5
_ENCODINGS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (b"", "utf-8"),
)


class JournalFile:
    """Reads the file once. After that it only appends, and only if nobody else has.

    Attributes:
        lines: The text, split at line ends. The last entry is what follows the last line end.
    """

    def __init__(self, path: Path) -> None:
        # Resolved, so that neither a change of directory nor a link can lead to another file.
        self.path = path.resolve()
        self._content = self._read()
        self._keep = len(self._content)
        mark, self._encoding = next(
            pair for pair in _ENCODINGS if self._content.startswith(pair[0])
        )
        # Not final: a torn write may end in the middle of a character.
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            text = decoder.decode(self._content[len(mark) :])
        except UnicodeDecodeError as error:
            raise JournalError(
                f"{self.path} is damaged, or is no journal: byte {error.start} is not "
                f"{self._encoding} text. Restore it from a copy, or choose another path."
            ) from error
        self._keep -= len(decoder.getstate()[0])
        self._line_end = "\r\n" if "\r\n" in text else "\n"
        self.lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")

    def drop_unfinished_line(self) -> None:
        """Have the next append overwrite what follows the last line end."""
        self._keep -= len(self.lines[-1].encode(self._encoding))
        self.lines[-1] = ""

    def append(self, line: str) -> None:
        """Write one line and sync it. If that fails, the file holds the lines that it held."""
        text = (self._line_end if self.lines[-1] else "") + line + self._line_end
        payload = text.encode(self._encoding)
        try:
            with FileLock(f"{self.path}.lock", timeout=_LOCK_SECONDS):
                if self._read() != self._content:
                    raise JournalError(
                        f"{self.path} has changed since this tuner read it: another tuner or "
                        "program is writing to it. Nothing was recorded. Stop the other writer, "
                        "build the tuner again to resume, and repeat this call."
                    )
                self._write(payload)
        except Timeout as error:
            raise JournalError(
                f"{self.path} is locked by another writer. Nothing was recorded; try again."
            ) from error
        except OSError as error:
            raise JournalWriteError(
                f"{self.path} cannot be written ({error}). Nothing was recorded. Check its "
                "directory, permissions and free space, and repeat this call."
            ) from error
        self.lines[-1] = ""

    def _write(self, payload: bytes) -> None:
        is_new = not self.path.exists()
        with self.path.open("ab", buffering=0) as file:
            file.truncate(self._keep)
            self._content = self._content[: self._keep]
            try:
                written = 0
                while written < len(payload):
                    written += file.write(payload[written:])
                os.fsync(file.fileno())
            except BaseException:
                # If even this fails, the next append finds the file changed and refuses.
                with suppress(OSError):
                    file.truncate(self._keep)
                    os.fsync(file.fileno())
                raise
        self._content += payload
        self._keep = len(self._content)
        if is_new:
            _sync_directory(self.path.parent)

    def _read(self) -> bytes:
        try:
            if not self.path.exists():
                return b""
            if not self.path.is_file() or self.path.stat().st_size > MAX_BYTES:
                raise JournalError(
                    f"{self.path} is no journal: it is not a file of at most {MAX_BYTES >> 20} MiB."
                )
            return self.path.read_bytes()
        except OSError as error:
            raise JournalError(f"{self.path} cannot be read ({error}).") from error


class JournalWriteError(JournalError, OSError):
    """The operating system refused a write."""


def _sync_directory(directory: Path) -> None:
    """Make a new file's name durable. Windows and some file systems do not offer this."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
