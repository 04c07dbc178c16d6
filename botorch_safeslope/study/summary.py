"""A study in sentences and tables, for a notebook and for the report."""

from __future__ import annotations

import math
from collections.abc import Mapping

from botorch_safeslope.safety.bound import Bound
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Estimate, Status
from botorch_safeslope.study.markup import (
    Markup,
    counted,
    joined,
    number,
    paragraph,
    setting,
    table,
    tag,
)
from botorch_safeslope.study.record import Record
from botorch_safeslope.study.standing import RecordView

_MOST_NAMED = 5
# Stored reasons may be worded for someone at a Python prompt. Longer phrases come first.
_PLAIN_WORDS = {
    "Take recommend()": "Use the recommended settings",
    "recommend()": "the recommendation",
    "undo() back to it": "undo the trials back to it",
    "undo()": "undo",
    "a wider prior or more noise_sd": "a more uncertain model or a higher noise level",
    "noise_sd": "noise level",
    "the prior expected": "the model expected",
    "Certificates rest on that prior": "Safety rests on that model",
    "a tighter prior": "a more certain model",
    "Go on asking": "Go on with the next trial",
    "go on asking": "go on with the trials",
    "The seeds are": "The starts are",
    "the seed (": "the start (",
    "a seed ": "a start ",
    "other seeds": "other safe settings",
}


def notebook_summary(record: Record) -> str:
    """Return HTML with the gain, the safety, the recommendation and the status."""
    standing = RecordView.of(record)
    parts = [recommendation(standing), paragraph(safety(standing), effort(standing))]
    # These classes keep a notebook from reading two dollar signs as a formula.
    return tag("div", *parts, status(standing), kind="tex2jax_ignore mathjax_ignore")


def recommendation(standing: RecordView) -> Markup:
    """Return what to set, what that gains, and how sure that is."""
    best, caveat = standing.best, paragraph(standing.caveat, kind="notice")
    if best is None:
        why = "There is no recommendation." if standing.trials else "No trials yet."
        return joined([caveat, paragraph(why)])
    space, start = standing.problem.space, standing.start or {}
    settings = [
        [
            standing.label(name) + ", given" * (name in space.context),
            setting(start.get(name)),
            tag("strong", setting(best.parameters[name])),
        ]
        for name in space.inputs
    ]
    alarmed = standing.outlook and standing.outlook.status is Status.MODEL_MISMATCH
    alarm = "The rig has contradicted the model. Do not rely on these figures while that stands."
    return joined(
        [
            caveat,
            paragraph(alarm if alarmed else "", kind="notice alarm"),
            paragraph(_gain(standing, best), _evidence(standing, best)),
            table(["Parameter", "Start", "Recommended"], settings),
            _outputs(standing, best),
        ]
    )


def before_and_after(standing: RecordView, name: str) -> tuple[Estimate, Estimate]:
    """Return an output at the start and as recommended. Mean readings stand in for estimates."""
    start = standing.outlook.start if standing.outlook else None
    best, estimates = standing.best, []
    for known, x in ((start, standing.start), (best, best.parameters if best else None)):
        estimate = known.outputs.get(name, UNKNOWN) if known else UNKNOWN
        if math.isnan(estimate.mean) and x is not None:
            estimate = UNKNOWN._replace(mean=standing.measured(x).get(name, math.nan))
        estimates.append(estimate)
    return estimates[0], estimates[1]


def change(standing: RecordView) -> str:
    """Return how the objective changes, such as "45 % lower"; empty if that is not known."""
    problem = standing.problem
    before, after = (estimate.mean for estimate in before_and_after(standing, problem.objective))
    if not math.isfinite(before - after):
        return ""
    if before == after or (standing.best and standing.best.parameters == standing.start):
        return "unchanged"
    size, direction = abs(after - before), "lower" if after < before else "higher"
    # A share means nothing across zero, and a tuner's cost is often a logarithm.
    if min(before, after) > 0 and "tuner" not in standing.record.settings:
        return f"{number(100 * size / before, 2)} % {direction}"
    return f"{amount(standing, problem.objective, size, 3)} {direction}"


def safety(standing: RecordView) -> str:
    """Return how the trials went, for each source apart."""
    sentences = []
    for source, subject in (
        ("asked", "The search asked for {}"),
        ("told", "{} had settings chosen by hand"),
        ("imported", "{} came from earlier records"),
    ):
        pairs = zip(standing.trials, standing.outcomes, strict=True)
        if outcomes := [outcome for trial, outcome in pairs if trial.source == source]:
            unsafe, failed = outcomes.count("unsafe"), outcomes.count("failed")
            sentences.append(
                f"{subject.format(counted(len(outcomes), 'trial'))}: {unsafe or 'none'} broke a "
                f"limit{f', and {failed} failed' if failed else ''}."
            )
    if unchecked := standing.unchecked:
        sentences.append(
            f"In {counted(unchecked, 'trial')}, an output with a limit was not read, so a breach "
            "there would have gone unseen."
        )
    return " ".join(sentences)


