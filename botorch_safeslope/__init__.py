"""Safe Bayesian optimisation for BoTorch, and a tuner built on it."""

from pkgutil import iter_modules

import lazy_loader

# Everything loads on first use: torch takes seconds to import, and most commands do without it.
# Modules are attached apart from the names in __init__.pyi, so that `import *` leaves them out.
_get_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_get_module, _, _ = lazy_loader.attach(
    __name__, {module.name for module in iter_modules(__path__)} - {"__main__"}
)


def __getattr__(name: str) -> object:
    return _get_name(name) if name in __all__ else _get_module(name)
