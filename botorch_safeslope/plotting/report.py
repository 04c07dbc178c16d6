"""One self-contained HTML page that answers four questions about a search."""

from __future__ import annotations

import math
import os
from datetime import UTC, datetime
from pathlib import Path

from botorch_safeslope.errors import JournalError
from botorch_safeslope.plotting import learned, plane, tables, trials
from botorch_safeslope.plotting.page import page, picture
from botorch_safeslope.plotting.source import Source, read
from botorch_safeslope.study import summary
from botorch_safeslope.study.facts import Status
from botorch_safeslope.study.journal import is_journal
from botorch_safeslope.study.markup import Markup, counted, joined, number, paragraph, tag
from botorch_safeslope.study.safe_map import STORED_CELLS
from botorch_safeslope.study.standing import RecordView

_GUARANTEE = (
    "Certificates and intervals hold only as far as the model's assumptions do. A rig that "
    "behaves outside them can break a limit, so keep its own interlocks on."
)
# The next step in a few words, and the answer to "should the tuning go on?".
_ADVICE = {
    Status.SEARCHING: ("Go on", "Yes."),
    Status.CONVERGED: ("Done", "No. The tuning is done."),
    Status.STALLED: ("Change the set-up", "Not as it is set up. The search is stuck."),
    Status.MODEL_MISMATCH: ("Check the rig", "Only after a check. The rig surprised the model."),
}


def write_report(journal: Source, output: str | os.PathLike[str] | None = None) -> Path:
    """Write a page that says what to set, whether it was safe, whether to go on, and why.

    From a journal's path, it needs no simulator. The page has no scripts and loads nothing.

    Args:
        journal: A journal's path, or a `Study` or `SafeTuner`, which is first brought up to date.
        output: The page's path; by default the journal's, ending in `.html`.

    Returns:
        The page's path.

    Raises:
        ValueError: If `output` is a journal, whatever its name.
    """
    standing, source = read(journal, "journal")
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
        text = page(title, *_body(standing, title))
    except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
        if source is None:
            raise
        raise JournalError(f"{source} has notes that cannot be used ({error}).") from error
    path.write_text(text, encoding="utf-8", errors="replace")
    return path


def _body(standing: RecordView, title: str) -> list[Markup]:
    parts = [tag("header", tag("h1", title), paragraph(_aim(standing), _dates(standing)))]
    if standing.trials:
        parts += [
            _cards(standing),
            _section("1. Recommendation: what to set", _recommendation(standing)),
            _section("2. Was it safe?", _safety(standing)),
            _section("3. Should the tuning go on?", _going_on(standing)),
            _section("4. What was learned", _learned(standing)),
        ]
    else:
        parts.append(paragraph("No trials yet.", kind="status"))
    made = f"This page was made on {datetime.now(UTC):%Y-%m-%d}."
    return [
        *parts,
        _section("The set-up", tables.setup(standing)),
        _section("All trials", tables.log(standing)),
        tag("footer", paragraph(_GUARANTEE, made)),
    ]


def _section(heading: str, body: Markup, level: str = "h2") -> Markup:
    return tag("section", tag(level, heading), body) if body else Markup()


def _aim(standing: RecordView) -> str:
    problem = standing.problem
    return (
        f"Aim: the {'highest' if problem.maximize else 'lowest'} {problem.objective} within the "
        f"limits, by tuning {counted(len(problem.space.parameters), 'parameter')}."
    )


def _dates(standing: RecordView) -> str:
    # An imported trial has the time of its import.
    days = sorted({t.time[:10] for t in standing.trials if t.time and t.source != "imported"})
    if len(days) > 1:
        return f"The trials were recorded from {days[0]} to {days[-1]} (UTC)."
    return f"The trials were recorded on {days[0]} (UTC)." if days else ""


def _cards(standing: RecordView) -> Markup:
    def card(topic: str, answer: str, detail: str, kind: str) -> Markup:
        parts = (paragraph(topic), tag("strong", answer), paragraph(detail))
        return tag("div", *parts, kind=f"card {kind}")

    problem, outlook = standing.problem, standing.outlook
    name, old = problem.objective, " (not up to date)" * bool(standing.caveat)
    if change := summary.change(standing):
        before, after = (estimate.mean for estimate in summary.before_and_after(standing, name))
        detail = f"from {number(before)} to {summary.amount(standing, name, after)}"
        if outlook and outlook.status is Status.MODEL_MISMATCH:
            gain = card(f"Gain{old}", "In doubt", "the rig has contradicted the model", "unknown")
        else:
            gain = card(f"Expected gain{old}", f"{name} {change}", detail, "")
    else:
        gain = card("Gain", "Not known", "", "unknown")

    pairs = zip(standing.trials, standing.outcomes, strict=True)
    ours = [outcome for trial, outcome in pairs if trial.source != "imported"]
    unsafe, failed = ours.count("unsafe"), ours.count("failed")
    faults = [f"{unsafe} broke a limit"] * bool(unsafe) + [f"{failed} failed"] * bool(failed)
    kind = "bad" if faults else "good" if ours and not standing.unchecked else "unknown"
    faults += [f"{standing.unchecked} not fully read"] * bool(standing.unchecked)
    imported = len(standing.trials) - len(ours)
    detail = f"in {counted(len(ours), 'trial')}"
    detail += f", not counting {imported:,} imported" if imported else ""
    answer = ", ".join(faults) or ("No limit broken" if ours else "No trial run yet")
    safety = card("Safety", answer, detail, kind)

    calls = sum(standing.record.calls)
    spent = f"after {counted(len(ours), 'trial')}"
    spent += f" and {counted(calls, 'simulation')}" if calls else ""
    advice, kind = (_ADVICE[outlook.status][0], outlook.status) if outlook else ("Not known", "")
    step = card(f"Next step{old if outlook else ''}", advice, spent, kind or "unknown")
    return tag("div", gain, safety, step, kind="cards")


