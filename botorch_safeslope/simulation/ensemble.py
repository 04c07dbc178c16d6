"""A simulator's members on one space, run under a budget, with their results kept."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import TAIL_STRETCH, MemberSpread
from botorch_safeslope.errors import SimulatorError, warn
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.budget import Budget
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.calls import Answer, call
from botorch_safeslope.simulation.covering import constants_of, covering_rows
from botorch_safeslope.simulation.logs import UNSTABLE, Layout, SimulatedLog
from botorch_safeslope.simulation.perturbation import Members, made_late, member_scores
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Space

_NOISE_RUNS = 5
_PROBES = 2
# Solvers round differently from run to run, and from machine to machine.
_SAME = 1e-4
_SAME_SPREAD = 0.05


class Ensemble:
    """Runs the nominal simulator at a point for one call, or all `size` members for one each.

    Args:
        start: The `d` positions of a safe point, where the simulator must work.
        names: The outputs that are wanted.
        allows: Says which of `n x d` positions the user's rule lets a member be shifted to.
        required: Those of the outputs that it must give.

    Attributes:
        budget: Counts the calls.
        first_look: How many runs all over the ranges give the outputs their scale.
    """

    first_look = 60

    def __init__(
        self,
        simulator: Simulator,
        space: Space,
        start: Array,
        names: Sequence[str],
        member_spread: MemberSpread,
        allows: Callable[[Array], Array],
        cache: Path | None,
        required: Sequence[str] = (),
    ) -> None:
        self.simulator = simulator
        self._space = space
        self._names = list(names)
        self._start = start
        self._member_spread = member_spread
        self._allows = allows
        self._cache = cache
        self._required = required
        self._files = simulator.files_digest()
        self._has_changed = False
        budget = simulator.calls_per_trial
        self.size = 2 * int(np.clip(round(16 * (budget / 200) ** 0.6), 4, 64))
        self.budget = Budget(left=budget)
        self.spread = member_spread.spread
        self._is_checked = self._is_broken = self._has_warned = False
        self._probed_at: int | None = None
        self._spare = 0
        self._failed: set[bytes] = set()

    @cached_property
    def archive(self) -> Archive:
        """The results so far."""
        return Archive(self._cache, self.identity, (len(self._space.inputs), self.size))

    @property
    def fit_cache(self) -> Path | None:
        """The file for the simulator's fit to logs, and the results of that fit."""
        return self._cache and self._cache.with_suffix(".fit.cache")

    @property
    def identity(self) -> str:
        """A description of all that the results depend on."""
        inputs = [[name, kind.describe()] for name, kind in self._space.inputs.items()]
        scores = np.round(self.scores, 9).tolist()
        identity = [self.simulator.describe(), inputs, self._names, self._member_spread, scores]
        if len(self.simulator.ensemble) > self.size:
            identity.append("chosen members")
        if self._delays.any():
            identity.append(self._delays.tolist())
        return json.dumps(identity)

    @cached_property
    def scores(self) -> Array:
        """How far each of the `m` members' uncertain parameters, then its inputs, are off."""
        shifts = len(self._space.inputs)
        if not self.simulator.shows_doubt:
            shifts = 2 * int(self._space.is_free.sum()) + 1
        columns = member_scores(self.size, shifts + len(self.simulator.uncertain))
        uncertain = columns[:, shifts:]
        outwardness = (uncertain / np.abs(columns).max()) ** 4
        return np.hstack([uncertain * (1 + TAIL_STRETCH * outwardness), columns[:, :shifts]])

    @cached_property
    def value_scores(self) -> Array:
        """The members' `m x u` uncertain values, in stated standard deviations from the guesses."""
        return self.spread * self.scores[:, : len(self.simulator.uncertain)]

    @cached_property
    def draws(self) -> dict[str, Array]:
        """The members' values of each uncertain parameter."""
        pairs = zip(self.simulator.uncertain.items(), self.value_scores.T, strict=True)
        return {name: uncertain.at(z) for (name, uncertain), z in pairs}

    @cached_property
    def _perturbed(self) -> Members:
        """The members of a simulator that does not say how it may be wrong."""
        return Members(self.simulator.ensemble[0], self.size, int(self._space.is_free.sum()))

    @property
    def _delays(self) -> Array:
        """How late each member is. Only those that are made from a lone objective may be."""
        return np.zeros(self.size) if self.simulator.shows_doubt else self._perturbed.delays

    @property
    def calls(self) -> int:
        """The calls so far."""
        return self.budget.calls

    @property
    def left(self) -> int:
        """The calls that may still be made."""
        return self.budget.left

    @property
    def signal_names(self) -> Sequence[str]:
        """The signals in the simulator's log, once it has run and has given one."""
        return self.archive.notes.get("names", ())

    @property
    def least_calls(self) -> int:
        """The calls that it takes to begin."""
        return _NOISE_RUNS + self.size + 1

    def allow(self, budget: int, spent: int) -> None:
        """Set `left`, given the calls since the last tell, those of earlier sittings included."""
        # The probes' calls are always set aside, so that a restart changes no ask.
        has_probed = self._probed_at is not None and self.calls - self._probed_at <= spent
        self._spare = 0 if has_probed else int(np.clip(budget - spent, 0, _PROBES))
        self.budget.left = max(budget - spent - self._spare, 0)

    def take_change(self) -> bool:
        """Say whether the simulator has changed since this was last asked, or its results kept."""
        if (files := self.simulator.files_digest()) != self._files:
            self._files = files
            self._is_checked = False
            vars(self).pop("archive", None)
            self._note_change()
        elif not self._is_checked and self.archive.members:
            self.prepare()
        has_changed = self._has_changed
        self._has_changed = False
        return has_changed

    def prepare(self) -> None:
        """Before the first call, see that the simulator works and still gives what was kept."""
        archive = self.archive
        start = self._start[None]
        if self._is_broken and archive.names:
            self._at_start()
        is_kept = bool(archive.nominal and archive.members)
        if self._is_checked or (is_kept and self.left + self._spare < _PROBES):
            self._require_outputs()
            return
        self.simulator.require_signature(list(self._space.inputs), load=True)
        if is_kept and self._gives_what_was_kept():
            self._is_checked = True
            self._require_outputs()
            return
        first = self._at_start()
        if is_kept:
            self._note_change()
        names = self._offered(first)
        runs = [[first.outputs[name][0] for name in names]]
        if not np.isfinite(runs).all():
            raise SimulatorError(
                f"The simulator gives NaN or inf for {names[int(np.isfinite(runs).argmin())]} at "
                "the start, which is known to be safe. Correct it, or choose another start."
            )
        while len(runs) < (2 if np.allclose(runs, runs[0], rtol=1e-9, atol=0) else _NOISE_RUNS):
            outputs = self._at_start().outputs
            runs.append([outputs[name][0] if name in outputs else np.nan for name in names])
        noise = np.nan_to_num(np.std(runs, axis=0, ddof=1))
        archive.begin(names, noise, self._choose_members(names))
        archive.add(start, np.array(runs[:1]))
        if first.has_log:
            with suppress(SimulatorError):  # A log that cannot be used matters once one is told.
                self.layout()
        self._is_checked = True
        self._require_outputs()
        if len(runs) > 2:
            warn(
                f"The simulator gives another {names[int(noise.argmax())]} each time that it runs. "
                "That is treated as noise, and costs trials: seed its random numbers."
            )

    def run_start(self) -> None:
        """Run the members at the start, and the simulator all over the ranges, for its scale."""
        if not self.archive.members:
            # Only if the cache was lost after this trial's budget was spent does this add to it.
            self.budget.left = max(self.left, self.size + 1)
            self.run_members(self._start)
            count = min(self.first_look, self.left // 4)
            self.run_nominal(self._space.latin_hypercube(count, np.random.default_rng(0)))

    def run_nominal(self, positions: Array) -> None:
        """Run the simulator as it was stated at `n x d` positions, as far as the budget goes."""
        self.prepare()
        positions = positions[self._allows(positions)]
        fresh = dict(zip(keys_of(positions), positions, strict=True))
        rows = [row for key, row in fresh.items() if key not in self.archive.nominal][: self.left]
        if rows:
            answer = self._call_nominal(np.array(rows))
            self._require_working(answer)
            values = self._values(answer)
            self._failed.update(keys_of(np.array(rows)[answer.failed]))
            for part, lasting in ((answer.worked, True), (answer.failed, False)):
                if part.any():
                    self.archive.add(np.array(rows)[part], values[part], lasting=lasting)
            self._warn_once(answer)

    def run_members(self, position: Array) -> bool:
        """Run all members at one position, and say whether their results are there."""
        (key,) = keys_of(position[None])
        if key in self.archive.members:
            return True
        self.prepare()
        if key not in self.archive.members and self.left > self.size:
            self.run_nominal(position[None])
            if key in self.archive.nominal and not self._is_stable(key):
                # The members' inputs are shifted, so they might all miss the fault.
                unknown = np.full((1, self.size, len(self.archive.names)), np.nan)
                self.archive.add(position[None], unknown, lasting=key not in self._failed)
                return True
            if self.left < self.size:
                return False
            answer = self._call_members(position, np.arange(self.size))
            self._require_working(answer)
            self.archive.add(position[None], self._values(answer)[None], lasting=not answer.failure)
            self._warn_once(answer)
        return key in self.archive.members

    def run_member(self, member: int, positions: Array) -> Array:
        """Return one member's `n x k` outputs at `n x d` positions. They are not kept."""
        shifted = np.array([self._shifted(position)[member] for position in positions])
        answer = self._call_shifted(shifted, np.full(len(positions), member))
        self._require_working(answer)
        return self._values(answer)

    def run_for_logs(self, arguments: Mapping[str, Array]) -> list[SimulatedLog | None]:
        """Return the logs of `n` rows of arguments; `None` for a run that gives none.

        An unstable run needs no log that can be used. It gets one without signals.

        Raises:
            SimulatorError: If the simulator fails, or the log of a stable run cannot be used.
        """
        count = len(next(iter(arguments.values())))
        plants = [self.simulator.ensemble[0]] * count
        answer = call(
            self.simulator, arguments, plants, self._names, self.budget.spend, with_logs=True
        )
        if answer.failure:
            raise SimulatorError(
                f"While it was compared with the logs, the simulator {answer.failure}. No trial is "
                "lost: correct the simulator, or have it return NaN there, and ask again."
            )
        logs = answer.logs
        given = [answer.outputs[name] for name in self._names if name in answer.outputs]
        for run in range(count):
            is_stable = all(np.isfinite(values[run]) for values in given)
            if is_stable and run in answer.log_faults:
                raise SimulatorError(answer.log_faults[run])
            if not is_stable and logs[run] is None:
                logs[run] = UNSTABLE
        return logs

    def layout(self) -> Layout | None:
        """Return what the simulator's logs hold, if it gives any. That may take a call."""
        if self.archive.notes:
            return Layout(**self.archive.notes)
        arguments = self._space.columns(self._start[None], rounded=False)
        (log,) = self.run_for_logs(arguments | self._nominal_values(1))
        if log is None or log is UNSTABLE:
            return None
        layout = Layout.of(log)
        self.archive.note(layout._asdict())
        return layout

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the results, and has no file."""
        state = {**self.__dict__, "_cache": None}
        if "archive" in state:
            state["archive"] = detached = copy.copy(self.archive)
            detached.path = None
        return state

    def _choose_members(self, names: Sequence[str]) -> list[int]:
        """Return the places of `size` members that cover a larger ensemble; else none."""
        members = self.simulator.ensemble
        if len(members) <= self.size:
            return []
        features = constants_of(members)
        if features is None:
            starts = np.tile(self._start, (len(members), 1))
            answer = self._spend(self._space.columns(starts, rounded=False), members)
            unknown = np.full(len(members), np.nan)
            features = np.column_stack([answer.outputs.get(name, unknown) for name in names])
        return covering_rows(features, self.size)

    def _note_change(self) -> None:
        self._has_changed = True
        if self.fit_cache is not None:
            with suppress(OSError):
                self.fit_cache.unlink()
        warn("The simulator has changed. Points that were asked before are no longer certified.")

    def _require_outputs(self) -> None:
        for name in set(self._required) - set(self.archive.names):
            raise SimulatorError(f"{name} is unmeasured, so the simulator must return it.")

    def _gives_what_was_kept(self) -> bool:
        """Repeat the first run, and that of the most extreme member at the newest point."""
        archive = self.archive
        member = np.abs(self.scores).sum(axis=1).argmax(keepdims=True)
        first, kept = next(iter(archive.nominal.values()))
        ran = [key for key in archive.members if self._is_stable(key)] or list(archive.members)
        last, members = archive.members[ran[-1]]
        self._probed_at = self.calls
        self.budget.left += self._spare
        self._spare = 0
        # One member alone may get other solver steps than it did among all of them.
        finite = np.where(np.isfinite(members), members, kept)
        spread = _SAME_SPREAD * np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
        for answer, old, slack in (
            (self._call_nominal(first[None]), kept, 0.0),
            (self._call_members(last, member), members[member[0]], spread),
        ):
            if [name for name in self._names if name in answer.outputs] != archive.names:
                return False
            slack = np.nan_to_num(slack) + 6 * archive.noise
            if not np.isclose(self._values(answer)[0], old, _SAME, slack, equal_nan=True).all():
                return False
        return True

    def _is_stable(self, key: bytes) -> bool:
        return key in self.archive.nominal and bool(np.isfinite(self.archive.nominal[key][1]).all())

    def _shifted(self, position: Array) -> Array:
        if self.simulator.shows_doubt:
            scores = self.scores[:, len(self.simulator.uncertain) :]
            shifted = position + self._member_spread.shift * scores
            shifted = np.where(self._space.is_free, np.clip(shifted, 0, 1), position)
        else:
            (shifted,) = self._perturbed.positions(self._space, position[None])
        return np.where(self._allows(shifted)[:, None], shifted, position)

    def _nominal_values(self, count: int) -> dict[str, Array]:
        return {name: np.full(count, it.guess) for name, it in self.simulator.uncertain.items()}

    def _call_nominal(self, positions: Array) -> Answer:
        arguments = self._space.columns(positions, rounded=False)
        arguments |= self._nominal_values(len(positions))
        return self._spend(arguments, [self.simulator.ensemble[0]] * len(positions))

    def _call_members(self, position: Array, members: Array) -> Answer:
        return self._call_shifted(self._shifted(position)[members], members)

    def _call_shifted(self, positions: Array, members: Array) -> Answer:
        draws = {name: values[members] for name, values in self.draws.items()}
        arguments = self._space.columns(positions, rounded=False) | draws
        ensemble = self.simulator.ensemble
        # A small ensemble goes round, with other shifts each time.
        places = np.resize(self.archive.chosen or range(len(ensemble)), self.size).tolist()
        plants = [made_late(ensemble[places[i]], self._delays[i]) for i in members]
        return self._spend(arguments, plants)

    def _spend(self, arguments: dict[str, Array], plants: Sequence[Any]) -> Answer:
        return call(self.simulator, arguments, plants, self._names, self.budget.spend)

    def _values(self, answer: Answer) -> Array:
        missing = [name for name in self.archive.names if name not in answer.outputs]
        if missing and not answer.failure:
            raise SimulatorError(
                f"The simulator gave {missing[0]} at the start, and now does not. It must return "
                "the same outputs each time, with NaN where it has no value."
            )
        unknown = np.full(len(answer.worked), np.nan)
        return np.column_stack([answer.outputs.get(name, unknown) for name in self.archive.names])

    def _at_start(self) -> Answer:
        answer = self._call_nominal(self._start[None])
        self._is_broken = bool(answer.failure)
        if answer.failure:
            raise SimulatorError(
                f"The simulator {answer.failure}. That is the start, where it must work. No trial "
                "is lost: correct the simulator, and ask again."
            )
        return answer

    def _offered(self, answer: Answer) -> list[str]:
        others = [name for name in answer.outputs if name not in self._names]
        for name in self._names:
            close = get_close_matches(name.lower(), [other.lower() for other in others], 1, 0.8)
            is_jumbled = any(len(name) > 3 and sorted(name) == sorted(it) for it in others)
            if (close or is_jumbled) and name not in answer.outputs:
                raise SimulatorError(
                    f"The simulator returns {others}, and not {name!r}. Did you mean {name!r}? If "
                    "not, leave that output out."
                )
        if self.simulator.is_objective and not answer.outputs:
            raise SimulatorError(
                f"The simulator has none of the outputs {self._names}. A ready objective calls "
                "its cost 'cost'."
            )
        if not (names := [name for name in self._names if name in answer.outputs]):
            raise SimulatorError(
                f"The simulator returns {others}, and none of the study's outputs {self._names}. "
                "Give them the same names."
            )
        return names

    def _require_working(self, answer: Answer) -> None:
        """A failure marks its point as unstable, unless the simulator now fails everywhere."""
        if answer.failure and not answer.worked[-1] and self.left > 0:
            self._at_start()

    def _warn_once(self, answer: Answer) -> None:
        if answer.failure and not self._has_warned:
            self._has_warned = True
            warn(f"The simulator {answer.failure}. Such points count as unsafe.")
