"""Exact linear algebra, whatever GPyTorch's global settings are."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gpytorch import settings


@contextmanager
def exact_solves() -> Iterator[None]:
    """Use Cholesky factors at any size; iterative solves can be off by several sd."""
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(sys.maxsize):
        yield
