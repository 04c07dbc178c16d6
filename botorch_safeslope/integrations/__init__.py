"""Let Ax or Xopt run the trials that a `Study` chooses. Each needs the extra of its name."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_safeslope.integrations.ax_client import StudyClient
    from botorch_safeslope.integrations.ax_node import StudyNode
    from botorch_safeslope.integrations.generator import StudyGenerator

__all__ = ["StudyClient", "StudyGenerator", "StudyNode"]

# By name: its module, the package that it needs, and the extra that installs that.
_HOMES = {
    "StudyClient": ("ax_client", "ax", "ax"),
    "StudyGenerator": ("generator", "gest_api", "xopt"),
    "StudyNode": ("ax_node", "ax", "ax"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, package, extra = _HOMES[name]
    try:
        return getattr(import_module(f"{__name__}.{module}"), name)
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{name} needs the package {package}. Install botorch_safeslope with its extra "
            f"'{extra}': in a checkout, pip install '.[{extra}]'.",
            name=package,
        ) from error
