"""Objectives, ensembles and learned simulators for tuning controllers."""

import lazy_loader

# The objectives need torch, which a study with a `PIDLearner` does without.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