def effort(standing: RecordView) -> str:
    """Return the simulations that were spent."""
    calls = sum(standing.record.calls)
    return f"The search used {counted(calls, 'simulation')}." if calls else ""


def status(standing: RecordView) -> Markup:
    """Return the status and its reason."""
    if (outlook := standing.outlook) is None:
        return Markup()
    name = tag("strong", f"Status: {outlook.status.replace('_', ' ')}.")
    return tag("p", name, f" {plain(standing, outlook.reason)}", kind=f"status {outlook.status}")


def plain(standing: RecordView, reason: str) -> str:
    """Return a stored reason in words that need no Python, and without long lists of settings."""
    if len(standing.problem.space.inputs) > _MOST_NAMED:
        for trial in standing.trials:
            if trial.verdict and trial.verdict.alarm:
                reason = reason.replace(f" at {describe_point(trial.x)} read", " read")
        if standing.best is not None:
            best = describe_point(standing.best.parameters)
            reason = reason.replace(f", {best}", "").replace(best, "the recommendation")
    for phrase, words in _PLAIN_WORDS.items():
        reason = reason.replace(phrase, words)
    return reason


def amount(standing: RecordView, name: str, value: float, digits: int = 4) -> str:
    """Return a value with its unit."""
    return f"{number(value, digits)} {standing.problem.units.get(name, '')}".strip()


def limit(bound: Bound) -> str:
    """Return a bound in words; empty if it is free."""
    lower, upper = number(bound.lower, 6), number(bound.upper, 6)
    if lower and upper:
        return f"{lower} to {upper}"
    return f"at most {upper}" if upper else f"at least {lower}" if lower else ""


def _gain(standing: RecordView, best: Assessment) -> str:
    problem, name = standing.problem, standing.problem.objective
    before, after = before_and_after(standing, name)
    if best.parameters == standing.start:
        return "For now, keep the settings of the start."
    if not (difference := change(standing)):
        return "The start has no reading to compare with."
    sentence = (
        f"With these settings, {name} is expected to be {amount(standing, name, after.mean)}, "
        f"against {amount(standing, name, before.mean)} at the start: {difference}."
    )
    # The worst end of one interval against the best end of the other.
    ends = [value for value in before if math.isfinite(value)]
    least = after.lower - max(ends) if problem.maximize else min(ends) - after.upper
    if least > 0:
        kept = amount(standing, name, least, 3)
        return f"{sentence} At the worse end of the model's intervals, the gain is still {kept}."
    return f"{sentence} It is not yet certain that this is a gain."


def _evidence(standing: RecordView, best: Assessment) -> str:
    runs = len(standing.trials_at(best.parameters))
    tried = f"were run in {counted(runs, 'trial')}" if runs else "have not been run on the rig yet"
    if best.certified:
        return f"The settings are certified (the model shows them to keep every limit) and {tried}."
    why = "were given or measured as safe, but " if best.trusted else ""
    return f"The settings {why}are not certified by the model. They {tried}."


def _outputs(standing: RecordView, best: Assessment) -> Markup:
    rows, measured = [], standing.measured(best.parameters)
    for name, bound in standing.problem.bounds.items():
        before, after = before_and_after(standing, name)
        expected = best.outputs.get(name, UNKNOWN)
        width = expected.upper - expected.lower
        start, mean, *ends, reading = (
            _rounded(value, width)
            for value in (before.mean, *expected, measured.get(name, math.nan))
        )
        rows.append(
            [
                standing.label(name),
                start,
                tag("strong", mean) if mean else "",
                " to ".join(ends) if all(ends) else "",
                reading,
                limit(bound),
                _margin(bound, after, best.margins, name),
            ]
        )
    header = ["Output", "Start", "Expected", "Interval", "Measured", "Limit", "Margin"]
    key = (
        "The interval is the model's range for the true value at the recommended settings, and "
        "the margin is what its worse end leaves to the limit."
    )
    more = "Measured is the mean reading at those settings." if measured else ""
    return joined([table(header, rows), paragraph(key, more, kind="key")])


def _rounded(value: float, width: float) -> str:
    """Digits far below the width of the interval would be noise."""
    if not abs(value) < width * 10 < 1000:
        return number(value)
    return number(round(value, 2 - math.floor(math.log10(width))))


def _margin(bound: Bound, after: Estimate, margins: Mapping[str, float], name: str) -> str:
    if not bound.sides:
        return ""
    if text := number(margins.get(name, bound.margin(after.lower, after.upper)), 3):
        return text
    is_reading = math.isfinite(after.mean) and after[1:] == UNKNOWN[1:]
    return f"{number(bound.margin(after.mean), 3)} as measured" if is_reading else "not known"
