import pytest

from botorch_safeslope.plotting import canvas, write_report
from tests.plotting.support import Page, oven


@pytest.fixture
def read(monkeypatch, tmp_path):
    """The report's words, without the time that its pictures take."""
    monkeypatch.setattr(canvas.Chart, "pieces", lambda _: ([], None))
    return lambda journal: Page(write_report(journal, tmp_path / "page.html"))


@pytest.fixture
def writer(tmp_path):
    return oven(tmp_path / "oven.jsonl")
