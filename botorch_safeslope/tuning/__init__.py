"""`SafeTuner` and its priors: a front on `study.gridded`. Import them from the top level."""

from functools import partial

from botorch_safeslope.lazy import submodule

__getattr__ = partial(submodule, __name__)
