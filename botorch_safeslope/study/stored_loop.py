"""What a learner's members expect of one loop, in the form that an outlook's details hold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.codec import read_numbers, write_numbers
from botorch_safeslope.simulation.learner import Review

COMPARED = ("start", "recommended")
_DRAWN_POINTS = 150
_LARGEST = 1e30  # An unstable member's response overflows.


class Band(NamedTuple):
    """The members' least, median and greatest value at each place `x` of a curve."""

    x: Array
    low: Array
    median: Array
    high: Array


class StoredReview(NamedTuple):
    """A `Review`, in brief.

    Attributes:
        unstable: The number of the `members` whose loop is unstable.
        figures: By name, the members' least, median and greatest value.
        bands: Those of "setpoint", "measurement", "output" and "load" over the time, and of the
            open loop's "gain", in dB, and "phase", in degrees, over the frequency.
    """

    members: int
    unstable: int
    figures: Mapping[str, Array]
    bands: Mapping[str, Band]


class StoredLoop(NamedTuple):
    """The reviews of those of `COMPARED` that are known. A refuted fit has none."""

    reviews: Mapping[str, StoredReview]
    units: Mapping[str, str]
    refutation: str


def describe_loop(
    reviews: Mapping[str, Review], units: Mapping[str, str], refutation: str
) -> dict[str, Any]:
    """Return the JSON values that `read_loop` takes."""
    described = {name: _describe(review) for name, review in reviews.items()}
    return {"reviews": described, "units": dict(units), "refutation": refutation}


def read_loop(stored: Mapping[str, Any]) -> StoredLoop:
    """Return what `describe_loop` was given."""
    reviews = {}
    for name, review in stored["reviews"].items():
        figures = {key: read_numbers(text) for key, text in review["figures"].items()}
        bands = {
            key: Band(*read_numbers(text).reshape(4, -1)) for key, text in review["bands"].items()
        }
        reviews[name] = StoredReview(review["members"], review["unstable"], figures, bands)
    return StoredLoop(reviews, stored["units"], stored["refutation"])


def _describe(review: Review) -> dict[str, Any]:
    time = review.measurement.time
    with np.errstate(divide="ignore"):
        gain = 20 * np.log10(np.abs(review.open_loop))
    bands = {
        "setpoint": _band(time, review.setpoint[None]),
        "measurement": _band(time, review.measurement.members),
        "output": _band(time, review.output.members),
        "load": _band(review.load.time, review.load.members),
        "gain": _band(review.frequency, gain),
        "phase": _band(review.frequency, _phase(review.open_loop)),
    }
    return {
        "members": len(review.open_loop),
        "unstable": int((review.figures["gain_margin"] == 0).sum()),
        "figures": {
            name: write_numbers(_spread(values)) for name, values in review.figures.items()
        },
        "bands": bands,
    }


def _phase(responses: Array) -> Array:
    """Return continuous phases in degrees, which begin between -270 and 90."""
    phases = np.degrees(np.unwrap(np.angle(responses)))
    return np.where(phases[:, :1] > 90, phases - 360, phases)


def _spread(values: Array) -> Array:
    return np.array([values.min(axis=0), np.median(values, axis=0), values.max(axis=0)])


def _band(x: Array, members: Array) -> str:
    """Thin a curve. The band of each block spans all its samples, so it loses no peak."""
    members = np.nan_to_num(members, nan=_LARGEST).clip(-_LARGEST, _LARGEST)
    low, median, high = _spread(members)
    rows = np.arange(0, len(x), math.ceil(len(x) / _DRAWN_POINTS))
    # A block reaches half way to the next row on either side.
    edges = np.append(0, (rows[:-1] + rows[1:]) // 2 + 1)
    low = np.minimum.reduceat(low, edges)
    high = np.maximum.reduceat(high, edges)
    return write_numbers(np.array([x[rows], low, median[rows], high]))
