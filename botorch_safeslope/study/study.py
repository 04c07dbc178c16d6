"""Tune a rig by name, from ranges and one safe start."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_safeslope.checks import as_count, as_probability
from botorch_safeslope.defaults import Policy
from botorch_safeslope.errors import JournalError, NoReadingError, warn
from botorch_safeslope.journal.facts import Assessment, Status, Trial, logs_of
from botorch_safeslope.journal.journal import Journal, is_journal
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.journal.record import Record
from botorch_safeslope.simulation.fingerprint import fingerprint
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point, Space, require_known
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study import asking, telling
from botorch_safeslope.study.arguments import (
    checked_problem,
    checked_readings,
    require_allowed_starts,
    require_free_columns,
    with_simulator,
)
from botorch_safeslope.study.held_out import rehearse_study
from botorch_safeslope.study.importing import table_trials
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.leaving import Restore, Rig
from botorch_safeslope.study.loading import refusal_to_go_on, study_settings
from botorch_safeslope.study.opening import cache_path, has_settings, open_journal, resume
from botorch_safeslope.study.outlook import available_outlook, current_outlook, recommendation
from botorch_safeslope.study.rehearsal import Rehearsal
from botorch_safeslope.study.reviewing import current_evidence, recheck_asks
from botorch_safeslope.study.running import contexts_in_turn, measure_and_tell, run_trials
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.serving import check_simulator, serving
from botorch_safeslope.study.study_file import blaming, read_study_file
from botorch_safeslope.study.summary import notebook_summary

if TYPE_CHECKING:
    from botorch_safeslope.study.fitting import Fit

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
            minimize=minimize,
            maximize=maximize,
            upper=upper,
            lower=lower,
            start=start,
            noise=noise,
            units=units,
            drift=drift,
            tolerance=tolerance,
            unmeasured=unmeasured,
            recorded=recorded,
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

        opened = open_journal(journal, problem)
        require_free_columns(problem, opened)
        # To check the starts would load a study file's rule, which runs the user's code. That is
        # spared if the journal has these very settings, since the starts have then passed before.
        is_from_file = hasattr(allowed, "fingerprint")
        have_starts_passed = is_from_file and has_settings(opened, settings)
        if not have_starts_passed:
            require_allowed_starts(problem, rule)

        cache = cache_path(opened)
        self._search = Search(problem, policy, rule, simulator, risk=risk, seed=seed, cache=cache)
        self._keeper = resume(opened, settings, self._search)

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
        rule = Rule(problem.space, None)
        search = Search(problem, Policy(), rule, simulator=None, risk=risk, seed=seed)
        study = cls.__new__(cls)
        study._search = search
        study._keeper = Keeper(
            settings, search.release, journal, search.budget, defer=True, refusal=refusal
        )
        return study

    def ask(self, context: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the next parameters to try, with the context. They stay the same until a tell.

        Raises:
            NoSafePointError: If no point is known to be safe.
            SimulatorError: If the simulator does not work at the start.
        """
        self._keeper.require_usable()
        point = asking.ask(self._keeper, self._search, self._context(context))
        return dict(point.parameters)

    def ask_many(self, n: int, context: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        """Return `n` distinct points, each certified without the results of the others.

        They are pending until they are told, in any order, or cancelled. One that loses its
        certificate to another trial is withdrawn, with a warning. Its result can still be told.

        Raises:
            NoSafePointError: If fewer can be certified. None is handed out then.
        """
        self._keeper.require_usable()
        n = as_count(n, "n", most=MAX_BATCH)
        points = asking.ask_many(self._keeper, self._search, self._context(context), n)
        return [dict(point.parameters) for point in points]

    def cancel(self, x: Mapping[str, Any] | Iterable[Mapping[str, Any]]) -> None:
        """Drop a pending or withdrawn point, or a list of them, that will not be told."""
        listed = x if isinstance(x, Iterable) and not hasattr(x, "keys") else [x]
        points = [self._space.read(point, "x") for point in listed]
        telling.cancel(self._keeper, self._search, points)

    def tell(
        self,
        x: Mapping[str, Any],
        readings: Mapping[str, Any] | None = None,
        *,
        note: str = "",
        log: Any = None,
    ) -> None:
        """Record a trial. It is on disk when this returns.

        No `Simulator` runs, but for one call if a log is told before it has shown its own.

        Args:
            x: Any point, asked or not, inside the ranges or outside.
            readings: By output. One that is `None`, NaN or left out is missing, and the others
                count. inf, or a stand-in such as 1e50, means "blew up".
            note: Any text, for the history and the report.
            log: The trial's signals: a file, a DataFrame or a dict of arrays. It is kept in the
                journal. A `Simulator` that returns a log is fitted to it. A learner also works out
                the readings that are not given, as far as the log shows them.

        Raises:
            ValueError: If the log does not fit the trial, or breaks a limit that a given reading
                keeps. No trial is recorded then. If the log shows a broken limit, `x` is
                withdrawn: it is neither asked nor recommended until it is told or cancelled.
                With a `Simulator`, that is so if the readings break a limit.
        """
        if log is None:
            trial = self.checked_trial(x, readings, note)
            telling.tell(self._keeper, self._search, trial)
        elif self._search.learner is None:
            trial = self.checked_trial(x, readings, note)
            telling.tell_log(self._keeper, self._search, trial, log)
        else:
            trial = self._told(x, readings, note)
            telling.tell_log(self._keeper, self._search, trial, log)

    def tell_failure(self, x: Mapping[str, Any], *, note: str = "") -> None:
        """Record a trial that gave no numbers. The search keeps away from it.

        If the parameters did not cause the failure, tell nothing, and repeat the trial.
        """
        failure = Trial(self._space.read(x, "x"), values=None, note=_checked_note(note))
        telling.tell(self._keeper, self._search, failure)

    def tell_table(self, table: Any) -> int:
        """Record earlier trials, all or none, and return their number.

        Args:
            table: A CSV, TSV or xlsx file, a pandas frame or a list of dicts. Columns are matched
                by name. `note` is kept, and a row that is marked unsafe or failed counts so.

        Raises:
            ValueError: If a cell is ambiguous, or the table was imported before.
        """
        trials = table_trials(self._problem, table)
        telling.tell_table(self._keeper, self._search, trials)
        return len(trials)

    def checked_trial(self, x: Any, readings: Any, note: str = "") -> Trial:
        """Return what `tell` would record without a log, or raise as it would."""
        trial = self._told(x, readings, note)
        values = trial.readings
        if self._search.learner and values and not logs_of(self._keeper.record.trials):
            warn("The learner has had no log yet, so it has learned nothing. Tell one, with log=.")
        if not values.keys() & self._problem.bounds:
            raise NoReadingError(
                "Every reading is missing. Only a learner takes them from a log, so give them too. "
                "For a trial that gave no number, call tell_failure(x)."
            )
        return trial

    def undo(self, trial: int | None = None) -> None:
        """Take back the last trial, or the whole table that it came in.

        Args:
            trial: The number, from 1, of one trial to take back instead. The later ones are kept,
                and their numbers fall by one. Pending points are dropped. If it had the first log,
                the other logs are scored again.
        """
        telling.undo(self._keeper, self._search, trial)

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
                objective from `botorch_safeslope.control` will do too. The readings may hold
                a log under "log".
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
        self._keeper.require_usable()
        if not callable(rig):
            raise TypeError(f"rig must be callable, got {rig!r:.80}.")
        contexts = contexts_in_turn(context)
        measure = partial(measure_and_tell, rig, self._keeper, self.tell, self.tell_failure)

        def next_context() -> Point:
            return self._context(next(contexts))

        read_context = next_context if callable(context) else None
        driven = Rig(self._keeper, measure, restore, self._search.rule.allows, read_context)
        return run_trials(
            self._keeper, self._search, driven, next_context, budget, stop_early, progress
        )

    def recommend(self, context: Mapping[str, Any] | None = None) -> Assessment:
        """Return the best parameters that are known to be safe, with what to expect of them.

        Raises:
            NoSafePointError: If no trial has been safe yet, or none can be shown to be in this
                context.
        """
        given = self._context(context)
        if given:
            return self.schedule([given])[0]
        outlook = available_outlook(self._keeper, self._search)
        return copy.deepcopy(recommendation(self._keeper, outlook))

    def schedule(self, contexts: Iterable[Mapping[str, Any]] | None = None) -> list[Assessment]:
        """Return the recommendation in each context; by default at five along each one's range."""
        from botorch_safeslope.study.recommending import schedule  # SciPy is slow to import.

        if not self._space.context:
            raise ValueError("This study has no context, so use recommend().")
        given = None if contexts is None else [self._context(context) for context in contexts]
        outlook = current_outlook(self._keeper, self._search)
        recommendation(self._keeper, outlook)  # Raises if nothing is known to be safe.
        with self._consulting() as fit:
            return copy.deepcopy(schedule(fit, given, simulate=True))

    def explain(
        self, x: Mapping[str, Any] | None = None, context: Mapping[str, Any] | None = None
    ) -> Assessment:
        """Return the predictions and margins at `x`, or at the next ask, and why it is not safe."""
        if x is None:
            next_ask = asking.peek(self._keeper, self._search, self._context(context))
            return copy.deepcopy(next_ask)
        given = self._space.read(x, "x", needs_context=False)
        if context:
            given |= self._context(context)
        point = self._space.read(given, "x")
        with self._consulting() as fit:
            return fit.assess(point, simulate=True)

    def insights(self) -> Insights:
        """Return what the trials show of the plant, the controller, the simulator and the noise."""
        outlook = current_outlook(self._keeper, self._search)
        return Insights.read(outlook.details, self._problem.units)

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
        If the simulator returns a log, each trial is told with one.

        Args:
            runs: The number of draws. Those on which a start is unsafe are skipped.
            budget: The most trials in each run.
            tolerance: A run is solved if its recommendation is safe and this close to the best
                that a local search finds. The default is a tenth of the saving from the start.
            seed: Seeds the draws and the noise.
            progress: Print the cost, and show a progress bar.
        """
        self._keeper.require_usable()
        return rehearse_study(
            self._keeper.record, self._search, runs, budget, tolerance, seed, progress
        )

    @property
    def status(self) -> Status:
        """One of "searching", "converged", "stalled" and "model_mismatch"; the last outranks."""
        return available_outlook(self._keeper, self._search).status

    @property
    def status_reason(self) -> str:
        """Why the status is what it is, how much may still be gained, and what to do."""
        return available_outlook(self._keeper, self._search).reason

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record for each trial; `pandas.DataFrame` takes the list as it is.

        The keys are `trial`, the parameters, the outputs, `outcome` ("safe", "unsafe" or
        "failed", by the readings; "unchecked" if it broke no limit but lacks the reading of one),
        the objective's `predicted`, `lower` and `upper` from before the trial, and `note`. What
        is unknown is `None`.
        """
        return self._current_record().history()

    @property
    def pending(self) -> list[dict[str, Any]]:
        """The points that were asked, and neither told, cancelled nor withdrawn."""
        if self._current_record().needs_recheck:
            with suppress(JournalError), serving(self._keeper, self._search):
                recheck_asks(self._keeper, self._search)
        return [dict(x) for x in self._current_record().pending]

    @property
    def simulator_calls(self) -> int:
        """The calls that this object has made, without those of rehearsals."""
        return self._search.budget.calls

    def __copy__(self) -> Study:
        return copy.deepcopy(self)  # A shallow one would write to the same journal.

    def __repr__(self) -> str:
        problem = self._problem
        count = len(self._current_record().trials)
        goal = "maximize" if problem.maximize else "minimize"
        names = ", ".join(problem.space.inputs)
        return f"<Study of {names}: {goal} {problem.objective}, {count} trials>"

    def _repr_html_(self) -> str:
        # As the record stands: showing a study must not start its simulator.
        return notebook_summary(self._current_record())

    @property
    def _problem(self) -> Problem:
        return self._keeper.record.problem

    @property
    def _space(self) -> Space:
        return self._problem.space

    def _context(self, given: Any) -> Point:
        return self._space.read_context(given)

    def _told(self, x: Any, readings: Any, note: Any) -> Trial:
        self._keeper.require_usable()
        point = self._space.read(x, "x")
        values = {} if readings is None else checked_readings(self._problem, readings)
        return Trial(point, values, _checked_note(note))

    def _current_record(self) -> Record:
        """Return the facts, with those that another program has added to the journal."""
        keeper = self._keeper
        try:
            with serving(keeper, self._search):
                return keeper.record
        except JournalError:  # The trials can be shown all the same.
            with suppress(JournalError):
                return Journal(keeper.path or "").existing_record()
            warn(f"{keeper.path} can no longer be read, so this is what it last held.")
            return keeper.record

    @contextmanager
    def _consulting(self) -> Iterator[Fit]:
        """Give the models of all trials, for a question that records nothing."""
        with serving(self._keeper, self._search):
            check_simulator(self._keeper, self._search)
            evidence = current_evidence(self._keeper, self._search)
            self._search.grant_calls(self._keeper.record)
            yield self._search.fit(evidence)


def _checked_note(note: Any) -> str:
    if not isinstance(note, str | None) or len(note or "") > MAX_NOTE:
        raise TypeError(f"note must be text of at most {MAX_NOTE:,} characters, got {note!r:.80}.")
    return note or ""
