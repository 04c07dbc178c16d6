"""Safe Bayesian optimisation for BoTorch, and a tuner built on it."""

import lazy_loader

# Everything loads on first use: torch takes seconds to import, and most commands do without it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
