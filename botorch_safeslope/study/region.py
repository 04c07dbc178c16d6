"""The points that a study may ask or recommend in one context.

A `Region` is the `Certifier` of `risk/`, with three more reasons to refuse a point: a trial rules
it out (`study.bans`), it has too little margin after an alarm, or the simulator fails there. A
search calls `certify`, and `final_certificate` decides whether the point it found is certified.

The *anchors* are the starts and the points measured safe, and every trial lies within a step of
one. Moved into this context, they are the *known* points, which may serve in four ways:

    Use                Which known points qualify                        Decided by
    -----------------  ------------------------------------------------  -------------------
    To be asked        Those that are certified, starts, or measured     `assessing.assess`
                       safe.
    As the fallback    Starts, and those measured safe. One is repeated  `fallback`
                       if nothing new can be certified.
    As reliable        Those that are certified, starts, cleared after   `is_reliable`
                       an alarm, or measured safe and with a risk of at
                       most `Policy.measured_risk`.
    To be recommended  The reliable ones. After an alarm, they must      `best`
                       also keep the reserve of margin, unless they are
                       starts or were cleared.

A point that a trial or the user's rule excludes qualifies for none of these.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.models.surrogate import Surrogate
from botorch_safeslope.risk.certifier import Certificate, Certifier, Refusal
from botorch_safeslope.risk.descent import Plant
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.bans import NO_TRIAL, Bans
from botorch_safeslope.study.trial_table import WITHDRAWN, TrialTable, is_among

_CENTRES = 3


class Region(Certifier):
    """The guard's certifier, which also heeds the bans, an alarm and the simulator's failures.

    Attributes:
        starts: The positions of the starts that hold in this context, and that no trial refutes.
        start_points: The same, by name.
        recommended: The recommendation once it has been given, so that it stays the same.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        risk: float,
        trials: TrialTable,
        bans: Bans,
        rule: Rule,
        context: Point,
        archive: Archive | None,
        max_step: float,
    ) -> None:
        self.trials = trials
        self.bans = bans
        self.context = context
        self.archive = archive
        self.recommended: Assessment | None = None
        problem = trials.problem
        self.problem = problem
        self.policy = trials.policy
        space = problem.space

        # A start holds here unless it names another context.
        here = [
            context | x
            for x in problem.starts
            if all(x.get(name, value) == value for name, value in context.items())
        ]
        positions = space.positions(here)
        blamed = bans.blamed(positions)
        stands = blamed == NO_TRIAL
        self.start_points = list(compress(here, stands))
        self.starts = positions[stands]

        anchors = distinct(np.concatenate([self.starts, trials.safe_observed]))
        if not len(anchors):
            raise NoSafePointError(_why_no_anchor(blamed))
        domain = replace(space.domain(problem.starts[0] | context), allows=rule)
        super().__init__(surrogate, risk, domain, anchors, max_step)

    def screen(self, positions: Array, emulator_sd_factor: float) -> Certificate:
        """Also refuse what is banned, lacks the reserve, or has made the simulator fail."""
        certificate = super().screen(positions, emulator_sd_factor)
        return (
            certificate.refusing(self.bans.blamed(positions) != NO_TRIAL, Refusal.BAN)
            .refusing(certificate.forecast.margin < self._reserve, Refusal.RESERVE)
            .refusing(self._has_failed(positions), Refusal.SIMULATOR)
        )

    def final_certificate(self, positions: Array) -> Certificate:
        """Judge `n x d` positions as strictly as a trial requires.

        Beyond `certify`, it widens the error of interpolating the members, and refuses the
        positions where the simulator `may_fail`.
        """
        certificate = self.certify(positions, self.policy.emulator_sd_factor)
        return certificate.refusing(self.may_fail(positions), Refusal.SIMULATOR)

    def may_fail(self, positions: Array) -> Array:
        """Say at which of `n x d` positions the simulator has not run, and has failed nearby.

        `certify` leaves this out, so that a search can still go there and run the simulator.
        """
        if self.archive is None:
            return np.zeros(len(positions), dtype=bool)
        failures = self.archive.failures()
        if not len(failures):
            return np.zeros(len(positions), dtype=bool)
        has_run = is_among(positions, self.archive.nominal)
        to_failure = self.domain.steps(positions, failures).min(axis=1)
        return ~has_run & (to_failure <= self.reach * 2)

    def _has_failed(self, positions: Array) -> Array:
        """Say at which of `n x d` positions the simulator has run, and gave NaN or inf."""
        is_failed = np.zeros(len(positions), dtype=bool)
        if self.archive is None:
            return is_failed
        for row, key in enumerate(keys_of(positions)):
            if key in self.archive.nominal:
                _, values = self.archive.nominal[key]
                is_failed[row] = not np.isfinite(values).all()
        return is_failed

    def is_start(self, positions: Array) -> Array:
        """Say which of `n x d` positions the user vouched for."""
        return is_among(positions, set(keys_of(self.starts)))

    def take_focus(self) -> None:
        """Have the interpolation be most exact where the newest trials lie in this context."""
        if self.surrogate.table is not None:
            newest = self.domain.snap(self.anchors[-_CENTRES:])
            self.surrogate.table.refresh(newest.mean(axis=0))

    @cached_property
    def known(self) -> Certificate:
        """The starts, and the points measured safe, as they can be asked in this context."""
        told = self.trials.safe_observed
        space = self.problem.space
        # Leave a measured point unrounded, so that it still matches its observation.
        is_continuous = (space.gaps(told) == 0) & space.is_free
        is_in_range = (told >= 0) & (told <= 1)
        askable = np.where(is_continuous & is_in_range, told, self.domain.snap(told))
        positions = np.concatenate([self.starts, askable])
        return self.certify(distinct(positions), self.policy.emulator_sd_factor)

    @cached_property
    def is_reliable(self) -> Array:
        """For each known point, whether it is reliable; see the table above."""
        known = self.known
        is_measured_safe = self.trials.is_safe_observed(known.positions)
        has_small_risk = known.risk <= self.policy.measured_risk
        needs_no_certificate = self._is_start_or_cleared | (is_measured_safe & has_small_risk)
        is_excluded = known.has(Refusal.RULE | Refusal.BAN)
        return known.certified | (needs_no_certificate & ~is_excluded)

    @cached_property
    def fallback(self) -> int:
        """The row of the known point to fall back on.

        It has the largest predicted margin less one sd. Reliable points come before the others.
        """
        known = self.known
        forecast = known.forecast
        rows = self.trials.is_safe_observed(known.positions) | self.is_start(known.positions)
        rows &= ~known.has(Refusal.RULE | Refusal.BAN)
        if not rows.any():
            where = f" in this context, {describe_point(self.context)}" if self.context else ""
            raise NoSafePointError(
                f"No point within the ranges is known to be safe{where}. Give a start that "
                + ("is, or move there in small steps." if self.context else "is, or widen them.")
            )
        rows = _preferring(rows, self.is_reliable)
        sd = np.max([forecast.outputs[name].sd for name, _ in self.surrogate.sides], axis=0)
        return int(np.where(rows, forecast.margin - sd, -np.inf).argmax())

    @cached_property
    def best(self) -> int:
        """The row of the known point to recommend: the one with the best predicted objective.

        If none qualifies, it is the fallback.
        """
        known = self.known
        keeps_reserve = ~known.has(Refusal.RESERVE)
        rows = self.is_reliable & (keeps_reserve | self._is_start_or_cleared)
        if not rows.any():
            return self.fallback
        # A start that was tried and did not read safe is recommended only if nothing else can be.
        is_sound = known.certified | ~self.trials.is_unproven(known.positions)
        rows = _preferring(rows, is_sound)
        # A start that is yet to be measured comes after the points that are shown to be safe.
        is_shown = known.certified | self.trials.is_safe_observed(known.positions)
        rows = _preferring(rows, is_shown)
        merit = np.where(rows, self.merit(known), -np.inf)
        merit[known.certified] += self.policy.risk_price  # This decides a near tie.
        return int(merit.argmax())

    @cached_property
    def centres(self) -> Array:
        """Where to search: the recommendation, the next best known points, and the newest."""
        known = self.known
        costs = np.where(self.is_reliable, known.forecast.cost, np.inf)
        ranked = np.argsort(costs, kind="stable")
        newest = len(costs) - 1
        return known.positions[[self.best, *ranked[:_CENTRES], newest]]

    def merit(self, certificate: Certificate) -> Array:
        """Score points as recommendations: by the objective's predicted value."""
        return -certificate.forecast.cost

    def gain_on_best(self, costs: Array | float) -> Array:
        """Return by how much warped costs beat the best known one, in the objective's units."""
        problem = self.problem
        warp = self.surrogate.outputs[problem.objective].warp
        best = problem.sign * warp.back(problem.sign * self.known.forecast.cost[self.best])
        others = problem.sign * warp.back(problem.sign * costs)
        return best - others

    def member_as_plant(self, member: int, run: Callable[[int, Array], Array]) -> Plant:
        """Return a function from positions to one member's warped cost and margins.

        The member is corrected by its residuals at the readings, and then shifted so that it meets
        the forecast at the recommendation. Outputs that it lacks are taken from the forecast.

        Args:
            run: Gives a member's `n x k` outputs at `n x d` positions, which the rule allows.
        """
        model = self.surrogate

        def corrected(positions: Array) -> Array:
            is_allowed = self.domain.allows(positions)
            outputs = np.full((len(positions), len(model.simulated)), np.nan)
            if is_allowed.any():
                outputs[is_allowed] = run(member, positions[is_allowed])
            return model.corrected(member, positions, outputs)

        at_known = self.known.forecast.outputs
        means = np.array([at_known[name].mean[self.best] for name in model.simulated])
        offsets = means - corrected(self.centres[:1])[0]

        def plant(positions: Array) -> Array:
            values = dict(zip(model.simulated, (corrected(positions) + offsets).T, strict=True))
            if len(values) < len(model.outputs):
                forecast = model.predict(positions).outputs
                values = {name: it.mean for name, it in forecast.items()} | values
            columns = [self.problem.sign * values[self.problem.objective]]
            for name, output in model.outputs.items():
                columns += [sign * (level - values[name]) for sign, level in output.levels]
            return np.column_stack(columns)

        return plant

    @cached_property
    def _is_start_or_cleared(self) -> Array:
        """For each known point, whether it counts as safe whatever the model says of it."""
        positions = self.known.positions
        return self.is_start(positions) | self.trials.is_cleared(positions)

    @cached_property
    def _reserve(self) -> float:
        """The margin that is kept after an alarm."""
        if not (self.trials.reserve and len(self.trials.safe_observed)):
            return -np.inf
        margins = self.surrogate.predict(self.trials.safe_observed).margin
        return self.trials.reserve * margins.max()


def _why_no_anchor(blamed: Array) -> str:
    """Return why no point is safe, given the number of the trial that rules out each start."""
    if WITHDRAWN in blamed:
        return (
            "No point is safe: the start's log was refused and shows a broken limit, and no "
            "other point was measured safe. Tell the start again, or cancel it."
        )
    cause = f"trial {blamed[0]} ruled the start out" if len(blamed) else "no start holds here"
    return (
        f"No point is safe: {cause}, and no other was measured safe. If a trial was "
        "mistyped, undo it. Otherwise check the limits and their sign, or give another "
        "start."
    )


def _preferring(rows: Array, is_preferred: Array) -> Array:
    """Narrow a mask to the preferred rows, unless that leaves none."""
    narrowed = rows & is_preferred
    return narrowed if narrowed.any() else rows


def distinct(positions: Array) -> Array:
    """Return `n x d` positions without repeats, in their order."""
    rows: dict[bytes, int] = {}
    for row, key in enumerate(keys_of(positions)):
        rows.setdefault(key, row)
    return positions[list(rows.values())]
