"""How a family of tasks plugs into the benchmark: list it in `benchmark.FAMILIES`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Family:
    """Tasks that share their methods and their scores. Other families may use the same names.

    Attributes:
        name: Heads the family's tables, and its rows in the CSV files.
        runs: The tasks' names, with the number of runs that each gets by default.
        methods: The methods' names.
        score: `score(task, run, methods)` returns one `NamedTuple` for each method. Its fields
            include `task`, `method` and `run`, and `claims` if the method has a status. Workers
            import the function, so it is defined at the top of a module.
        summarise: Turns the scores of one task and method into figures by name. A figure is a
            number or an `Interval`.
        titles: The figures to print, with their column titles.
        applies: `applies(task, method)` says whether the method can run the task.
        by_default: Likewise, whether it does so when no methods are named.
        obstacle: Says why a task cannot run here, such as a missing package; or returns "".
    """

    name: str
    runs: Mapping[str, int]
    methods: Sequence[str]
    score: Callable[[str, int, Sequence[str]], Sequence[Any]]
    summarise: Callable[[list[Any]], dict[str, Any]]
    titles: Mapping[str, str]
    applies: Callable[[str, str], bool] = lambda task, method: True
    by_default: Callable[[str, str], bool] = lambda task, method: True
    obstacle: Callable[[str], str] = lambda task: ""

    def methods_for(self, task: str, named: Sequence[str] | None) -> list[str]:
        """Return the named methods that can run a task, or its default ones."""
        if named is None:
            named = [method for method in self.methods if self.by_default(task, method)]
        return [m for m in dict.fromkeys(named) if m in self.methods and self.applies(task, m)]
