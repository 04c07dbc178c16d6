"""Where and how the experiments save their results."""

from __future__ import annotations

import csv
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def write_csv(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    """Write records that all have the same keys."""
    rows = list(records)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def writable_directory(output_dir: str | os.PathLike[str]) -> Path:
    """Find out before the runs, not after them, that the results cannot be saved."""
    if not isinstance(output_dir, str | os.PathLike):
        raise TypeError(f"output_dir must be a path, got {output_dir!r:.80}.")
    directory = Path(output_dir)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ValueError(
            f"output_dir {str(directory)!r} cannot be written ({error.strerror}). "
            "Choose another directory."
        ) from error
    return directory
