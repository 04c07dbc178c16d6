"""Keeps the import path that `read_journal` had in release 0.1.0."""

from botorch_safeslope.study.journal import read_journal

__all__ = ["read_journal"]
