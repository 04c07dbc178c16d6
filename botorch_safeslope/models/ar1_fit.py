"""Keeps the import path that `fit_ar1` had in release 0.1.0."""

from botorch_safeslope.models.ar1.fit import fit_ar1

__all__ = ["fit_ar1"]
