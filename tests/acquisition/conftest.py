import warnings

import pytest
from botorch.exceptions import InputDataWarning

from botorch_safeslope import SafetyWarning


@pytest.fixture(autouse=True)
def only_expected_safety_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SafetyWarning)
        warnings.simplefilter("ignore", InputDataWarning)  # The data are unscaled on purpose.
        yield
