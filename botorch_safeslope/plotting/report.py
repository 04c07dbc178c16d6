"""One self-contained HTML page that answers four questions about a search."""

from __future__ import annotations

import base64
import io
import os
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from jinja2 import UndefinedError
from matplotlib.figure import Figure

from botorch_safeslope.errors import JournalError
from botorch_safeslope.files import replacing
from botorch_safeslope.journal.journal import is_journal
from botorch_safeslope.journal.markup import render
from botorch_safeslope.plotting import learned, loop, tables, trials
from botorch_safeslope.plotting.canvas import Chart
from botorch_safeslope.plotting.figures import Source, read
from botorch_safeslope.study import summary
from botorch_safeslope.study.summary import RecordView

_DPI = 160


def write_report(journal: Source, output: str | os.PathLike[str] | None = None) -> Path:
    """Write a page that says what to set, whether it was safe, whether to go on, and why.

    From a journal's path, it needs no simulator. The page has no scripts and loads nothing.

    Args:
        journal: A journal's path, or a `Study`, which is first brought up to date.
        output: The page's path; by default the journal's, ending in `.html`.

    Returns:
        The page's path.

    Raises:
        ValueError: If `output` is a journal, whatever its name.
    """
    view, source = read(journal, "journal")
    if output is None:
        if source is None:
            raise ValueError("This search has no journal to name the page after. Give output.")
        named = journal if isinstance(journal, str | os.PathLike) else source
        output = Path(named).with_suffix(".html")
    path = Path(output).expanduser()
    if is_journal(path) or (path.exists() and path.suffix == ".jsonl"):
        raise ValueError(f"output {path} would overwrite a journal. Choose another path.")
    title = f"Tuning report: {source.name}" if source else "Tuning report"
    try:
        text = _page(view, title)
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, UndefinedError) as error:
        if source is None:
            raise
        raise JournalError(f"{source} has notes that cannot be used ({error}).") from error
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return path


def _page(view: RecordView, title: str) -> str:
    # An imported trial has the time of its import.
    days = {trial.time[:10] for trial in view.trials if trial.time and trial.source != "imported"}
    alarms = [trial.verdict.alarm for trial in view.trials if trial.verdict]
    charts = _charts(view) if view.trials else {}
    comparison = loop.comparison_of(view)
    if comparison is not None:
        charts |= comparison.charts()
    return render(
        "report.html",
        **summary.summarize(view),
        title=title,
        today=datetime.now(UTC).date(),
        days=sorted(days),
        alarms=[summary.shortened(view, alarm) for alarm in alarms if alarm],
        unsafe_then=[outcome == "unsafe" for outcome in view.outcomes],
        unsafe_today=[view.problem.outcome(trial) == "unsafe" for trial in view.trials],
        tables=tables,
        comparison=comparison,
        pictures={name: _picture(chart) for name, chart in charts.items()},
    )


def _charts(view: RecordView) -> dict[str, Chart | None]:
    predicted = any(trial.expected and not trial.blew_up for trial in view.trials)
    return {
        "outputs": trials.outputs_chart(view, stacked=False),
        "progress": trials.progress_chart(view, (5.6, 2.7)),
        "effects": learned.effects_chart(view),
        "responses": learned.responses_chart(view),
        "signals": learned.signals_chart(view),
        "simulator": trials.simulator_chart(view),
        "predictions": trials.predictions_chart(view) if predicted else None,
        "schedule": learned.schedule_chart(view),
    }


def _picture(chart: Chart | None) -> dict[str, Any] | None:
    if chart is None or not chart.tiles:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show every name.
        tiles, legend = chart.pieces()
        return {
            "tiles": [_image(tile, _describe(tile), cropped=False) for tile in tiles],
            "legend": _image(legend, "Legend", cropped=True) if legend else None,
            "remark": chart.remark,
        }


def _describe(tile: Figure) -> str:
    vertical = ", ".join(panel.get_ylabel() for panel in tile.axes)
    return f"{vertical} against {tile.axes[-1].get_xlabel()}"


def _image(figure: Figure, description: str, *, cropped: bool) -> dict[str, Any]:
    """Return the attributes of an `img` element that embeds the figure."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, bbox_inches="tight" if cropped else None)
    png = image.getvalue()
    width = int.from_bytes(png[16:20]) * 92 // _DPI  # The PNG header holds it, in pixels.
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return {"src": source, "width": width, "alt": description}