def _recommendation(standing: RecordView) -> Markup:
    context = ""
    if standing.best and (names := standing.problem.space.context):
        context = f"The best settings depend on {' and '.join(names)}. These are for one case."
        context += " Part 4 has the schedule for others." * bool(standing.insights.schedule)
    return joined([summary.recommendation(standing), paragraph(context)])


def _safety(standing: RecordView) -> Markup:
    caption = "Each reading, in the order of the trials."
    if set(standing.outcomes) & {"unsafe", "failed"}:
        caption += " A mark on the edge has no reading, or one off the scale."
    changed = ""
    now = [standing.problem.outcome(trial) for trial in standing.trials]
    if [it == "unsafe" for it in now] != [it == "unsafe" for it in standing.outcomes]:
        changed = (
            "Each trial is judged by the limits that held at its time. By today's limits, "
            f"{now.count('unsafe') or 'none'} of all {len(now):,} would be unsafe."
        )
    chart = picture(trials.outputs_chart(standing, stacked=False), caption)
    opening = paragraph(summary.safety(standing), changed)
    return joined([opening, tables.closest(standing), tables.alarms(standing), chart])


def _going_on(standing: RecordView) -> Markup:
    caption = "Each reading, and what was expected of the recommendation at the time."
    if names := standing.problem.space.context:
        caption += f" Both also move with {' and '.join(names)}."
    waiting = len(standing.record.waiting)
    return joined(
        [
            paragraph(standing.caveat, kind="notice"),
            paragraph(_ADVICE[standing.outlook.status][1] if standing.outlook else ""),
            summary.status(standing),
            paragraph(
                summary.effort(standing),
                f"Asked for and not yet recorded: {counted(waiting, 'trial')}." * bool(waiting),
            ),
            picture(trials.progress_chart(standing, (5.6, 2.7)), caption),
        ]
    )


def _learned(standing: RecordView) -> Markup:
    if standing.insights.effects:
        caption = (
            "What the model expects if one parameter moves and the others stay as recommended. "
            "The band is two standard deviations to each side, and is no certificate. The line "
            "is left out where the model knows too little."
        )
    else:
        caption = (
            "The readings against each parameter. The other parameters changed too, so a trend "
            "here need not be this parameter's doing."
        )
    effects = picture(learned.effects_chart(standing), caption)
    caption = "The simulator with its stated values. On the line, it agrees with the rig."
    simulator = [tables.findings(standing), picture(trials.simulator_chart(standing), caption)]
    predictions = Markup()
    if any(trial.expected and not trial.blew_up for trial in standing.trials):
        caption = "Each reading against the prediction before it. A bar should cross the line."
        predictions = picture(trials.predictions_chart(standing), caption)
    caption = "The settings to use in each case. Those between two marks are not certified."
    schedule = [tables.schedule(standing), picture(learned.schedule_chart(standing), caption)]
    parts = {
        "What each parameter does": effects,
        "The certified settings": _safe_set(standing),
        "The simulator against the rig": joined(simulator),
        "How well the trials were predicted": predictions,
        "The schedule": joined(schedule),
    }
    return joined(_section(heading, body, "h3") for heading, body in parts.items())


def _safe_set(standing: RecordView) -> Markup:
    axes = plane.grid_axes(standing)
    names = list(axes)[:2]
    if not names or (occupied := plane.stored_safe_map(standing, names)) is None:
        return Markup()
    caption = "The settings that the model shows to be safe, and the trials."
    if len(axes) > 2 or any(len(axes[name]) > STORED_CELLS for name in names):
        caption += " A shaded cell may be certified only in part."
    if standing.outlook and (safe := standing.outlook.details.get("safe")) is not None:
        size = math.prod(len(axis) for axis in axes.values())
        caption += f" Certified points: {safe:,} of {size:,}."
    return picture(plane.plane_chart(standing, names, occupied, (4.6, 3.4)), caption)
