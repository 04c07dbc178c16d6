"""One self-contained HTML page from a journal."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from botorch_safeslope.errors import JournalError
from botorch_safeslope.plotting.figures import draw_predictions, draw_progress, draw_safe_set
from botorch_safeslope.tuning.journal import Journal
from botorch_safeslope.tuning.problem import COST
from botorch_safeslope.tuning.safe_map import STORED_CELLS, decode_safe_map
from botorch_safeslope.tuning.trial import Log

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; font-size: 1.2rem }
.status { border-left: 5px solid #0072b2; background: #f4f6f8; padding: .6rem 1rem }
.converged { border-color: #1b8a5a } .stalled { border-color: #e69f00 }
.model_mismatch { border-color: #c0262d }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; align-items: end }
figure { margin: 0; flex: 1 1 26rem } img { max-width: 100%; max-height: 30rem }
figcaption, footer { color: #555; font-size: .9rem } footer { margin: 2rem 0 }
.table { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd;
  font-variant-numeric: tabular-nums }
tr.unsafe, tr.failed { background: #fbe9e9 }
</style>"""


def write_report(
    journal: str | os.PathLike[str], output: str | os.PathLike[str] | None = None
) -> Path:
    """Write a page with the status, the recommendation, the figures and all trials.

    It needs neither the simulators nor a network, and contains no scripts.

    Args:
        journal: A tuner's journal.
        output: The page's path; by default the journal's, ending in `.html`.

    Returns:
        The page's path.
    """
    source = Journal(journal)
    log = source.log()
    path = Path(journal).with_suffix(".html") if output is None else Path(output)
    path = path.expanduser()
    if path.exists() and (path.samefile(source.path) or path.suffix == ".jsonl"):
        raise ValueError(f"output {path} would overwrite a journal. Choose another path.")
    title = escape(f"Tuning report: {source.path.name}")
    try:
        body = _summary(log) + _figures(log) + _trials(log) + _search_space(log)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise JournalError(f"{source.path} has notes that cannot be used ({error}).") from error
    page = (
        f"{_HEAD}<title>{title}</title></head><body>\n<h1>{title}</h1>\n{body}"
        "<footer>Certificates and intervals hold only as far as the prior does.</footer>\n"
        "</body></html>\n"
    )
    path.write_text(page, encoding="utf-8", errors="replace")
    return path


def _summary(log: Log) -> str:
    if not log.trials:
        return '<p class="status">No trials yet.</p>\n'
    notes, counts = log.trials[-1].notes, Counter(map(log.outcome, log.trials))
    status = escape(notes.get("status", "unknown"))
    reason = escape(notes.get("reason", "The step after the last trial did not finish."))
    certified = (
        f" Certified points: {notes['safe']:,} of {log.grid.size:,}." if "safe" in notes else ""
    )
    text = (
        f'<p class="status {status}"><strong>Status: {status}.</strong> {reason}</p>\n'
        f"<p>Trials: {len(log.trials)}, of which {counts['unsafe']} unsafe and "
        f"{counts['failed']} failed.{certified}</p>\n<h2>Recommendation</h2>\n"
    )
    if "best" not in notes:
        return text + "<p>None.</p>\n"
    header = [*log.grid.names, f"predicted {COST}", "lower", "upper"]
    return text + _table(header, [[*notes["best"]["x"], *notes["best"][COST]]])


def _figures(log: Log) -> str:
    if not log.trials:
        return ""
    figures = []
    if stored := log.trials[-1].notes.get("safe_map"):
        occupied = decode_safe_map(log.grid, stored)
        coarse = max(log.grid.shape[:2]) > STORED_CELLS
        caption = (
            "The safe set and the trials." + coarse * " A shaded cell may be certified in part."
        )
        figures.append((draw_safe_set(log, range(occupied.ndim), occupied), caption))
    figures.append((draw_progress(log), "Each reading, and the recommendation after it."))
    figures.append((draw_predictions(log), "Each reading against the prediction made before it."))
    return f'<h2>Figures</h2>\n<div class="figures">{"".join(_image(*f) for f in figures)}</div>\n'


def _image(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show every name.
        figure.savefig(image, format="png", dpi=120)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _trials(log: Log) -> str:
    if not (records := log.records()):
        return ""
    rows = [record.values() for record in records]
    return "<h2>Trials</h2>\n" + _table(records[0], rows, [row["outcome"] for row in records])


def _search_space(log: Log) -> str:
    grid, goal = log.grid, "maximised" if log.maximize else "minimised"
    axes = [
        [name, a[0], a[-1], len(a)] for name, a in zip(grid.names, grid.lattice.axes, strict=True)
    ]
    bounds = [[name, *pair] for name, pair in log.bounds.items()]
    return (
        f"<h2>Parameters</h2>\n{_table(['parameter', 'from', 'to', 'points'], axes)}"
        f"<h2>Bounds</h2>\n<p>The cost is {goal}.</p>\n"
        + _table(["quantity", "at least", "at most"], bounds)
    )


def _table(header: Iterable[str], rows: Sequence[Iterable[Any]], kinds: Sequence[str] = ()) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(name)}</th>" for name in header) + "</tr>"]
    for row, kind in zip(rows, kinds or [""] * len(rows), strict=True):
        lines.append(
            f'<tr class="{kind}">' + "".join(f"<td>{_cell(v)}</td>" for v in row) + "</tr>"
        )
    return '<div class="table"><table>\n' + "\n".join(lines) + "\n</table></div>\n"


def _cell(value: Any) -> str:
    if value is None:
        return "&ndash;"
    return f"{value:.6g}" if isinstance(value, float) else escape(str(value))
