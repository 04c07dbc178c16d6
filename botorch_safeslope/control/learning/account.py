"""A loop's members in the form that a study takes."""

from __future__ import annotations

from functools import partial

import numpy as np

from botorch_safeslope.control.learning.gains import Stated
from botorch_safeslope.control.learning.law_in_words import law_in_words, time_unit_of
from botorch_safeslope.control.learning.loop import LOAD_OUTPUTS, Loop, as_points
from botorch_safeslope.control.learning.margins import ANGLES, MARGINS, MOST
from botorch_safeslope.simulation.learner import Members, Response, Review
from botorch_safeslope.space.named import Point


def members_of(loop: Loop) -> Members:
    """Return what a study needs of a loop's members."""
    process = loop.process

    def responses() -> list[Response]:
        found = []
        for number, test in enumerate(process.family.tests[: len(loop.tests)]):
            replayed = test.origin + process.family.replayed(process.scores, number)
            found.append(Response(test.time, replayed, test.origin + test.measurement))
        return found

    def foresee(x: Point) -> Response:
        first = loop.tests[0]
        measurements, _ = loop.step_response(as_points(x))
        return Response(first.time, first.origin + measurements[0])

    return Members(
        at=np.errstate(all="ignore")(loop.outputs),
        misfit=loop.misfit,
        findings=process.findings(),
        responses=responses,
        foresee=foresee,
        refutation=loop.refutation,
        model=loop,
        review=partial(_review, loop),
        law=None if loop.law is None else partial(law_in_words, loop.law, loop.stated),
        units=_units(loop.stated),
    )


@np.errstate(all="ignore")  # Members may be unstable.
def _review(loop: Loop, x: Point) -> Review:
    """Return the members' margins and responses at one set of gains, for the report."""
    points = as_points(x)
    first = loop.tests[0]
    outputs = loop.outputs(points, [*MARGINS, *LOAD_OUTPUTS])
    figures = {name: values[0] for name, values in outputs.items()}
    is_unstable = figures["gain_margin"] == 0
    # The search needs finite outputs, so these stand for "without end".
    caps = {"ms": MOST, "gain_margin": MOST, "delay_margin": first.duration * (1 - 1e-9)}
    for name, cap in caps.items():
        figures[name] = np.where(figures[name] >= cap, np.inf, figures[name])
    for name in LOAD_OUTPUTS:
        figures[name] = np.where(is_unstable, np.inf, figures[name])
    measurements, actions = loop.step_response(points)
    load = loop.load_response(points)[0]
    return Review(
        figures=figures,
        setpoint=first.origin + first.setpoint,
        measurement=Response(first.time, first.origin + measurements[0]),
        output=Response(first.time, actions[0]),
        load=Response(first.dt * np.arange(load.shape[1]), load),
        frequency=ANGLES / first.dt,
        open_loop=loop.frequency_response(points)[0],
    )


def _units(stated: Stated) -> dict[str, str]:
    units = {} if stated.span is None else {"pb": "%"}
    unit = time_unit_of(stated)
    if unit:
        units |= {"time": "s", "ti": unit, "td": unit}
    return units
