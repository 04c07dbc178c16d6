"""`SafeTuner`: the paper's loop on the engine of `study`. Import it from the top level."""

from pkgutil import iter_modules

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, [module.name for module in iter_modules(__path__)])
