"""Keeps the import path that `Rehearsal` had in release 0.1.0."""

from botorch_safeslope.study.rehearsal import Rehearsal

__all__ = ["Rehearsal"]
