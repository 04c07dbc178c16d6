"""An append-only file of lines that survives crashes, editors and second writers."""

from __future__ import annotations

import codecs
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from botorch_safeslope.errors import JournalError

MAX_BYTES = 2**29
_LOCK_SECONDS = 5


class JournalFile:
    """Reads the file once. After that it appends, and reads only what others have appended.

    Attributes:
        lines: The text as it was read, split at line ends. The last entry is what follows the
            last line end.
    """

    def __init__(self, path: Path) -> None:
        # Resolved, so that neither a change of directory nor a link can lead to another file.
        self.path = path.resolve()
        self._stamp = self._current_stamp()
        self._content = bytearray(self._read())
        self._keep = len(self._content)
        # With its byte order named, a codec writes no second mark when it appends.
        marked = (e for e in ("utf-16-le", "utf-16-be") if self._content[:2] == "\ufeff".encode(e))
        self._encoding = next(marked, "utf-8")
        # Not final: a torn write may end in the middle of a character.
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            text = decoder.decode(self._content).removeprefix("\ufeff")
        except UnicodeDecodeError as error:
            raise JournalError(
                f"{self.path} is damaged, or is no journal: byte {error.start} is not "
                f"{self._encoding} text. Restore it from a copy, or choose another path."
            ) from error
        self._keep -= len(decoder.getstate()[0])
        self._line_end = "\n"
        if "\r" in text:  # Far quicker than a search for two characters.
            self._line_end = "\r\n" if "\r\n" in text else "\n"
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        self.lines = text.split("\n")
        self._unfinished = self.lines[-1]

    def has_changed(self) -> bool:
        """Say whether it has been written to since this object last read or wrote it."""
        return self._current_stamp() not in (None, self._stamp)

    def drop_unfinished_line(self) -> None:
        """Have the next append overwrite what follows the last line end."""
        self._keep -= len(self._unfinished.encode(self._encoding))
        self._unfinished = ""

    @contextmanager
    def locked(self, adopt: Callable[[list[str]], bool]) -> Iterator[bool]:
        """Keep other writers out. Yield whether the file had gone, and was restored from memory.

        Args:
            adopt: Gets the lines that others have appended, and says whether it takes them in.
        """
        from filelock import FileLock, Timeout  # Reading does without it, and starts sooner.

        try:
            with FileLock(f"{self.path}.lock", timeout=_LOCK_SECONDS):
                had_gone = self._keep > 0 and not self.path.exists()
                if had_gone:
                    self._restore()
                elif self._current_stamp() != self._stamp:
                    self._catch_up(adopt)
                yield had_gone
        except Timeout as error:
            raise JournalError(
                f"{self.path} is locked by another writer. Nothing was recorded; try again."
            ) from error
        except OSError as error:
            raise JournalWriteError(
                f"{self.path} cannot be written ({error}). Nothing was recorded. Check its "
                "directory, permissions and free space, and repeat this call."
            ) from error

    def append(self, line: str) -> None:
        """Write a line while `locked`. If that fails, the file holds the lines that it held."""
        text = (self._line_end if self._unfinished else "") + line + self._line_end
        payload = text.encode(self._encoding)
        if self._keep + len(payload) > MAX_BYTES:
            raise OSError(f"a journal holds at most {MAX_BYTES >> 20} MiB")
        is_new = not self.path.exists()
        with self.path.open("ab", buffering=0) as file:
            file.truncate(self._keep)
            del self._content[self._keep :]
            try:
                written = 0
                while written < len(payload):
                    written += file.write(payload[written:])
                _sync(file.fileno())
            except BaseException:
                # If even this fails, the next append finds the file changed and refuses.
                with suppress(OSError):
                    file.truncate(self._keep)
                    _sync(file.fileno())
                raise
        self._content += payload
        self._keep = len(self._content)
        self._stamp = self._current_stamp()
        self._unfinished = ""
        if is_new:
            _sync_directory(self.path.parent)

    def _catch_up(self, adopt: Callable[[list[str]], bool]) -> None:
        content = self._read()
        if content == self._content:
            return
        added = content[self._keep :].decode(self._encoding, errors="replace")
        is_longer = content.startswith(self._content[: self._keep]) and added.endswith("\n")
        if not (is_longer and adopt(added.splitlines())):
            raise JournalError(
                f"{self.path} has changed since it was read: another study or program is writing "
                "to it. Nothing was recorded. Look at the history, or open the journal again, and "
                "repeat this call if it is still needed."
            )
        self._content = bytearray(content)
        self._keep = len(content)
        self._unfinished = ""

    def _restore(self) -> None:
        whole = self.path.with_name(f"{self.path.name}.restoring")
        with whole.open("wb") as file:
            file.write(self._content)
            file.flush()
            _sync(file.fileno())
        whole.replace(self.path)
        _sync_directory(self.path.parent)

    def _current_stamp(self) -> tuple[int, ...] | None:
        """What changes with any write, so that an append need not read the whole file."""
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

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


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Some file systems lack this call.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _sync_directory(directory: Path) -> None:
    """Make a new file's name durable. Windows and some file systems do not offer this."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
