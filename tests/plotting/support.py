"""Journals written event by event, so that each test knows what a report must say."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np

from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment, Estimate, Outlook, Status, Trial, Verdict
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.named import Space
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.insights import Effect, Finding, Insights

START, BEST = {"kp": 2.0, "ti": 150.0}, {"kp": 6.25, "ti": 90.0}
RANGES = {"kp": Range(1, 15), "ti": Range(40, 240, log=True)}


def settings(parameters=RANGES, context=None, start=START, limit=1.0, maximize=False, units=None):
    bounds = {"iae": Bound(), "overshoot": Bound(upper=limit)}
    units = {"iae": "K s", "overshoot": "K", "ti": "s"} if units is None else units
    return Problem(Space(parameters, context), maximize, bounds, [start], {}, units).describe()


def assessed(x, iae, overshoot, certified=True, trusted=False):
    """Intervals reach 50 and 0.125 to each side. The simulator has 100 less, and half."""
    outputs = {
        "iae": Estimate(iae, iae - 50, iae + 50),
        "overshoot": Estimate(overshoot, overshoot - 0.125, overshoot + 0.125),
    }
    margins, simulated = (
        {"overshoot": 0.875 - overshoot},
        {"iae": iae - 100, "overshoot": overshoot / 2},
    )
    return Assessment(x, outputs, margins, certified, trusted, simulated=simulated)


class Writer:
    def __init__(self, path, **options):
        self.path, self.journal = path, Journal(path)
        self.journal.start(settings(**options), "test")

    def event(self, event, **content):
        self.journal.append({"event": event, **content})

    def trial(self, x, iae=None, overshoot=None, source="asked", note="", day=1, **verdict):
        values = None if iae is None else {"iae": iae, "overshoot": overshoot}
        if source == "asked":
            ask = codec.write_assessment(assessed(x, (iae or 1000) + 10, overshoot or 0.0))
            self.event("ask", batch=False, points=[ask], calls=150)
        time = f"2031-03-{day:02}T09:30:00+00:00"
        trial = Trial(x, values, note, source, time, verdict=Verdict(**verdict))
        self.event("trial" if values else "failure", **codec.write_trial(trial))

    def outlook(self, best, start=None, status="searching", reason="Go on.", **insights):
        details = {"insights": Insights(**insights).describe()}
        outlook = Outlook(Status(status), reason, best, start, None, details)
        self.event("outlook", **codec.write_outlook(outlook))


def effect(values):
    mean = np.linspace(1000, 800, len(values))
    rows = np.column_stack([mean, mean - 40, mean + 40])
    return Effect(values, {"iae": rows, "overshoot": (1100 - rows[:, [0, 2, 1]]) / 400})


def oven(path):
    """Two imported trials, three asked and one by hand; 1,600 falls to 900."""
    writer = Writer(path)
    writer.trial({"kp": 1.0, "ti": 200.0}, 2100.0, 0.0, "imported", day=20)
    writer.trial({"kp": 14.0, "ti": 45.0}, 1200.0, 2.5, "imported", day=20, unsafe=True)
    writer.trial(START, 1610.0, 0.0, note="door open")
    writer.outlook(assessed(START, 1610.0, 0.0))
    writer.trial({"kp": 9.0, "ti": 60.0}, day=2)
    writer.trial({"kp": 4.0, "ti": 120.0}, 1150.0, 0.25, "told", day=2)
    writer.trial(BEST, 905.0, 0.625, day=3)
    writer.outlook(
        assessed(BEST, 900.0, 0.5),
        assessed(START, 1600.0, 0.0),
        "converged",
        "Use (kp=6.25, ti=90).",
        parameters={"lag": Finding(171.0, 6.0, 145.0, 20.0)},
        errors={"iae": 0.12},
        noise={"iae": 8.5},
        effects={"kp": effect([4.0, 6.25, 8.0]), "ti": effect([60.0, 90.0, 130.0])},
    )
    return writer


def loaded(path):
    """A schedule over three loads, of which the last is not certified."""
    writer = Writer(path, context={"load": Range(0, 12)})
    rows = [
        assessed({"kp": 5.0, "ti": 95.0, "load": 0.0}, 880.0, 0.25),
        assessed({**START, "load": 6.0}, 1700.0, 0.0, certified=False, trusted=True),
        assessed({"kp": 8.0, "ti": 70.0, "load": 12.0}, 990.0, 0.9, certified=False),
    ]
    writer.trial({**START, "load": 6.0}, 1700.0, 0.0)
    writer.trial({**START, "load": 0.0}, 1500.0, 0.0)
    writer.outlook(rows[0], schedule=rows)
    return writer


def dots(figure, label, panel=0):
    (line,) = (line for line in figure.axes[panel].lines if line.get_label() == label)
    return line.get_xydata()


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.parts, self.links, self.rows, self._in_cell = [], [], [], [], False
        self.feed(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)
        self.text = " ".join(self.parts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.tags and self.tags[-1] != "style":
            self.parts.append(data)
        if self._in_cell:
            self.rows[-1][-1] += data.replace("\N{EN DASH}", "")
