"""Keeps the import path that `Grid` had in release 0.1.0."""

from botorch_safeslope.space.grid import Grid

__all__ = ["Grid"]
