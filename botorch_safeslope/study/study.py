"""Tune a rig by name, from ranges and one safe start."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_safeslope.checks import as_count, as_probability
from botorch_safeslope.defaults import Policy
from botorch_safeslope.errors import JournalError, NoReadingError, warn
from botorch_safeslope.journal.facts import Assessment, Status, Trial, logs_of
from botorch_safeslope.journal.journal import Journal, is_journal
from botorch_safeslope.journal.journal_v1 import is_of_tuner
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.simulation.fingerprint import fingerprint
from botorch_safeslope.simulation.learner import Learner, RefusedLogError
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point, Space, describe_point, require_known
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.arguments import (
    checked_problem,
    checked_readings,
    require_allowed_starts,
    require_free_columns,
    require_same_names,
    with_simulator,
)
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.importing import table_trials
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.lazy import LazySearch
from botorch_safeslope.study.leaving import Restore, Rig
from botorch_safeslope.study.loading import refusal_to_go_on, study_settings
from botorch_safeslope.study.rehearsal import Rehearsal
from botorch_safeslope.study.running import contexts_in_turn, readings_of, run_trials, without_log
from botorch_safeslope.study.scoring import breaches, with_log
from botorch_safeslope.study.status import withdrawal_text
from botorch_safeslope.study.study_file import blaming, read_study_file
from botorch_safeslope.study.summary import notebook_summary

MAX_BATCH = 100
MAX_NOTE = 100_000


class Study:
    """Finds the best parameters of a rig, and asks only for those that it can show to be safe.

    That holds as far as its prior does: if the rig does what neither the simulator nor the
    trials hint at, a trial can be unsafe. Keep the rig's own interlocks on.

    Examples:
        >>> study = Study(
        ...     {"kp": Range(1, 15), "ti": Range(40, 240, log=True)},
        ...     minimize="iae",
        ...     upper={"overshoot": 1.0},
        ...     start={"kp": 3.3, "ti": 173},
        ... )
        >>> x = study.ask()
        >>> study.tell(x, {"iae": 1650, "overshoot": 0.0})
        >>> study.recommend().parameters

    Args:
        parameters: By name: a `Range`, a list of numbers, a list of strings, or one fixed value.
        minimize: The name of the output to make small.
        maximize: Or of the one to make large.
        upper: By output, the most that it may be in any trial, noise aside.
        lower: The least.
        start: Parameters that are known to be safe, or a list of such. They are measured first.
            A start that names no context is safe in every one.
        simulator: A rough model of some or all outputs: a `Simulator`, or a learner from
            `botorch_safeslope.control`, which is fitted to the trials' logs.
        journal: A file that records every trial. If it exists, the study resumes from it, and
            records any change of these arguments.
        noise: By output, the standard deviation of a reading. What is not given is learned.
        units: By name, the unit to print. Nothing is converted.
        allowed: A known rule: `allowed(**x)` is `False` where no trial may be made.
        risk: The accepted chance that one trial breaks a limit, under the prior.
        seed: The same seed and trials give the same asks.
        context: Inputs that are given and not chosen, such as a load, in the forms of
            `parameters`.
        drift: The number of trials in which the rig may change by as much as the simulator's
            stated uncertainty.
        tolerance: The gain, in the objective's units, that is not worth another trial. By default
            it is a few percent of the saving so far.
        unmeasured: Outputs that only the simulator gives, such as a stability margin. They are
            certified on its members alone, so no trial can show that these are wrong.
        recorded: Further readings, such as the ambient temperature. They are kept in the history,
            and not modelled.

    Raises:
        JournalError: If the journal is damaged or has other parameters, or if these arguments
            would give its readings another unit, or drop a limit that a trial broke.
        SimulatorError: If the simulator does not take the parameters.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        upper: Mapping[str, float] | None = None,
        lower: Mapping[str, float] | None = None,
        start: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        simulator: Simulator | Learner | None = None,
        journal: str | os.PathLike[str] | None = None,
        noise: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        allowed: Callable[..., bool] | None = None,
        risk: float | None = None,
        seed: int = 0,
        context: Mapping[str, Any] | None = None,
        drift: float | None = None,
        tolerance: float | None = None,
        unmeasured: Sequence[str] | None = None,
        recorded: Sequence[str] | None = None,
    ) -> None:
        space = Space(parameters, context)
        policy = Policy()
        rule = Rule(space, allowed)
        problem = checked_problem(
            space,
            minimize,
            maximize,
            upper,
            lower,
            start,
            noise,
            units,
            drift,
            tolerance,
            unmeasured,
            recorded,
        )
        problem, described = with_simulator(problem, simulator)
        uncertain = simulator.uncertain if isinstance(simulator, Simulator) else {}
        names = [*space.inputs, *problem.outputs, *uncertain]
        require_known(problem.units, dict.fromkeys(names), "units")
        risk = policy.risk if risk is None else as_probability(risk, "risk")
        seed = as_count(seed, "seed", least=0)
        settings = problem.describe() | {
            "risk": risk,
            "seed": seed,
            "allowed": allowed and fingerprint(allowed),
            "simulator": described,
        }
        opened = None
        cache = None
        if journal is not None:
            opened = Journal(journal)
            require_same_names(opened, problem)
            cache = opened.path.with_name(f"{opened.path.name}.cache")
        require_free_columns(problem, opened)
        before = opened and opened.record and opened.record.settings
        # A rule from a file is not loaded just to pass the same starts again.
        if not hasattr(allowed, "fingerprint") or before != json.loads(json.dumps(settings)):
            require_allowed_starts(problem, rule)
        self._rule = rule
        self._search = LazySearch(problem, policy, risk, seed, rule, simulator, cache)
        if isinstance(simulator, Learner):  # The journal notes the constants of either policy.
            policy = policy.for_learner()
        self.engine = Engine(settings, self._search, opened, policy)
        # Opening a tuner's journal with a study is no edit, so there it waits for an ask or a tell.
        if before and not is_of_tuner(before) and before != self.engine.record.settings:
            self.engine.save_settings()
        self.engine.rescore()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Study:
        """Open a journal by itself, or the study that a TOML file describes.

        A journal gives its own newest settings, and nothing is written to it until an ask or a
        change. It cannot hold a simulator, a learner or `allowed`. If the search had one, the
        study can only be read: the status, the recommendation and the insights are the last that
        were stored, and any call that would certify or record raises a `JournalError`, which
        shows the `Study(..., journal=)` that goes on.

        A TOML file's keys are this class's arguments, and its journal lies beside it. The study
        runs the code that the file names, so load only study files that you trust.

        Raises:
            JournalError: If a `.jsonl` file is missing, damaged or no journal.
        """
        file = Path(path).expanduser()
        if is_journal(file) or file.suffix.lower() == ".jsonl":
            return cls._from_journal(Journal(file))
        arguments = read_study_file(path).arguments
        with blaming(os.path.basename(path)):
            return cls(**arguments)

    @classmethod
    def _from_journal(cls, journal: Journal) -> Study:
        stored = journal.existing_record().settings
        try:
            settings = study_settings(stored)
            problem = Problem.read(settings)
            risk = as_probability(settings["risk"], "risk")
            seed = as_count(settings["seed"], "seed", least=0)
            refusal = refusal_to_go_on(settings, journal.path)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise JournalError(
                f"{journal.path} has settings that cannot be used ({error}). `safeslope export` "
                "writes its trials."
            ) from error
        policy = Policy()
        rule = Rule(problem.space, None)
        study = cls.__new__(cls)
        study._rule = rule
        study._search = LazySearch(problem, policy, risk, seed, rule, None, None)
        study.engine = Engine(settings, study._search, journal, policy, defer=True, refusal=refusal)
        return study

    def ask(self, context: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the next parameters to try, with the context. They stay the same until a tell.

        Raises:
            NoSafePointError: If no point is known to be safe.
            SimulatorError: If the simulator does not work at the start.
        """
        self.engine.require_search()
        return dict(self.engine.ask(self._context(context)).parameters)

    def ask_many(self, n: int, context: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        """Return `n` distinct points, each certified without the results of the others.

        They are pending until they are told, in any order, or cancelled. One that loses its
        certificate to another trial is withdrawn, with a warning. Its result can still be told.

        Raises:
            NoSafePointError: If fewer can be certified. None is handed out then.
        """
        self.engine.require_search()
        n = as_count(n, "n", most=MAX_BATCH)
        return [dict(it.parameters) for it in self.engine.ask_many(self._context(context), n)]

    def cancel(self, x: Mapping[str, Any] | Iterable[Mapping[str, Any]]) -> None:
        """Drop a pending or withdrawn point, or a list of them, that will not be told."""
        listed = x if isinstance(x, Iterable) and not hasattr(x, "keys") else [x]
        self.engine.cancel([self._space.read(point, "x") for point in listed])

    def tell(
        self,
        x: Mapping[str, Any],
        readings: Mapping[str, Any] | None = None,
        *,
        note: str = "",
        log: Any = None,
    ) -> None:
        """Record a trial. It is on disk when this returns, and no `Simulator` has run.

        Args:
            x: Any point, asked or not, inside the ranges or outside.
            readings: By output. One that is `None`, NaN or left out is missing, and the others
                count. inf, or a stand-in such as 1e50, means "blew up".
            note: Any text, for the history and the report.
            log: The trial's signals, if the simulator is a learner. Readings that are not given
                are worked out from it, as far as it shows them. It is kept in the journal.

        Raises:
            ValueError: If the log does not fit the trial, or breaks a limit that a given reading
                keeps. No trial is recorded then. If the log shows a broken limit, `x` is
                withdrawn: it is neither asked nor recommended until it is told or cancelled.
        """
        if log is None:
            self.engine.tell(self.checked_trial(x, readings, note))
        else:
            self._tell_log(self._told(x, readings, note), log)

    def tell_failure(self, x: Mapping[str, Any], *, note: str = "") -> None:
        """Record a trial that gave no numbers. The search keeps away from it.

        If the parameters did not cause the failure, tell nothing, and repeat the trial.
        """
        self.engine.tell(Trial(self._space.read(x, "x"), None, _checked_note(note)))

    def tell_table(self, table: Any) -> int:
        """Record earlier trials, all or none, and return their number.

        Args:
            table: A CSV, TSV or xlsx file, a pandas frame or a list of dicts. Columns are matched
                by name. `note` is kept, and a row that is marked unsafe or failed counts so.

        Raises:
            ValueError: If a cell is ambiguous, or the table was imported before.
        """
        return self.engine.tell_table(table_trials(self.engine.problem, table))

    def checked_trial(self, x: Any, readings: Any, note: str = "") -> Trial:
        """Return what `tell` would record without a log, or raise as it would."""
        trial = self._told(x, readings, note)
        values = trial.values or {}
        if self._search.learner and values and not logs_of(self.engine.record.trials):
            warn("The learner has had no log yet, so it has learned nothing. Tell one, with log=.")
        if not values.keys() & self.engine.problem.bounds:
            raise NoReadingError(
                "Every reading is missing. For a trial that gave no number, call tell_failure(x)."
            )
        return trial

    def undo(self, trial: int | None = None) -> None:
        """Take back the last trial, or the whole table that it came in.

        Args:
            trial: The number, from 1, of one trial to take back instead. The later ones are kept,
                and their numbers fall by one. Pending points are dropped. If it had the first log,
                the other logs are scored again.
        """
        self.engine.undo(trial)

    def run(
        self,
        rig: Callable[..., Any],
        budget: int,
        *,
        context: Mapping[str, Any] | Iterable[Mapping[str, Any]] | Callable[[], Any] | None = None,
        stop_early: bool = True,
        progress: bool = True,
        restore: Restore = None,
    ) -> Status:
        """Ask, measure and tell in a loop, and return the status.

        If the rig raises, or on Ctrl-C, the exception passes on and all earlier trials are kept.
        SIGTERM, SIGQUIT and a closed terminal end it in the same way, with `SystemExit`.

        Args:
            rig: `rig(**x)` returns the readings; if all are NaN, a failure is recorded. An
                objective from `botorch_safeslope.control` will do too. For a learner, the
                readings hold the log under "log".
            budget: The most trials to make in this call, those of the starts included. A run
                without `restore` may add one.
            context: One context, a list to go through in turn, or a function that reads it.
            stop_early: Stop as soon as the status is not "searching".
            progress: Show a progress bar.
            restore: `restore(**x)` sets the rig, and measures nothing. It gets a setting that was
                measured safe, or else a start, at once after a trial that was unsafe or failed,
                and when this call ends, however it ends. Ctrl-C waits for it. Without it, a run
                that would end on an unsafe reading makes one more trial, at the safest setting.
                `False` turns that off. If the rig is left at a bad setting, a warning or a note on
                the exception names a safe one.

        Raises:
            NoSafePointError: If no point is known to be safe, or the simulator finds a start
                unsafe that has no readings yet. To go on from that start, tell its readings.
        """
        self.engine.require_search()
        if not callable(rig):
            raise TypeError(f"rig must be callable, got {rig!r:.80}.")
        contexts = contexts_in_turn(context)

        def measure(x: Point, note: str) -> None:
            readings = readings_of(rig, x, self.engine.problem.measured)
            try:
                if self._search.learner and hasattr(readings, "keys"):
                    others = dict(readings)
                    self.tell(x, others, note=note, log=others.pop("log", None))
                else:
                    self.tell(x, readings, note=note)
            except NoReadingError:
                self.tell_failure(x, note=note)
                warn(f"rig returned {readings!r:.200}, which is recorded as a failure.")
            except (TypeError, ValueError) as error:
                gave = f"{describe_point(x)} the rig gave {without_log(readings)!r}."
                is_withdrawn = any(it.is_at(x) for it in self.engine.record.withdrawn)
                error.add_note(f"At {gave}" if is_withdrawn else f"Not recorded: at {gave}")
                raise

        def next_context() -> Point:
            return self._context(next(contexts))

        read_context = next_context if callable(context) else None
        driven = Rig(self.engine, measure, restore, self._rule.allows, read_context)
        return run_trials(self.engine, driven, next_context, budget, stop_early, progress)

    def recommend(self, context: Mapping[str, Any] | None = None) -> Assessment:
        """Return the best parameters that are known to be safe, with what to expect of them.

        Raises:
            NoSafePointError: If no trial has been safe yet, or none can be shown to be in this
                context.
        """
        if given := self._context(context):
            return self.schedule([given])[0]
        return copy.deepcopy(self.engine.recommend(self.engine.available_outlook()))

    def schedule(self, contexts: Iterable[Mapping[str, Any]] | None = None) -> list[Assessment]:
        """Return the recommendation in each context; by default at five along each one's range."""
        if not self._space.context:
            raise ValueError("This study has no context, so use recommend().")
        given = None if contexts is None else [self._context(context) for context in contexts]
        self.engine.recommend()
        with self.engine.consulting() as evidence:
            return copy.deepcopy(self._search.loaded.schedule(evidence, given))

    def explain(
        self, x: Mapping[str, Any] | None = None, context: Mapping[str, Any] | None = None
    ) -> Assessment:
        """Return the predictions and margins at `x`, or at the next ask, and why it is not safe."""
        if x is None:
            return copy.deepcopy(self.engine.peek(self._context(context)))
        given = self._space.read(x, "x", needs_context=False)
        point = self._space.read(given | (self._context(context) if context else {}), "x")
        return self.engine.assess(point)

    def insights(self) -> Insights:
        """Return what the trials show of the plant, the controller, the simulator and the noise."""
        return Insights.read(self.engine.outlook().details, self.engine.problem.units)

    def rehearse(
        self,
        runs: int = 10,
        budget: int = 25,
        *,
        tolerance: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Rehearsal:
        """Run the whole tuning against fresh draws of the simulator, in the part of the rig.

        It prints its cost in simulations first, keeps to `calls_per_trial`, and touches neither
        the trials nor the journal. It shows how the tuning goes if the rig is like the simulator.

        Args:
            runs: The number of draws. Those on which a start is unsafe are skipped.
            budget: The most trials in each run.
            tolerance: A run is solved if its recommendation is safe and this close to the best
                that a local search finds. The default is a tenth of the saving from the start.
            seed: Seeds the draws and the noise.
            progress: Print the cost, and show a progress bar.
        """
        from botorch_safeslope.study.held_out import rehearse_study

        self.engine.require_search()
        return rehearse_study(self._search, self.engine, runs, budget, tolerance, seed, progress)

    @property
    def status(self) -> Status:
        """One of "searching", "converged", "stalled" and "model_mismatch"; the last outranks."""
        return self.engine.available_outlook().status

    @property
    def status_reason(self) -> str:
        """Why the status is what it is, how much may still be gained, and what to do."""
        return self.engine.available_outlook().reason

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record for each trial; `pandas.DataFrame` takes the list as it is.

        The keys are `trial`, the parameters, the outputs, `outcome` ("safe", "unsafe" or
        "failed", by the readings; "unchecked" if it broke no limit but lacks the reading of one),
        the objective's `predicted`, `lower` and `upper` from before the trial, and `note`. What
        is unknown is `None`.
        """
        return self.engine.current_record().history()

    @property
    def pending(self) -> list[dict[str, Any]]:
        """The points that were asked, and neither told, cancelled nor withdrawn."""
        return [dict(x) for x in self.engine.pending()]

    @property
    def simulator_calls(self) -> int:
        """The calls that this object has made, without those of rehearsals."""
        return self._search.calls

    def __copy__(self) -> Study:
        return copy.deepcopy(self)  # A shallow one would write to the same journal.

    def __repr__(self) -> str:
        problem = self.engine.problem
        count = len(self.engine.current_record().trials)
        goal = "maximize" if problem.maximize else "minimize"
        names = ", ".join(problem.space.inputs)
        return f"<Study of {names}: {goal} {problem.objective}, {count} trials>"

    def _repr_html_(self) -> str:
        # As the record stands: showing a study must not start its simulator.
        return notebook_summary(self.engine.current_record())

    @property
    def _space(self) -> Space:
        return self.engine.problem.space

    def _context(self, given: Any) -> Point:
        return self._space.read_context(given)

    def _told(self, x: Any, readings: Any, note: Any) -> Trial:
        self.engine.require_search()
        point = self._space.read(x, "x")
        values = {} if readings is None else checked_readings(self.engine.problem, readings)
        return Trial(point, values, _checked_note(note))

    def _tell_log(self, trial: Trial, log: Any) -> None:
        problem = self.engine.problem
        learner = self._search.learner
        if self._search.ensemble is not None:
            from dataclasses import replace
            from botorch_safeslope.simulation.logs import read_rig_log
            return self.engine.tell(replace(trial, log=read_rig_log(log, self._search.ensemble.layout())))
        if learner is None:
            raise ValueError("A log needs a learner as the simulator, such as PIDLearner().")
        try:
            trial, messages = with_log(problem, learner, trial, log, self.engine.record.trials)
        except RefusedLogError as error:
            shown = breaches(problem, error.shown)
            if not shown:
                raise
            self.engine.withdraw(trial.x, shown)
            # A learner does not know the limits, so it cannot foresee the withdrawal.
            cause = str(error).replace(" Nothing was recorded.", "")
            error.args = (f"{cause} {withdrawal_text(problem, trial.x, shown)}",)
            raise
        self.engine.tell(trial)
        for message in messages:
            warn(message)


def _checked_note(note: Any) -> str:
    if not isinstance(note, str | None) or len(note or "") > MAX_NOTE:
        raise TypeError(f"note must be text of at most {MAX_NOTE:,} characters, got {note!r:.80}.")
    return note or ""
