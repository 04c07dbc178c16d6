"""Confidence bounds, the safe set, and the rules that grow it."""

from functools import partial

from botorch_safeslope.lazy import submodule

__getattr__ = partial(submodule, __name__)
