"""Follows what a run has set the rig to, and leaves it at a safe setting."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from botorch_safeslope.errors import warn
from botorch_safeslope.journal.facts import Cause, Outcome, Trial
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.signals import Terminated, waited_for
from botorch_safeslope.simulation.named_function import NamedFunction
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.evidence import safe_setting

Restore: TypeAlias = Callable[..., Any] | Literal[False] | None

_CLOSING_NOTE = "Made to end the run on a safe setting."


def checked_restore(restore: Any) -> Restore:
    """Check it before any trial. A function from a file is loaded, so that a fault shows now."""
    if isinstance(restore, NamedFunction):
        return restore.__wrapped__
    if restore is None or restore is False or callable(restore):
        return restore
    raise TypeError(f"restore must be a function of the parameters, or False; got {restore!r:.80}.")


class Rig:
    """The rig during one run.

    Args:
        measure: Runs a trial at a point, and records it with a note.
        allows: The user's rule.
        read_context: Reads the present context, if the user gave a function for that.

    Attributes:
        refused: The starts that this run has refused to try.
    """

    def __init__(
        self,
        keeper: Keeper,
        measure: Callable[[Point, str], None],
        restore: Restore,
        allows: Callable[[Point], bool],
        read_context: Callable[[], Point] | None,
    ) -> None:
        self.refused: list[Point] = []
        self._keeper = keeper
        self._measure = measure
        self._restore = checked_restore(restore)
        self._allows = allows
        self._read_context = read_context
        self._x: Point | None = None
        self._trials_before = 0
        self._is_restored = False

    def run_trial(self, x: Point, note: str = "") -> None:
        """Make a trial, and restore a safe setting at once if it goes wrong."""
        self._x = x
        self._trials_before = len(self._keeper.record.trials)
        self._is_restored = False
        self._measure(x, note)
        if callable(self._restore) and self._may_be_unsafe():
            self._apply(self._restore, None)

    def leave(self, error: BaseException | None) -> None:
        """Put the rig at a safe setting, or name one. `error` is what ends the run, if any."""
        if callable(self._restore):
            if not self._is_restored:
                self._apply(self._restore, error)
            return
        # Whoever stops a run does not want to wait for another trial.
        may_go_on = error is None or isinstance(error, Exception)
        if self._restore is None and may_go_on and self._outcome() == "unsafe":
            try:
                self._run_closing_trial()
            except BaseException as failure:
                _mention(error, failure)
                self._name_setting(failure)
                raise
        self._name_setting(error)

    def _run_closing_trial(self) -> None:
        near = self._x if self._read_context is None else self._read_context()
        x = self._safe_setting(near)
        if x is not None:
            # A ready objective takes its parameters by position.
            ordered = {name: x[name] for name in self._keeper.record.problem.space.inputs}
            self.run_trial(ordered, _CLOSING_NOTE)

    def _apply(self, restore: Callable[..., Any], error: BaseException | None) -> None:
        cure = "Make it safe."
        with waited_for() as wait:
            self._is_restored = True
            x = self._safe_setting(self._x)
            if x is None:
                self._say(f"No setting is known to be safe, so the rig was left. {cure}", error)
                return
            cure = f"Set it to {describe_point(x)}."
            wait.notice = f"The rig is not restored yet: it is being set to {describe_point(x)}."
            try:
                restore(**x)
            except BaseException as failure:
                _mention(error, failure)
                self._say(f"The rig was not restored. {cure}", failure, may_warn=False)
                raise

    def _name_setting(self, error: BaseException | None) -> None:
        if self._x is None:
            return
        if not self._is_lost() and not self._may_be_unsafe():
            return
        x = self._safe_setting(self._x)
        cure = "No setting is known to be safe. Make the rig safe."
        if x is not None:
            cure = f"Set it to {describe_point(x)}."
        fate = "gave no result"
        if self._went_wrong():
            fate = "went wrong"
        elif self._is_unchecked():
            fate = "lacks the reading of a limit"
        self._say(
            f"The rig was last set to {describe_point(self._x)}, and that trial {fate}. {cure}",
            error,
        )

    def _say(self, text: str, error: BaseException | None, *, may_warn: bool = True) -> None:
        """Warn after a bad trial, and on an exit, whose notes Python does not show."""
        is_exit = isinstance(error, SystemExit | Terminated)
        if error is None or is_exit or (may_warn and self._went_wrong()):
            warn(text)
        else:
            error.add_note(text)

    def _safe_setting(self, near: Point | None) -> Point | None:
        record = self._keeper.record
        asks = [ask.assessment for ask in record.waiting]
        if record.outlook is not None and record.outlook.next is not None:
            asks.append(record.outlook.next)
        doubted = [ask.parameters for ask in asks if ask._cause is Cause.DOUBTFUL_START]

        def may_set(x: Point) -> bool:
            is_doubted = any(matches(start, x) for start in (*doubted, *self.refused))
            return not is_doubted and self._allows(x)

        return safe_setting(record, near, may_set, is_calm=not self._is_lost())

    def _last_trial(self) -> Trial | None:
        """Return the record of the rig's last trial, if it has one."""
        newer = self._keeper.record.trials[self._trials_before :]
        return next((trial for trial in reversed(newer) if trial.x == self._x), None)

    def _is_lost(self) -> bool:
        return self._x is not None and self._last_trial() is None

    def _outcome(self) -> Outcome | None:
        trial = self._last_trial()
        return None if trial is None else self._keeper.record.problem.outcome(trial)

    def _may_be_unsafe(self) -> bool:
        return self._went_wrong() or self._is_unchecked()

    def _is_unchecked(self) -> bool:
        """Say whether the last trial lacks a limit's reading, away from the safe setting.

        A sensor may well fail because that limit was broken.
        """
        return self._outcome() == "unchecked" and self._x != self._safe_setting(self._x)

    def _went_wrong(self) -> bool:
        record = self._keeper.record
        if self._x is not None and any(it.is_at(self._x) for it in record.withdrawn):
            return True
        trial = self._last_trial()
        return trial is not None and record.problem.went_wrong(trial)


def _mention(earlier: BaseException | None, later: BaseException) -> None:
    """Keep the error that ended the run in sight, for those who print only the last one."""
    if isinstance(earlier, Exception):
        text = " ".join([str(earlier), *getattr(earlier, "__notes__", ())])
        later.add_note(f"The run had ended with {type(earlier).__name__}: {text}")
