import sys

import pytest

from botorch_safeslope import integrations


@pytest.mark.parametrize(
    ("name", "extra"), [("StudyClient", "ax"), ("StudyNode", "ax"), ("StudyGenerator", "xopt")]
)
def test_a_missing_package_names_its_extra(name, extra, monkeypatch):
    for module in list(sys.modules):
        if module.startswith(("ax.", "gest_api.", f"{integrations.__name__}.")):
            monkeypatch.delitem(sys.modules, module)
    monkeypatch.delitem(vars(integrations), name, raising=False)  # An earlier use caches it.
    for package in ("ax", "gest_api"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ModuleNotFoundError, match=rf"pip install '.\[{extra}\]'"):
        getattr(integrations, name)
