"""What a change of settings does to the trials so far. None may make an unsafe one count less."""

from __future__ import annotations

from collections.abc import Iterator

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.tables.units import same_unit

_UNCHANGED = "The journal is unchanged."


def require_harmless(record: Record, after: Problem) -> None:
    """Raise unless every reading keeps its meaning, and every broken limit its name."""
    for name, unit in _units_in_use(record).items():
        new = after.units.get(name)
        if new and not same_unit(unit, new):
            raise JournalError(
                f"The trials so far give {name} in {unit!r}, and the study now has {new!r}. "
                f"Nothing is converted. {_UNCHANGED} Keep {unit!r}, or export the trials, "
                "convert them, and import them into a new journal."
            )
    before = record.problem
    for number, name, sign, value in _breaches(record):
        fault = _fault(before, after, name, sign, value)
        if fault:
            x = describe_point(record.trials[number - 1].x)
            raise JournalError(
                f"Trial {number} at {x} read {name} = {value:.6g}, which broke the limit "
                f"{before.limit_text(name, sign)}. It would count for less, since {fault}. "
                f"{_UNCHANGED} Keep that limit. If the rig allows such a reading, first relax the "
                "limit by its name, and change nothing else. To rename an output, export the "
                "trials, rename its column, and import them into a new journal."
            )


def warn_of_lifted_bans(record: Record, before: Problem) -> None:
    """Name the trials that broke a limit which has now been relaxed."""
    numbers = [
        str(number)
        for number, trial in enumerate(record.trials, 1)
        if before.went_wrong(trial) and not record.problem.went_wrong(trial)
    ]
    if numbers:
        warn(
            f"Trial {', '.join(numbers):.200} broke a limit, and now counts as if it had not, "
            "since a limit was relaxed. Such points may be asked again."
        )


def _breaches(record: Record) -> Iterator[tuple[int, str, float, float]]:
    """Yield the trial's number, the output, the side and the reading of each broken limit."""
    for number, trial in enumerate(record.trials, 1):
        if trial.blew_up:  # It is banned whatever the limits are.
            continue
        for name in record.problem.limited:
            value = trial.readings.get(name)
            for sign, level in record.problem.bounds[name].sides:
                if value is not None and sign * (value - level) > 0:
                    yield number, name, sign, value


def _fault(before: Problem, after: Problem, name: str, sign: float, value: float) -> str:
    """Return how an edit takes the weight from a reading past a limit, or nothing."""
    level = dict(after.bounds[name].sides).get(sign) if name in after.bounds else None
    if level is None:
        return "the study no longer has that limit"
    if name in after.unmeasured and name not in before.unmeasured:
        return f"{name} is now unmeasured"
    has_same_unit = bool(before.units.get(name)) == bool(after.units.get(name))
    if sign * (value - level) <= 0 and not has_same_unit:
        return "the limit and its unit have changed together, and nothing is converted"
    return ""


def _units_in_use(record: Record) -> dict[str, str]:
    """Return the unit that was last stated for each name while it had values."""
    units: dict[str, str] = {}
    told: set[str] = set()
    for edition, end in record.edition_ends():
        for trial in record.trials[edition.first_trial : end]:
            told.update(trial.x, trial.readings)
        for withdrawal in record.withdrawn:
            if withdrawal.after <= end:
                told.update(withdrawal.x, withdrawal.shown)
        stated = edition.settings["units"]
        units |= {name: unit for name, unit in stated.items() if unit and name in told}
    return units
