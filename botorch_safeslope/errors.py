"""The package's errors and its one warning."""


class NoSafePointError(RuntimeError):
    """No point can be certified, so none is handed out."""


class SimulatorError(RuntimeError, ValueError):
    """A simulator raised, or returned something unusable. The tuner is left as it was."""


class JournalError(ValueError):
    """A journal cannot be read or appended to. The file is left as it was."""


class TooLargeError(ValueError):
    """The request passes a stated limit of size. The message names the alternative."""


class UnknownNameError(ValueError):
    """A benchmark task or method does not exist. The command line treats it as wrong usage."""


class UnsupportedModelError(TypeError, ValueError):
    """The model's posterior is not one Gaussian over one output."""


class SafetyWarning(UserWarning):
    """Something weakens the safety guarantee, but the search can go on."""
