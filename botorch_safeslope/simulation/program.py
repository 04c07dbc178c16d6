"""Any program as a simulator or a rig: one JSON object in, one JSON object out."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from botorch_safeslope.checks import as_positive
from botorch_safeslope.signals import deferred_interrupts
from botorch_safeslope.simulation.named_function import digest_of_files

MAX_OUTPUT_BYTES = 50_000_000
# A program gets this long to end after an interrupt, and again after a request to terminate.
_GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.25


class Program:
    """Runs a command once for each call, without a shell.

    The values arrive as one line of JSON on its standard input. Its answer is the last JSON
    object on its standard output that starts a line, so it may print a banner or a log as well.

    Args:
        command: The program and its arguments.
        folder: Where it runs.
        timeout: Seconds after which it is ended, with every process that it started.
        grace: Seconds that it has to clean up after an interrupt, if more than the default.

    Attributes:
        fingerprint: Changes with the command, and with the files that the command names.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        folder: str | os.PathLike[str],
        timeout: float | None,
        grace: float = 0.0,
    ) -> None:
        is_list = isinstance(command, list | tuple) and all(isinstance(w, str) for w in command)
        if not is_list or not command or not command[0]:
            raise TypeError(
                'command must list the program and each argument, such as ["octave", "model.m"], '
                f"since no shell splits it; got {command!r:.80}."
            )
        self.command = list(command)
        self.folder = Path(folder).resolve()
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.grace = grace
        named = digest_of_files(self._named_files())
        self.fingerprint = hashlib.sha256(json.dumps([self.command, named]).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"{' '.join(self.command):.80}"

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        return self._answer(self.run(**values))

    def run(self, /, **values: Any) -> str:
        """Run it, and return what it printed."""
        # Files and not pipes, which a child that lives on could hold open.
        with (
            tempfile.TemporaryFile() as given,
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as log,
        ):
            given.write(json.dumps(values, default=lambda value: value.tolist()).encode() + b"\n")
            given.seek(0)
            process = None
            try:
                with deferred_interrupts():
                    process = self._start(given, output, log)
                self._wait(process, output, log)
                if process.returncode:
                    said = _last_words(_text(log) or _text(output))
                    raise ChildProcessError(
                        f"`{self}` ended with status {process.returncode} and printed {said}."
                    )
            except BaseException:
                if process is not None:
                    with deferred_interrupts():
                        _end(process, max(self.grace, _GRACE_SECONDS))
                raise
            return _text(output)

    def _named_files(self) -> list[Path]:
        # A name may be part of an argument, as in --file=model.m or run('model.m').
        words = {*self.command, *re.findall(r"[\w./\\-]+", " ".join(self.command))}
        paths = {(self.folder / word) for word in words if not os.path.isabs(word)}
        paths |= {Path(word) for word in words if Path(word).is_relative_to(self.folder)}
        return [path for path in paths if os.path.isfile(path)]

    def _start(
        self, given: IO[bytes], output: IO[bytes], log: IO[bytes]
    ) -> subprocess.Popen[bytes]:
        name, *arguments = self.command
        beside = self.folder / name
        program = shutil.which(str(beside))
        if program is None and not os.path.dirname(name):
            program = shutil.which(name)
        if program is None:
            cure = "Install it, or give its full path."
            if os.path.isfile(beside):
                cure = "Make the file executable, or put its interpreter first in the command."
            raise FileNotFoundError(f"There is no program {name!r} to run. {cure}")
        return subprocess.Popen(
            [os.path.abspath(program), *arguments],
            stdin=given,
            stdout=output,
            stderr=log,
            cwd=self.folder,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def _wait(self, process: subprocess.Popen[bytes], *outputs: IO[bytes]) -> None:
        deadline = time.monotonic() + (self.timeout or math.inf)
        while process.returncode is None:
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError(
                    f"`{self}` gave no answer within its timeout of {self.timeout:g} s, and was "
                    "ended. Raise the timeout if it needs longer."
                )
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(left, _POLL_SECONDS))
            if sum(os.fstat(file.fileno()).st_size for file in outputs) > MAX_OUTPUT_BYTES:
                raise ChildProcessError(
                    f"`{self}` printed more than {MAX_OUTPUT_BYTES // 10**6} MB. Make it quieter."
                )

    def _answer(self, text: str) -> dict[str, Any]:
        answer = None
        position = 0
        decoder = json.JSONDecoder()
        opening = re.compile(r"^[ \t]*(?=\{)", re.MULTILINE)
        for _ in range(10_000):
            if (found := opening.search(text, position)) is None:
                break
            try:
                answer, position = decoder.raw_decode(text, found.end())
            except (ValueError, RecursionError):
                # A broken answer must not let an earlier line of the log stand in for it.
                answer = None
                position = found.end() + 1
        else:
            answer = None
        if answer is None:
            raise ChildProcessError(
                f"`{self}` must print a JSON object of its outputs, such as "
                f'{{"cost": 1.5}}, but printed {_last_words(text)}.'
            )
        return answer


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode("utf-8-sig", errors="replace").strip()


def _last_words(text: str) -> str:
    return repr(" ".join(text[-300:].split())) if text else "nothing"


def _end(process: subprocess.Popen[bytes], grace: float) -> None:
    """Interrupt a process and its children, and make them end if they do not."""
    if sys.platform == "win32":
        with suppress(OSError, subprocess.TimeoutExpired):
            process.send_signal(signal.CTRL_BREAK_EVENT)
            process.wait(grace)
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
    else:
        # Only an interrupt runs a Python program's `finally`. A shell's background job ignores it.
        steps = (signal.SIGINT, grace), (signal.SIGTERM, _GRACE_SECONDS), (signal.SIGKILL, 0.0)
        with suppress(OSError):  # That is raised once the whole group is gone.
            for number, seconds in steps:
                os.killpg(process.pid, number)
                deadline = time.monotonic() + seconds
                while time.monotonic() < deadline:
                    time.sleep(0.02)
                    process.poll()
                    os.killpg(process.pid, 0)
    process.kill()
    process.wait()
