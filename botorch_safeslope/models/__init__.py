"""Gaussian-process models. Import the public ones from the top level."""

from functools import partial

from botorch_safeslope.lazy import submodule

__getattr__ = partial(submodule, __name__)
