from tests.acquisition.conftest import only_expected_safety_warnings

__all__ = ["only_expected_safety_warnings"]
