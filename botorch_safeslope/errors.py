"""The package's errors and its one warning."""

import inspect
import warnings


class NoSafePointError(RuntimeError):
    """No point can be certified, so none is handed out."""


class TooManyPendingError(NoSafePointError, ValueError):
    """More points are pending than are safe. That is bad input, and leaves nothing to hand out."""


class SimulatorError(RuntimeError, ValueError):
    """A simulator raised, or returned something unusable. The search is left as it was."""


class RigError(RuntimeError):
    """The function or program that a study file names as its rig, or as `restore`, failed."""


class JournalError(ValueError):
    """A journal cannot be read or appended to. The file is left as it was."""


class NoReadingError(ValueError):
    """A trial lacks the readings that it needs. A loop records it as a failure."""


class TooLargeError(ValueError):
    """The request passes a stated limit of size. The message names the alternative."""


class UnsupportedModelError(TypeError, ValueError):
    """The model's posterior is not one Gaussian over one output."""


class SafetyWarning(UserWarning):
    """Something weakens the safety guarantee, but the search can go on."""


def warn(message: str) -> None:
    """Give a `SafetyWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and str(frame.f_globals.get("__name__")).startswith(f"{__package__}."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SafetyWarning, stacklevel=level)
