"""Any order of calls, against a plain list of what was told."""

import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from botorch_safeslope import NoSafePointError, Range, read_journal
from tests.study.support import LIMIT, START, Counted, make, plant, quietly, simulator

CAP = 30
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

    def asked(self, count=None):
        """Return the asks, after checking that each may be tried."""
        with suppress(NoSafePointError), quietly():
            asks = self.study.ask_many(count) if count else [self.study.ask()]
            rows = [row for rows in self.tells for row in rows]
            peaks = [((r["kp"], r["ti"]), 99 if r["peak"] is None else r["peak"]) for r in rows]
            bad = [point for point, peak in peaks if peak > 15]
            safe = [point for point, peak in peaks if peak <= self.limit]
            for ask, *_ in self.study._keeper.record.waiting[-len(asks) :]:
                x = ask.parameters
                assert x in asks
                assert (x["kp"], x["ti"]) not in bad
                assert 0 <= x["kp"] <= 10
                assert 1 <= x["ti"] <= 5
                is_sound = ask.certified and ask.margins["peak"] >= -1e-9
                assert is_sound or x == START or (x["kp"], x["ti"]) in safe
            return asks
        return []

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
        with suppress(NoSafePointError), quietly():
            assert self.study.status_reason
            self.study.explain(x)
            best = self.study.recommend()
            assert best.certified or best.trusted

    @precondition(lambda self: self.tells)
    @rule()
    def undo(self):
        calls = len(self.model.log)
        self.study.undo()
        self.tells.pop()
        assert len(self.model.log) == calls

    @rule(limit=st.sampled_from([None, None, 3.0, LIMIT]))
    def resume(self, limit):
        before, calls = (self.study.history, self.study.pending), len(self.model.log)
        is_same, self.limit = limit in (None, self.limit), limit or self.limit
        self.open()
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


TestSittings = Sittings.TestCase
TestSittings.settings = settings(
    max_examples=9,
    stateful_step_count=14,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
