"""The quantities of one step, and which model may certify each of their bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from botorch.models.model import Model

from botorch_safeslope.acquisition.constraint import SafetyConstraint, guarding_bound
from botorch_safeslope.acquisition.moments import Moments, moments_of
from botorch_safeslope.acquisition.own_model import OwnMoments
from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.acquisition.state import SafeState
from botorch_safeslope.errors import UnsupportedModelError
from botorch_safeslope.models.ar1.model import AR1GP, SimulatorAR1GP
from botorch_safeslope.models.training_data import (
    TrainingData,
    require_units_of_seeds,
    training_data,
)


class Quantity:
    """One side of a modelled output: safe means `sign * f <= limit`, and inf is no limit.

    Attributes:
        moments: Those of the user's model, which give the minimisers and the widths.
        is_trusted: Whether that model's prior was stated, so that it may certify.
    """

    def __init__(
        self, posterior: ExactPosterior, state: SafeState, sign: float, limit: float, trust: bool
    ) -> None:
        self.posterior = posterior
        self.sign = sign
        self.limit = limit
        self.is_trusted = trust or has_stated_prior(posterior.model)
        if isinstance(posterior.model, SimulatorAR1GP) and math.isfinite(limit):
            posterior.model._require_bound(sign, limit, posterior.transform)
        self.moments = moments_of(posterior, state.lattice)

    @cached_property
    def readings(self) -> TrainingData | None:
        """The plant's readings, if the model shows them."""
        return plant_readings(self.posterior)

    def own_moments(self) -> Moments | None:
        """Return the package's own model, if it must certify: alone, or beside a refuted prior."""
        model = self.posterior.model
        is_refuted = isinstance(model, SimulatorAR1GP) and model._is_refuted(self.limit)
        if math.isinf(self.limit) or (self.is_trusted and not is_refuted):
            return None
        readings = required_readings(self.posterior)
        return OwnMoments(self.moments.lattice, readings, self.sign, self.limit)


def has_stated_prior(model: Model) -> bool:
    """Say whether it is known that no part of a model's prior was fitted to safe readings."""
    return isinstance(model, AR1GP) and model._has_stated_prior()


def plant_readings(posterior: ExactPosterior) -> TrainingData | None:
    """Return the training rows at the fixed features, with the grid's `d` columns alone."""
    data = training_data(posterior.model, posterior.columns.width, posterior.transform)
    if data is None or data.inputs.shape[1] != posterior.columns.width:
        return None
    rows, points = posterior.columns.at_fixed(data.inputs)
    return TrainingData(points, data.values[rows], data.variances[rows])


def required_readings(posterior: ExactPosterior) -> TrainingData:
    """Return `plant_readings`, or raise if there are none to certify from."""
    readings = plant_readings(posterior)
    if readings is None:
        transformed = "" if posterior.transform is None else " under its posterior_transform"
        raise UnsupportedModelError(
            f"The training data of this {type(posterior.model).__name__} cannot be read"
            f"{transformed}, so the package's own model cannot certify from them. If you stated "
            "its prior, and fitted or scaled nothing to the readings, pass trust_model=True. "
            "Otherwise use an exact GP, such as SingleTaskGP."
        )
    return readings


def quantities_of(
    objective: ExactPosterior, state: SafeState, constraints: Any, trust: bool
) -> list[Quantity]:
    """List the objective, and then each side of each constraint."""
    if not isinstance(constraints, Sequence) or not all(
        isinstance(constraint, SafetyConstraint) for constraint in constraints
    ):
        raise TypeError(f"constraints must be a list of SafetyConstraint, got {constraints!r:.80}.")
    if state.threshold is None and not constraints:
        raise ValueError("threshold is None and there are no constraints, so nothing defines safe.")
    sign = -1.0 if state.maximize else 1.0
    limit = math.inf if state.threshold is None else sign * state.threshold
    quantities = [Quantity(objective, state, sign, limit, trust)]
    for constraint in constraints:
        fixed: Mapping[int, float] | None = constraint.fixed_features
        posterior = ExactPosterior(constraint.model, state.grid.dim, fixed)
        for sign, bound in guarding_bound(constraint.lower, constraint.upper).sides:
            quantities.append(Quantity(posterior, state, sign, sign * bound, trust))
    seeds = state.seeds.numpy()
    for quantity in quantities:
        if quantity.readings is not None:
            inputs = quantity.readings.inputs
            require_units_of_seeds(inputs, seeds, state.grid.bounds.numpy(), state.step)
    return quantities
