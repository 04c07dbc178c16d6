"""Confidence bounds, the safe set, and the rules that grow it."""

from pkgutil import iter_modules

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, [module.name for module in iter_modules(__path__)])
