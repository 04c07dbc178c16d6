"""Safety quantities other than the cost."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from botorch_safeslope.acquisition.constraint import guarding_bound
from botorch_safeslope.checks import as_positive
from botorch_safeslope.models.gridded.priors import Prior


@dataclass(frozen=True)
class Limit:
    """A measured quantity that must stay within `lower <= value <= upper` in every trial.

    Attributes:
        prior: What is known about the quantity.
        noise_sd: The standard deviation of one reading, in the quantity's units.
        upper: The upper bound, or `None`.
        lower: The lower bound, or `None`.
    """

    prior: Prior
    _: KW_ONLY
    noise_sd: float
    upper: float | None = None
    lower: float | None = None

    def __post_init__(self) -> None:
        checked_prior(self.prior)
        guarding_bound(self.lower, self.upper)
        as_positive(self.noise_sd, "noise_sd", or_zero=True)


def checked_prior(prior: object) -> Prior:
    """Return `prior` if it is one."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a SimulatorPrior, MaternPrior or TablePrior, got {prior!r:.80}. "
            "Wrap a simulator in SimulatorPrior."
        )
    return prior
