"""Let Ax or Xopt run the trials that a `Study` chooses. Each needs the extra of its name."""

import lazy_loader

_get_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_EXTRA_OF_PACKAGE = {"ax": "ax", "gest_api": "xopt"}


def __getattr__(name: str) -> object:
    try:
        return _get_name(name)
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        extra = _EXTRA_OF_PACKAGE.get(package)
        if extra is None:
            raise
        raise ModuleNotFoundError(
            f"{name} needs the package {package}. Install botorch_safeslope with its extra "
            f"'{extra}': in a checkout, pip install '.[{extra}]'.",
            name=package,
        ) from error
