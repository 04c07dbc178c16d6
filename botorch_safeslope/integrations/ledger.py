"""The traffic between a study and a host, in which each result counts once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from botorch_safeslope.errors import NoReadingError, warn
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.study import Study

# Ax and Xopt save their data with this many decimals.
_SAVED_DECIMALS = 10
_TINY = 1e-7  # Beside a limit of this size, that rounding matters.
_ROUNDING = 0.5 * 10.0**-_SAVED_DECIMALS
# A failure is compared as one reading, under a name that no output can have.
_FAILURE = {"": 0.0}


class Ledger:
    """Hands a study's points to a host, and tells the study what it has not heard yet.

    Attributes:
        out: The points that the host holds and has not answered.
    """

    def __init__(self, study: Study) -> None:
        if not isinstance(study, Study):
            raise TypeError(f"study must be a Study, got {study!r:.80}.")
        self.study = study
        self.out: list[Point] = []
        self._journal_path = study._keeper.path

    def ask(self, count: int, context: Mapping[str, Any] | None) -> list[Point]:
        """Return `count` certified points, or raise."""
        self._warn_if_copied()
        points = self.study.ask_many(count, context)
        self.out += points
        return [dict(x) for x in points]

    def cancel(self, points: Iterable[Point]) -> None:
        """Drop those of the points that are pending."""
        for x in list(points):
            self.out = [other for other in self.out if not matches(other, x)]
            if _among(x, self.study.pending):
                self.study.cancel(x)

    def trial(self, x: Mapping[str, Any], readings: Mapping[str, Any] | None, note: str) -> Trial:
        """Check a host's result. One without a single number is a failure."""
        try:
            return self.study.checked_trial(x, readings or {}, note)
        except NoReadingError:
            return Trial(self.study._problem.space.read(x, "x"), None, note)

    def tell_new(self, trials: Iterable[Trial]) -> None:
        """Tell the trials that the study does not have already.

        A host that resumes sends its old results again, and they carry no name that lasts. So a
        result is old if the study has its readings at its point, and it answers no open ask.

        Raises:
            ValueError: If saving may have rounded a reading across its limit. The other trials
                are told first.
        """
        stored = [
            (trial.x, dict(_FAILURE if trial.values is None else trial.values))
            for trial in self.study._current_record().trials
        ]
        rounded = []
        for trial in trials:
            is_answer = _among(trial.x, self.out) and _among(trial.x, self.study.pending)
            self.out = [x for x in self.out if not matches(x, trial.x)]
            if not is_answer and _strike_out(trial, stored):
                continue
            if not is_answer and (name := self._rounded_output(trial)):
                rounded.append(f"{name} at {describe_point(trial.x)}")
            else:
                self.tell(trial)
        if rounded:
            raise ValueError(
                f"{', '.join(rounded):.400} may have been rounded across its limit, since Ax and "
                f"Xopt save {_SAVED_DECIMALS} decimals. Resume from the study's journal, or tell "
                "the study the true readings first. In a new study, use a smaller unit."
            )

    def tell(self, trial: Trial) -> None:
        """Tell a trial, whatever the study has."""
        self._warn_if_copied()
        if trial.values is None:
            self.study.tell_failure(trial.x, note=trial.note)
        else:
            self.study.tell(trial.x, trial.values, note=trial.note)

    def _rounded_output(self, trial: Trial) -> str | None:
        """Return an output whose saved reading does not show on which side of a limit it lay."""
        bounds = self.study._problem.bounds
        for name, value in (trial.values or {}).items():
            levels = [level for _, level in bounds.get(name, Bound()).sides]
            is_tiny = 0 < max(map(abs, levels), default=0) < _TINY
            is_close = any(abs(value - level) <= _ROUNDING for level in levels)
            if is_tiny and is_close and value == round(value, _SAVED_DECIMALS):
                return name
        return None

    def _warn_if_copied(self) -> None:
        if self._journal_path != self.study._keeper.path:
            warn(f"This is a copy of the study, and records nothing in {self._journal_path}.")


def _among(x: Point, points: Iterable[Point]) -> bool:
    return any(matches(point, x) for point in points)


def _strike_out(trial: Trial, stored: list[tuple[Point, dict[str, float]]]) -> bool:
    """Take a trial's readings out of the stored ones if all are there, and say whether so."""
    readings = trial.values or _FAILURE
    here = [kept for x, kept in stored if kept and all(_same(trial.x[n], x[n]) for n in x)]
    holders = {
        name: next((kept for kept in here if name in kept and _same(value, kept[name])), {})
        for name, value in readings.items()
    }
    if not all(holders.values()):
        return False
    for name, kept in holders.items():
        del kept[name]
    return True


def _same(given: Any, stored: Any) -> bool:
    if isinstance(given, str) or isinstance(stored, str):
        return bool(given == stored)
    return math.isclose(given, stored) or math.isclose(given, round(stored, _SAVED_DECIMALS))
