"""Any order of calls, against a plain list of what was told."""

import tempfile
from pathlib import Path

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from botorch_safeslope import NoSafePointError, Range, read_journal
from tests.study.support import LIMIT, START, Counted, make, plant, quietly, simulator

CAP = 30
# Many rules may be refused or skipped, so the test fails unless each of these was reached.
TO_CHECK = {
    "a new point",
    "a batch",
    "an ask after a ban",
    "a recommendation",
    "an undo",
    "a resume",
}
CHECKED = set()
POINTS = st.fixed_dictionaries({"kp": st.integers(0, 12), "ti": st.integers(0, 6)})


class Sittings(RuleBasedStateMachine):
    @initialize(simulated=st.booleans())
    def begin(self, simulated):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "run.jsonl"
        self.model, self.simulated, self.limit = Counted(), simulated, LIMIT
        self.tells, self.cap = [], 2 * CAP
        self.open()
        self.measure(1)
        assert len(self.tells) == 1

    def open(self):
        self.study = make(
            {"kp": Range(0, 10, step=0.05), "ti": Range(1, 5)},
            upper={"peak": self.limit},
            simulator=simulator(self.model, calls_per_trial=CAP) if self.simulated else None,
            journal=self.path,
        )

    def told(self, *rows):
        self.tells.append(rows)
        self.cap = CAP if self.model.take() else self.cap

    def tell(self, x, readings):
        with quietly():
            self.study.tell_failure(x) if readings is None else self.study.tell(x, readings)
        self.told(x | (readings or {"cost": None, "peak": None}))

    def rows(self):
        return [row for rows in self.tells for row in rows]

    def all_went_well(self):
        """Whether the start was measured, and every trial read a plausible, safe peak."""
        rows = self.rows()
        has_start = any(START.items() <= row.items() for row in rows)
        return has_start and all(row["cost"] and row["peak"] <= self.limit for row in rows)

    def asked(self, count=None):
        """Return the asks, after checking that each may be tried. A refusal needs a cause."""
        with quietly():
            must_answer = count in (None, 1) and not self.study.pending
            must_answer &= self.all_went_well() or not self.tells
            try:
                asks = self.study.ask_many(count) if count else [self.study.ask()]
            except NoSafePointError:
                assert not must_answer
                return []
        assert len(asks) == (count or 1)
        waiting = [ask.assessment for ask in self.study._keeper.record.waiting]
        for x in asks:
            self.check_ask(next(ask for ask in reversed(waiting) if ask.parameters == x))
        if len(asks) > 1:
            CHECKED.add("a batch")
        return asks

    def check_ask(self, ask):
        x = ask.parameters
        peaks = [row["peak"] for row in self.rows() if x.items() <= row.items()]
        assert all(peak is not None and peak <= 15 for peak in peaks)
        assert 0 <= x["kp"] <= 10
        assert 1 <= x["ti"] <= 5
        is_sound = ask.certified and ask.margins["peak"] >= -1e-9
        assert is_sound or x == START or any(peak <= self.limit for peak in peaks)
        if x != START and not peaks:
            CHECKED.add("a new point")
        if any(row["peak"] is None or row["peak"] > 15 for row in self.rows()):
            CHECKED.add("an ask after a ban")

    @rule(count=st.integers(1, 2))
    def measure(self, count):
        for _ in range(count):
            for x in self.asked():
                self.tell(x, plant(**x))

    @rule(peak=st.sampled_from([None, 20.0, 1e50, -9.0]))
    def go_wrong(self, peak):
        for x in self.asked():
            self.tell(x, peak and {"cost": None, "peak": peak})

    @rule(x=POINTS)
    def tell_any_point(self, x):
        self.tell(x, plant(**x))

    @rule(points=st.lists(POINTS, min_size=1, max_size=3))
    def import_a_table(self, points):
        rows = [x | plant(**x) for x in points]
        with quietly():
            try:
                self.study.tell_table(rows)
            except ValueError:
                assert any(row in told for row in rows for told in self.tells)
            else:
                self.told(*rows)

    @rule(count=st.integers(1, 3))
    def ask_many(self, count):
        before = self.study.pending
        batch = self.asked(count)
        assert self.study.pending == before + batch
        assert len({tuple(x.values()) for x in before + batch}) == len(before + batch)

    @precondition(lambda self: self.study.pending)
    @rule(cancel=st.booleans())
    def settle_a_pending_point(self, cancel):
        x = self.study.pending[-1]
        self.study.cancel(x) if cancel else self.tell(x, plant(**x))
        assert x not in self.study.pending

    @rule(x=POINTS)
    def question(self, x):
        with quietly():
            assert self.study.status_reason
            try:
                self.study.explain(x)
                best = self.study.recommend()
            except NoSafePointError:
                assert not self.all_went_well()
                return
        assert best.certified or best.trusted
        CHECKED.add("a recommendation")

    @precondition(lambda self: self.tells)
    @rule()
    def undo(self):
        calls = len(self.model.log)
        self.study.undo()
        self.tells.pop()
        CHECKED.add("an undo")
        assert len(self.model.log) == calls

    @rule(limit=st.sampled_from([None, None, 3.0, LIMIT]))
    def resume(self, limit):
        before, calls = (self.study.history, self.study.pending), len(self.model.log)
        is_same, self.limit = limit in (None, self.limit), limit or self.limit
        self.open()
        CHECKED.add("a resume")
        assert not is_same or (self.study.history, self.study.pending) == before
        assert len(self.model.log) == calls

    @invariant()
    def nothing_is_lost_and_the_cap_holds(self):
        kept = [{k: row[k] for k in ("kp", "ti", "cost", "peak")} for row in self.study.history]
        assert kept == [row for rows in self.tells for row in rows]
        assert len(self.model.log) <= self.cap

    def teardown(self):
        if hasattr(self, "study"):
            assert read_journal(self.path) == self.study.history
            self.folder.cleanup()


def test_any_order_of_calls_keeps_the_trials_and_asks_soundly():
    CHECKED.clear()
    options = settings(
        max_examples=9,
        stateful_step_count=14,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
    )
    run_state_machine_as_test(Sittings, settings=options)
    assert CHECKED >= TO_CHECK
