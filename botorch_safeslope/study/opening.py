"""Opens the journal of a study that is being made from its arguments."""

from __future__ import annotations

import json
import os
from pathlib import Path

from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.journal_v1 import is_of_tuner
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.study.arguments import require_same_names
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.serving import rescore


def open_journal(path: str | os.PathLike[str] | None, problem: Problem) -> Journal | None:
    """Read the journal, if there is one, and check that it has these parameters."""
    if path is None:
        return None
    journal = Journal(path)
    require_same_names(journal, problem)
    return journal


def cache_path(journal: Journal | None) -> Path | None:
    """Return where the simulator's results are kept, beside the journal."""
    if journal is None:
        return None
    return journal.path.with_name(f"{journal.path.name}.cache")


def has_settings(journal: Journal | None, settings: Json) -> bool:
    """Say whether a journal's newest settings are these."""
    as_stored = json.loads(json.dumps(settings))
    return _stored_settings(journal) == as_stored


def resume(journal: Journal | None, settings: Json, search: Search) -> Keeper:
    """Return the keeper of the journal's facts, and record any change of the settings."""
    before = _stored_settings(journal)
    keeper = Keeper(settings, search.release, journal, search.budget)
    # To open a tuner's journal with a study is no edit, so it stays as it is until an ask or tell.
    if before and not is_of_tuner(before) and before != keeper.record.settings:
        keeper.save_settings()
    rescore(keeper, search)
    return keeper


def _stored_settings(journal: Journal | None) -> Json | None:
    if journal is None or journal.record is None:
        return None
    return journal.record.settings
