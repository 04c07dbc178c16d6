"""Ask and tell, for people who have a rig."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import ArrayLike, as_count, as_flag
from botorch_safeslope.errors import NoSafePointError, SafetyWarning, TooLargeError
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.study.interrupts import deferred_interrupts
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.journal import Journal
from botorch_safeslope.tuning.limit import Limit
from botorch_safeslope.tuning.notes import notes_after, notes_before, predict
from botorch_safeslope.tuning.plan import Plan, best_point, make_plan
from botorch_safeslope.tuning.priors import Prior, SimulatorPrior
from botorch_safeslope.tuning.problem import NoReadingError, checked_problem, checked_values
from botorch_safeslope.tuning.rehearsal import Rehearsal, rehearse
from botorch_safeslope.tuning.results import Prediction, Status
from botorch_safeslope.tuning.search import Search
from botorch_safeslope.tuning.settings import (
    describe_settings,
    describe_simulators,
    require_same_problem,
)
from botorch_safeslope.tuning.trial import Log, Trial

MAX_TRIALS = 10_000


class SafeTuner:
    """Finds the best parameters, and asks only for those that it can certify as safe.

    A certificate is as good as the prior: if the plant lies outside what the prior allows,
    a trial can be unsafe. Keep the rig's own interlocks on.

    Examples:
        >>> tuner = SafeTuner(grid, prior, seeds=X0, threshold=0.0, noise_sd=0.01)
        >>> x = tuner.ask()
        >>> tuner.tell(x, measure(x))
        >>> tuner.recommend().x

    Args:
        grid: The parameters' values and names.
        prior: What is known about the cost.
        seeds: `k x d` grid points that are known to be safe. They are measured first.
        threshold: Safe means `cost <= threshold`. With limits it may be `None`.
        noise_sd: The standard deviation of a reading of the cost.
        maximize: Seek the highest value instead; safe then means `cost >= threshold`.
        limits: Other quantities that must stay within bounds, by name. The risk is shared
            evenly among all bounds.
        acquisition: A safe acquisition's class, or a `functools.partial` that sets its options.
            The default is `SafeSlopeLCB`, which the tuner runs with `signed=True`.
        journal: A file that records every trial. If it exists, the tuner resumes from it.

    Raises:
        JournalError: If the journal is damaged, or was written with other arguments or
            simulators.
        SimulatorError: If a simulator fails around the seeds.
    """

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        seeds: ArrayLike,
        threshold: float | None = None,
        *,
        noise_sd: float,
        maximize: bool = False,
        limits: Mapping[str, Limit] | None = None,
        acquisition: Callable[..., SafeAcquisition] | None = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        self._problem = problem = checked_problem(
            grid, prior, seeds, threshold, noise_sd, maximize, acquisition, limits
        )
        self._trials: list[Trial] = []
        # Both follow from the trials, and are `None` while they must be worked out again.
        self._search: Search | None = Search(problem)
        self._plan: Plan | None = None
        self._journal = None if journal is None else Journal(journal)
        if self._journal is not None and self._journal.header is None:
            self._journal.start(describe_settings(problem), describe_simulators(problem))
        elif self._journal is not None:
            require_same_problem(self._journal, problem)
            self._trials, self._search = list(self._journal.trials), None

    def ask(self) -> Tensor:
        """Return the next point to try, of shape `d`. It stays the same until a trial is told.

        It answers whatever the `status`, for as long as a point is certified.

        Raises:
            NoSafePointError: If none is.
        """
        return torch.from_numpy(self._current().point(self._next()))

    def tell(
        self, x: ArrayLike, cost: ArrayLike, *, limits: Mapping[str, ArrayLike] | None = None
    ) -> None:
        """Record a trial. When this returns, the trial is on disk, if there is a journal.

        Args:
            x: Any grid point, asked or not.
            cost: The reading. A huge stand-in such as 1e50 counts as "blew up".
            limits: The reading of each limit.
        """
        self._record(Trial(self._locate(x), checked_values(self._problem, cost, limits)))

    def tell_failure(self, x: ArrayLike) -> None:
        """Record a trial that gave no number. Its point is never asked or recommended again.

        Points nearer to it than to any safe trial are held back too. If the parameters did not
        cause the failure, tell nothing, and repeat the trial.
        """
        self._record(Trial(self._locate(x), None))

    def undo(self) -> None:
        """Take back the last trial or failure, as if it had never been told."""
        if not self._trials:
            raise ValueError("There is no trial to undo.")
        with deferred_interrupts():
            if self._journal is not None:
                self._journal.append_undo()
            self._trials.pop()
            self._search = self._plan = None

    def run(
        self,
        objective: Callable[[Tensor], Any],
        budget: int,
        *,
        stop_early: bool = True,
        progress: bool = True,
    ) -> Status:
        """Ask, measure and tell in a loop, and return the status.

        If the objective raises, or on Ctrl-C, the exception passes on and all earlier trials are
        kept; call `run` again to go on.

        Args:
            objective: Maps a `1 x d` tensor to the cost, or with limits to
                `(cost, {name: reading})`. NaN or inf is recorded as a failure, with a warning.
            budget: The most trials to make in this call, those of the seeds included.
            stop_early: Stop as soon as the status is not "searching".
            progress: Show a progress bar.

        Raises:
            NoSafePointError: If no point is certified any more.
        """
        if not callable(objective):
            raise TypeError(f"objective must be callable, got {objective!r:.80}.")
        budget = as_count(budget, "budget", least=0)
        stop_early, progress = as_flag(stop_early, "stop_early"), as_flag(progress, "progress")
        with tqdm(total=budget, desc="Tuning", unit="trial", disable=not progress) as bar:
            for _ in range(budget):
                x = self.ask()
                if stop_early and self.status is not Status.SEARCHING:
                    bar.total = bar.n
                    break
                self._require_room()
                result = objective(x[None].clone())
                try:
                    self._tell_result(x, result)
                except (TypeError, ValueError) as error:
                    error.add_note(f"Not recorded: at {x.tolist()} the objective gave {result!r}.")
                    raise
                bar.update()
                bar.set_postfix_str(self.status, refresh=False)
        self._current().require_safe_point()
        return self.status

    def recommend(self) -> Prediction:
        """Return the certified point with the best pessimistic cost, with its prediction.

        Raises:
            NoSafePointError: If no certified point has been shown to be safe yet.
        """
        search = self._current()
        search.require_safe_point()
        if (best := best_point(search)) is None:
            raise NoSafePointError(
                "There is nothing to recommend yet: no certified point has a mean reading within "
                f"the bounds. Measure the seed {search.describe(self._next())}."
            )
        return predict(search, best)

    def explain(self, x: ArrayLike | None = None) -> Prediction:
        """Return the predicted cost, its interval and every margin at `x`, or at the next ask."""
        return predict(self._current(), self._next() if x is None else self._locate(x))

    def rehearse(
        self,
        runs: int = 20,
        budget: int = 60,
        *,
        tolerance: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Rehearsal:
        """Run the whole tuning against ensemble members, each held out of the prior in its turn.

        It starts from the seeds and touches neither this tuner's trials nor its journal. It shows
        how the tuning goes if the plant is like a member, not whether the plant is.

        Args:
            runs: The number of members that play the plant. Those with an unsafe seed are skipped.
            budget: The most trials in each run, as for `run`.
            tolerance: A run is solved if its recommendation is safe and this close to the member's
                best safe cost. The default is five times `noise_sd`, and at least 1 % of the
                cost's range in the safe region.
            seed: Seeds the choice of members and the noise.
            progress: Show a progress bar.
        """
        return rehearse(self._problem, runs, budget, tolerance, seed, progress)

    @property
    def status(self) -> Status:
        """One of "searching", "converged", "stalled" and "model_mismatch"; the last outranks."""
        return self._current_plan().status

    @property
    def status_reason(self) -> str:
        """Why the status is what it is, and what to do."""
        return self._current_plan().reason

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record for each trial; `pandas.DataFrame` takes the list as it is.

        The keys are `trial`, the parameters' names, `cost`, the limits' names, `outcome` ("safe",
        "unsafe" or "failed", by the readings), and the cost's `predicted`, `lower` and `upper`
        from before the trial. What is unknown is `None`.
        """
        return self.log().records()

    @property
    def state(self) -> SafeState:
        """The safe set now.

        Raises:
            NoSafePointError: If it is empty.
        """
        search = self._current()
        search.require_safe_point()
        return replace(self._problem.start, step=search.state.step, safe_keys=search.safe_keys())

    @property
    def simulator_calls(self) -> int:
        """The sum of `SimulatorPrior.calls` over the cost and the limits."""
        priors = {quantity.prior for quantity in self._problem.quantities}
        return sum(prior.calls for prior in priors if isinstance(prior, SimulatorPrior))

    def log(self) -> Log:
        bounds = {quantity.name: quantity.bounds for quantity in self._problem.quantities}
        return Log(self._problem.grid, self._problem.start.maximize, bounds, tuple(self._trials))

    def _locate(self, x: ArrayLike) -> Index:
        indices = self._problem.grid.lattice.locate(x, "x")
        if len(indices) != 1:
            raise ValueError(f"x must be one point, got {len(indices)}. Tell trials one by one.")
        return tuple(indices[0].tolist())

    def _current(self) -> Search:
        if self._search is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SafetyWarning)  # They were given the first time.
                search = Search(self._problem)
                for trial in self._trials:
                    search.add(trial)
            self._search = search
        return self._search

    def _current_plan(self) -> Plan:
        if self._plan is None:
            self._plan = make_plan(self._current())
        return self._plan

    def _next(self) -> Index:
        index = self._current_plan().ask
        if index is None or not self._current().is_certified(index):
            self._current().require_safe_point()
            raise NoSafePointError("The acquisition chose a point that is not certified.")
        return index

    def _require_room(self) -> None:
        if len(self._trials) >= MAX_TRIALS:
            raise TooLargeError(
                f"A tuner takes at most {MAX_TRIALS:,} trials. Start another from recommend().x."
            )

    def _tell_result(self, x: Tensor, result: Any) -> None:
        cost, limits = result, None
        if len(self._problem.quantities) > 1:
            if not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(
                    f"With limits, objective must return (cost, {{name: reading}}), got {result!r}."
                )
            cost, limits = result
        if cost is None:
            raise TypeError("objective returned None. Return the cost, or NaN for a failed trial.")
        try:
            self.tell(x, cost, limits=limits)
        except NoReadingError:
            self.tell_failure(x)
            message = f"objective returned {result!r:.200}, which is recorded as a failure."
            warnings.warn(message, SafetyWarning, stacklevel=3)

    def _record(self, trial: Trial) -> None:
        self._require_room()
        search, plan, messages = None, None, []
        for_journal = self._journal is not None
        try:
            advancing = self._current()
            self._search = self._plan = None
            trial.notes.update(notes_before(advancing, trial.index, for_journal=for_journal))
            findings = advancing.add(trial)
            trial.notes["stand_in"], messages = findings.stand_in, findings.warnings
            plan = make_plan(advancing)
            trial.notes.update(notes_after(advancing, plan, for_journal=for_journal))
            search = advancing
        except Exception as error:
            # A trial is dear, and the next step can be tried again. `ask` does, and raises.
            plan = None
            messages.append(f"The trial is recorded, but the next step failed: {error}")
        finally:
            with deferred_interrupts():
                if self._journal is not None:
                    self._journal.append(trial)
                self._trials.append(trial)
                self._search, self._plan = search, plan if search else None
        for message in messages:
            warnings.warn(message, SafetyWarning, stacklevel=3)
