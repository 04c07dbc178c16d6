"""Where and how the experiments save their results."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from botorch_safeslope.files import replacing


def save_figure(figure: Figure, path: Path, dpi: int) -> None:
    """Write a picture."""
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi)


def writable_directory(output_dir: str | os.PathLike[str]) -> Path:
    """Find out before the runs, not after them, that the results cannot be saved."""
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
