"""The public figures. Each takes a `Study` or the path of a journal."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from matplotlib.figure import Figure

from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.plotting import learned, plane, trials
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.study import Study
from botorch_safeslope.study.summary import RecordView

Source: TypeAlias = Study | str | os.PathLike[str]


def read(source: Source, argument: str) -> tuple[RecordView, Path | None]:
    """Return the facts, brought up to date unless they come from a file, and their journal."""
    if isinstance(source, str | os.PathLike):
        journal = Journal(source)
        return RecordView(journal.existing_record()), journal.path
    if not isinstance(source, Study):
        raise TypeError(
            f"{argument} must be a Study or a journal's path, got {type(source).__name__}."
        )
    with suppress(SimulatorError):  # The trials can be shown all the same.
        current_outlook(source._keeper, source._search)
    return RecordView(source._keeper.record), source._keeper.path


def plot_outputs(study: Source) -> Figure:
    """Draw each output over the trials, with the limits that held at the time.

    Asked, imported and failed trials, and those chosen by hand, have markers of their own. One
    that went wrong lies on the edge if it has no reading, or one far off the scale.
    """
    return trials.outputs_chart(read(study, "study")[0], stacked=True).figure()


def plot_progress(tuner: Source) -> Figure:
    """Draw each trial's objective, and the recommendation's predicted one with its interval."""
    return trials.progress_chart(read(tuner, "tuner")[0]).figure()


def plot_predictions(tuner: Source) -> Figure:
    """Draw each reading against what was predicted before it, for every output."""
    return trials.predictions_chart(read(tuner, "tuner")[0]).figure()


def plot_effects(study: Source) -> Figure:
    """Draw each output along each parameter, with the others as recommended.

    The band is two standard deviations to each side, and is no certificate. Where the journal
    holds no such curves, the readings are drawn against each parameter.
    """
    return learned.effects_chart(read(study, "study")[0]).figure()


def plot_simulator(study: Source) -> Figure:
    """Draw each reading against what the simulator gives with its stated values.

    Raises:
        ValueError: If no trial has both.
    """
    chart = trials.simulator_chart(read(study, "study")[0])
    if chart is None:
        raise ValueError(
            "No trial has both a reading and a simulated value. That takes a Study with a "
            "simulator, and a trial that it asked for. plot_predictions needs neither."
        )
    return chart.figure()


def plot_schedule(study: Source) -> Figure:
    """Draw the recommended parameters over the context. Only the marked points are certified.

    Raises:
        ValueError: If the study has no context, or no schedule yet.
    """
    view = read(study, "study")[0]
    if not view.problem.space.context:
        raise ValueError("A schedule needs a context. Name one with Study(..., context=...).")
    chart = learned.schedule_chart(view)
    if chart is None:
        raise ValueError(f"There is no schedule. {view.caveat or 'Measure the start first.'}")
    return chart.figure()


def plot_safe_set(tuner: Source, parameters: Sequence[str | int] | None = None) -> Figure:
    """Draw the trials and the recommendation over two parameters.

    A study certifies one point at a time, so no region is shaded.

    Args:
        tuner: The study to draw, or its journal's path.
        parameters: Two names or axis numbers; by default the first two. With one, the objective
            goes on the vertical axis.
    """
    view = read(tuner, "tuner")[0]
    names = _chosen(list(view.problem.space.inputs), parameters)
    return plane.plane_chart(view, names).figure()


def _chosen(inputs: list[str], parameters: Sequence[str | int] | None) -> list[str]:
    if parameters is None:
        return inputs[:2]
    known = {name: name for name in inputs} | dict(enumerate(inputs))
    wanted = [parameters] if isinstance(parameters, str | int) else list(parameters)
    names = [known[name] for name in wanted if name in known]
    if len(set(names)) != len(wanted) or len(names) not in (1, 2):
        raise ValueError(
            f"parameters must be one or two of {inputs}, or their numbers, got {wanted}."
        )
    return names
