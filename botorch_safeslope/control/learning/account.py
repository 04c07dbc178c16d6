"""A loop's members in the form that a study takes."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.loop import Loop
from botorch_safeslope.simulation.learner import Members, Response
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
        return Response(first.time, first.origin + loop.step_response(_as_points(x))[0][0])

    return Members(
        at=np.errstate(all="ignore")(loop.outputs),
        misfit=loop.misfit,
        findings=process.findings(),
        responses=responses,
        foresee=foresee,
        refutation=process.refutation,
        model=loop,
    )


def _as_points(x: Point) -> dict[str, Array]:
    return {name: np.array([value]) for name, value in x.items()}
