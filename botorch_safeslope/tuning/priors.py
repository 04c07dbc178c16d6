"""Keeps the import path that the priors had in release 0.2.0."""

from botorch_safeslope.models.gridded.priors import MaternPrior, Prior, SimulatorPrior

__all__ = ["MaternPrior", "Prior", "SimulatorPrior"]
