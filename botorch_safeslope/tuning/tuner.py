"""Ask and tell, on a grid: a front on the engine of `study`."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import ArrayLike, as_flag
from botorch_safeslope.errors import NoReadingError, warn
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.facts import Status, Trial
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.rehearsal import Rehearsal, rehearse
from botorch_safeslope.study.running import run_trials
from botorch_safeslope.tuning.journal import settings_for
from botorch_safeslope.tuning.limit import Limit
from botorch_safeslope.tuning.rehearsal import ensemble_size, held_out
from botorch_safeslope.tuning.results import Prediction, as_prediction
from botorch_safeslope.tuning.search import GridSearch
from botorch_safeslope.tuning.setup import GridSetup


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
        accept_simulator_change: Resume although the simulators now give other values. The
            trials, alarms and bans are kept, and the journal records the change.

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
        accept_simulator_change: bool = False,
    ) -> None:
        accept = as_flag(accept_simulator_change, "accept_simulator_change")
        setup = GridSetup(grid, prior, seeds, threshold, noise_sd, maximize, acquisition, limits)
        self._setup, self._search = setup, GridSearch(setup, digests=journal is not None)
        opened = None if journal is None else Journal(journal)
        stored = opened.record.settings if opened and opened.record else None
        settings = settings_for(setup, opened, accept)
        self.engine = Engine(settings, self._search, opened, setup.policy)
        if stored not in (None, settings):
            self.engine.save_settings()
        elif opened and not stored:
            self.engine.outlook()  # So that only telling and undoing write from here on.

    def ask(self) -> Tensor:
        """Return the next point to try, of shape `d`. It stays the same until a trial is told.

        It answers whatever the `status`, for as long as a point is certified.

        Raises:
            NoSafePointError: If none is.
        """
        return as_prediction(self.engine.peek({})).x

    def tell(
        self, x: ArrayLike, cost: ArrayLike, *, limits: Mapping[str, ArrayLike] | None = None
    ) -> None:
        """Record a trial. When this returns, the trial is on disk, if there is a journal.

        Args:
            x: Any grid point, asked or not: `d` values in order, or a dict or Series by name.
            cost: The reading. A huge stand-in such as 1e50 counts as "blew up".
            limits: The reading of each limit.
        """
        trial = Trial(self._locate(x), self._setup.checked_values(cost, limits))
        # With the step taken now, the journal alone gives a report that is up to date.
        self.engine.tell(trial, step=True)

    def tell_failure(self, x: ArrayLike) -> None:
        """Record a trial that gave no number. Its point is never asked or recommended again.

        Points nearer to it than to any safe trial are held back too. If the parameters did not
        cause the failure, tell nothing, and repeat the trial.
        """
        self.engine.tell(Trial(self._locate(x), None), step=True)

    def undo(self) -> None:
        """Take back the last trial or failure, as if it had never been told."""
        self.engine.undo()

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
        measure = partial(self._measure, objective)
        return run_trials(
            self.engine, lambda: self._locate(self.ask()), measure, budget, stop_early, progress
        )

    def recommend(self) -> Prediction:
        """Return the certified point with the best pessimistic cost, with its prediction.

        Raises:
            NoSafePointError: If no certified point has been shown to be safe yet.
        """
        return as_prediction(self.engine.available_outlook().best or self.engine.recommend())

    def explain(self, x: ArrayLike | None = None) -> Prediction:
        """Return the predicted cost, its interval and every margin at `x`, or at the next ask."""
        return as_prediction(
            self.engine.peek({}) if x is None else self.engine.assess(self._locate(x))
        )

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
            tolerance: A run is solved if its recommendation is safe and this close to the best
                that a local search finds. The default is five times `noise_sd`, and at least 1 %
                of the cost's range in the safe region.
            seed: Seeds the choice of members and the noise.
            progress: Show a progress bar.
        """
        cast, members = partial(held_out, self._setup), ensemble_size(self._setup)
        return rehearse(cast, members, runs, budget, tolerance, seed, progress)

    @property
    def status(self) -> Status:
        """One of "searching", "converged", "stalled" and "model_mismatch"; the last outranks."""
        return self.engine.available_outlook().status

    @property
    def status_reason(self) -> str:
        """Why the status is what it is, and what to do."""
        return self.engine.available_outlook().reason

    @property
    def history(self) -> list[dict[str, Any]]:
        """One record for each trial; `pandas.DataFrame` takes the list as it is.

        The keys are `trial`, the parameters' names, `cost`, the limits' names, `outcome` ("safe",
        "unsafe" or "failed", by the readings), and the cost's `predicted`, `lower` and `upper`
        from before the trial. What is unknown is `None`.
        """
        return self.engine.current_record().history()

    @property
    def state(self) -> SafeState:
        """The safe set now.

        Raises:
            NoSafePointError: If it is empty.
        """
        with self.engine.consulting() as evidence:
            return self._search.state(evidence)

    @property
    def simulator_calls(self) -> int:
        """The sum of `SimulatorPrior.calls` over the cost and the limits."""
        return self._search.calls

    def __copy__(self) -> SafeTuner:
        # Sharing the engine would let the copy's trials land in this tuner and its journal.
        return copy.deepcopy(self)

    def _locate(self, x: ArrayLike) -> Point:
        indices = self._setup.grid.lattice.locate(x, "x")
        if len(indices) != 1:
            raise ValueError(f"x must be one point, got {len(indices)}. Tell trials one by one.")
        return self._setup.point_at(indices[0])

    def _measure(self, objective: Callable[[Tensor], Any], point: Point) -> None:
        x, has_limits = list(point.values()), len(self._setup.priors) > 1
        result = objective(torch.tensor([x], dtype=torch.float64))
        try:
            if has_limits and not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(
                    f"With limits, objective must return (cost, {{name: reading}}), got {result!r}."
                )
            cost, limits = result if has_limits else (result, None)
            if cost is None:
                raise TypeError("objective returned None. Return the cost, or NaN for a failure.")
            self.tell(x, cost, limits=limits)
        except NoReadingError:
            self.tell_failure(x)
            warn(f"objective returned {result!r:.200}, which is recorded as a failure.")
        except (TypeError, ValueError) as error:
            error.add_note(f"Not recorded: at {x} the objective gave {result!r}.")
            raise
