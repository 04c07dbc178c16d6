"""`SafeTuner`: the paper's loop on the engine of `study`. Import it from the top level."""

from functools import partial

from botorch_safeslope.lazy import submodule

__getattr__ = partial(submodule, __name__)
