import warnings

import pytest

from botorch_safeslope import SafetyWarning


@pytest.fixture(autouse=True)
def _no_stray_warnings():
    """A test must expect each SafetyWarning, and NumPy's must never reach a user."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", SafetyWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"
