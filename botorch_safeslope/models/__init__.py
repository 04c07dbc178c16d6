"""Gaussian-process models. Import the public ones from the top level."""

from pkgutil import iter_modules

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, [module.name for module in iter_modules(__path__)])
