"""The ways in which a logger mangles a step test."""

from __future__ import annotations

import csv
from collections.abc import Callable, Collection
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.rigs.step_tests import DECIMALS, Array, Samples, StepTest, log_uniform, overshoots

# Each has the formats of its columns. Fractions of a second follow the last.
_DATES = (
    {"time": "%Y-%m-%d %H:%M:%S"},
    {"time": "%Y-%m-%dT%H:%M:%S"},
    {"time": "%d.%m.%Y %H:%M:%S"},
    {"time": "%m/%d/%Y %H:%M:%S"},
    {"time": "%d/%m/%Y %H:%M:%S"},
    {"time": "%d %b %Y %H:%M:%S"},
    {"time": "%H:%M:%S"},
    {"date": "%d.%m.%Y", "time": "%H:%M:%S"},
)


class Recording:
    """A test as a logger keeps it. Each mangling is a method, and they are applied in order.

    Attributes:
        samples: The unmangled signals.
        cells: What the logger has for each sample. NaN is written as "Bad".
        kept: Which samples have a row.
        stray: By signal, the samples that are lost one or two at a time, or hold a false value.
        length: The samples before the logger stopped.
        rest: The output before the log, if the user gives it.
        sample_time: The controller's period, if the user gives it.
        blurs_travel: Whether its rounding may leave the travel open.
        period: The seconds to within which the log places an event.
        blur: How far the logger alone may put the measurement or the set point off.
        hidden: What the log cannot show, in words.
        details: What was drawn, in words.
    """

    def __init__(self, test: StepTest, manglings: Collection[str], rng: Generator) -> None:
        self.test = test
        self.rng = rng
        self.samples = test.run()
        self.cells = {name: column.copy() for name, column in self.samples._asdict().items()}
        self.length = len(test.setpoint)
        self.time: Array = (test.dt * np.arange(self.length, dtype=float)).round(DECIMALS)
        self.kept = np.ones(self.length, dtype=bool)
        self.stray = {name: np.zeros(self.length, dtype=bool) for name in self.cells}
        self.rest: float | None = None
        self.sample_time: float | None = None
        self.blurs_travel = False
        self.period = test.dt
        self.blur = 0.0
        self.hidden: list[str] = []
        self.details: list[str] = []
        self.separator: str | None = None
        self.decimal = "."
        self.dates: dict[str, str] = {}
        self.began: datetime | None = None
        for name, mangle in MANGLINGS.items():
            if name in manglings:
                mangle(self)

    def sensor_range(self) -> None:
        """End the sensor's range between the outermost set point and the peak beyond it."""
        test = self.test
        sign = np.sign(test.moves[0].after - test.level)
        outermost = (sign * test.setpoint).max()
        excess = (sign * self.samples.measurement).max() - outermost
        margin = max(excess * self.rng.uniform(0.2, 0.8), 6 * test.sd)
        end = round(float(sign * (outermost + margin)), DECIMALS)
        form = self.rng.choice(["flat", "flat for the controller too", "Bad"])
        if form == "flat for the controller too":
            self.samples = test.run((-np.inf, end) if sign > 0 else (end, np.inf))
            self.cells = {name: column.copy() for name, column in self.samples._asdict().items()}
        beyond = sign * (self.samples.measurement - end) > 0
        self.cells["measurement"][beyond] = np.nan if form == "Bad" else end
        self.details.append(f"{beyond.sum()} samples beyond {end:g} are {form}")
        if beyond.any():
            self.hidden.append("the samples beyond the sensor's range")

    def jitter(self) -> None:
        """Read the set point back with an error, in every row or in a few."""
        size = self.test.step * log_uniform(self.rng, 0.0002, 0.002)
        errors = self.rng.uniform(-size, size, self.length)
        if self.rng.random() < 0.4:
            errors[self.rng.permutation(self.length)[3:]] = 0
        self.cells["setpoint"] += errors.round(DECIMALS)
        self.blur += size
        self.details.append(f"{np.count_nonzero(errors)} set points are off by up to {size:.2g}")

    def rounding(self) -> None:
        """Round the output to 0 to 2 decimals, and the measurement to 0.03 to 1 % of the step."""
        decimals = int(self.rng.integers(3))
        finer = int(np.ceil(-np.log10(self.test.step * log_uniform(self.rng, 0.003, 0.01))))
        self.cells["output"] = self.cells["output"].round(decimals)
        self.cells["measurement"] = self.cells["measurement"].round(finer)
        self.blur += 0.5 * 10.0**-finer
        if self.rng.random() < 0.5:
            self.sample_time = self.test.dt
        is_below_noise = 10.0**-decimals < abs(self.test.kp) * self.test.sd
        self.blurs_travel = self.sample_time is None or not is_below_noise
        self.details.append(f"{finer} and {decimals} decimals, sample_time={self.sample_time}")

    def ends_early(self) -> None:
        """Stop during the last move, mostly before its peak."""
        move = self.test.moves[-1]
        peak = int(overshoots(self.samples.measurement, move).argmax())
        span = min(1.3 * peak, 0.6 * (move.stop - move.begin), 5 * sum(self.test.lags))
        self.length = move.begin + max(int(span * self.rng.uniform(0.2, 1)), 3)
        self.kept[self.length :] = False
        self.details.append(f"ends at {self.time[self.length]:g} s")
        self.hidden.append("the end of the test")

    def slow_logger(self) -> None:
        """Keep one sample in 2 to 10."""
        every = int(self.rng.integers(2, 11))
        self.kept[np.arange(len(self.kept)) % every != 0] = False
        self.period *= every
        self.details.append(f"one sample in {every}")

    def late_start(self) -> None:
        """Begin with the step, or at any time after it. The user may give the output at rest."""
        test = self.test
        first = test.moves[0].begin
        self.stray["output"][1:first] = True
        if self.rng.random() < 0.6:
            span = min(0.7 * (test.moves[0].stop - first), 5 * sum(test.lags))
            first += int(span * self.rng.random())
        self.kept[:first] = False
        if self.rng.random() < 0.7:
            self.rest = test.rest
        first = int(self.kept.argmax())
        self.details.append(f"begins {first - test.moves[0].begin} samples late, rest={self.rest}")
        if self.rest is None or first > test.moves[0].begin:
            self.hidden.append("its beginning")
        elif abs(test.setpoint[first] - test.level) < test.step / 2:
            self.hidden.append("where the set point began")

    def on_change(self) -> None:
        """Keep a row only if a signal has left a dead band around the last row's value."""
        band = self.test.step * log_uniform(self.rng, 0.001, 0.01)
        bands = np.array([0, band, max(abs(self.test.kp), 1 / abs(self.test.gain)) * band])
        table = np.column_stack(list(self.cells.values()))
        first, *inner, _ = np.flatnonzero(self.kept)
        last = table[first]
        for row in inner:
            self.kept[row] = not (np.abs(table[row] - last) <= bands).all()
            if self.kept[row]:
                last = table[row]
        self.blur += band
        self.details.append(f"a dead band of {band:.2g}")

    def long_gap(self) -> None:
        """Lose 15 samples or more in a row, mostly around the highest peak."""
        moves = [move for move in self.test.moves if move.stop - move.begin > 1]
        move = max(moves, key=lambda it: overshoots(self.samples.measurement, it).max())
        centre = move.begin + int(overshoots(self.samples.measurement, move).argmax())
        if self.rng.random() < 0.3:
            centre = int(self.rng.integers(move.begin, move.stop))
        width = max(int(sum(self.test.lags) * self.rng.uniform(0.4, 2)), 15)
        first = int(centre - width * self.rng.uniform(0.3, 0.7))
        first = max(min(first, self.length - 2 - width), move.begin + 1)
        stop = min(first + width, self.length - 2)
        # The last row stays, so that the log's length is the test's.
        rows = np.flatnonzero(self.kept)[:-1]
        self._lose(rows[(rows >= first) & (rows < stop)])
        self.hidden.append("the samples of a long gap")

    def short_gaps(self) -> None:
        """Lose one or two rows at a time, in up to 2 % of the places."""
        places = self._lone_places(min(8, int(self.kept.sum()) // 50))
        pairs = places[self.rng.random(len(places)) < 0.3]
        rows = np.flatnonzero(self.kept)[np.sort([*places, *(pairs + 1)]).astype(int)]
        for name in self._lose(rows):
            self.stray[name][rows] = True

    def spikes(self) -> None:
        """Put a false measurement, which the controller did not see, in a few single rows."""
        for row in np.flatnonzero(self.kept)[self._lone_places(3)]:
            jump = self.test.step * log_uniform(self.rng, 0.2, 5) * self.rng.choice([1, -1])
            value = round(self.samples.measurement[row] + jump, DECIMALS)
            if self.rng.random() < 0.3:
                value = self.rng.choice([-127, 3276.7])
            self.cells["measurement"][row] = value
            self.stray["measurement"][row] = True
            self.details.append(f"{value:g} at {self.time[row]:g} s")

    def sentinels(self) -> None:
        """Put -9999 in the output of a few single rows."""
        rows = np.flatnonzero(self.kept)[self._lone_places(3)]
        self.cells["output"][rows] = -9999
        self.stray["output"][rows] = True

    def coarse_stamps(self) -> None:
        """Stamp the rows in whole seconds."""
        self.time = np.floor(self.time)
        # Rows can be spread over their second exactly only if none is missing.
        if self.test.dt > 1 or not self.kept.all():
            self.period += 1

    def separators(self) -> None:
        """Write a file, with commas, semicolons or tabs between the cells."""
        self.separator = str(self.rng.choice([",", ";", "\t"]))
        self.details.append(f"cells parted by {self.separator!r}")

    def decimal_commas(self) -> None:
        """Write a file with decimal commas."""
        self.separator = self.separator or str(self.rng.choice([";", "\t"]))
        self.decimal = ","

    def dated(self) -> None:
        """Stamp the rows with dates, as text or as `datetime64`. Some logs pass midnight."""
        began = datetime(2024, 1, 1) + timedelta(days=int(self.rng.integers(366)))
        latest = self.time[self.length - 1] if self.rng.random() < 0.3 else 86_400
        self.began = began - timedelta(seconds=int(self.rng.uniform(0, latest)))
        if self.separator or self.rng.random() < 0.85:
            self.separator = self.separator or ","
            self.dates = _DATES[self.rng.integers(len(_DATES))]
        form = " ".join(self.dates.values()) or "datetime64"
        self.details.append(f"from {self.began}, as {form}")

    def _lone_places(self, most: int) -> Any:
        """Draw 1 to `most` places among the rows, apart from each other and from the ends."""
        places = np.arange(self.rng.integers(2, 7), self.kept.sum() - 3, 5)
        return self.rng.permutation(places)[: self.rng.integers(1, max(most, 1) + 1)]

    def _lose(self, rows: Any) -> list[str]:
        """Lose these samples, and return the names of the signals that lack them."""
        form = self.rng.choice(["missing rows", "Bad measurements", "Bad rows"])
        names = ["measurement"] if form == "Bad measurements" else list(self.cells)
        if form == "missing rows":
            self.kept[rows] = False
        else:
            for name in names:
                self.cells[name][rows] = np.nan
        if len(rows):
            times = self.time[rows]
            self.details.append(f"{len(rows)} {form} from {times[0]:g} to {times[-1]:g} s")
        return names

    def held(self) -> Samples:
        """Return the samples as the log shows them: each true cell holds until the next."""
        columns = []
        for name, cells in self.cells.items():
            good = self.kept & ~self.stray[name] & ~np.isnan(cells)
            newest = np.maximum.accumulate(np.where(good, np.arange(len(good)), 0))
            columns.append(cells[newest][: self.length])
        return Samples(*columns)

    def log(self, directory: Path) -> Path | dict[str, Any]:
        """Return the log: a dict of arrays, or a file that is written in `directory`."""
        time = self.time[self.kept]
        signals = {name: cells[self.kept] for name, cells in self.cells.items()}
        has_gaps = any(np.isnan(cells).any() for cells in signals.values())
        if self.separator is None and self.began is not None:
            elapsed = (1000 * time).round().astype("timedelta64[ms]")
            return {"time": np.datetime64(self.began, "ns") + elapsed, **signals}
        if self.separator is None and not has_gaps:
            return {"time": time, **signals}
        columns = self._stamps(time) | {name: self._texts(it) for name, it in signals.items()}
        path = directory / ("log.tsv" if self.separator == "\t" else "log.csv")
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter=self.separator or ",")
            writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
        return path

    def _texts(self, values: Array) -> list[str]:
        texts = [f"{value:.{DECIMALS}f}" for value in values.tolist()]
        return [text.replace(".", self.decimal).replace("nan", "Bad") for text in texts]

    def _stamps(self, time: Array) -> dict[str, list[str]]:
        if self.began is None:
            return {"time": [f"{it:.10g}".replace(".", self.decimal) for it in time.tolist()]}
        forms = dict(self.dates)
        if (time % 1).any():
            forms["time"] += ".%f"
        moments = [self.began + timedelta(seconds=seconds) for seconds in time.tolist()]
        return {name: [it.strftime(form) for it in moments] for name, form in forms.items()}


MANGLINGS: dict[str, Callable[[Recording], None]] = {
    "sensor range": Recording.sensor_range,
    "jitter": Recording.jitter,
    "rounding": Recording.rounding,
    "ends early": Recording.ends_early,
    "slow logger": Recording.slow_logger,
    "late start": Recording.late_start,
    "on change": Recording.on_change,
    "long gap": Recording.long_gap,
    "short gaps": Recording.short_gaps,
    "spikes": Recording.spikes,
    "-9999": Recording.sentinels,
    "coarse stamps": Recording.coarse_stamps,
    "separators": Recording.separators,
    "decimal commas": Recording.decimal_commas,
    "dates": Recording.dated,
}
