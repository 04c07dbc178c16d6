from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from botorch_safeslope import Grid, Limit, MaternPrior
from botorch_safeslope.plotting import write_report
from botorch_safeslope.tuning.journal import Journal
from botorch_safeslope.tuning.safe_map import decode_safe_map
from tests.tuning.support import PLANE, bowl, drive, line_tuner, plane_tuner, quietly


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_stored_sample_gives_a_self_contained_page(tmp_path):
    sample = Path(__file__).parents[1] / "data" / "journal_v1.jsonl"
    page = Page(write_report(sample, tmp_path / "page.html"))
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 3
    assert "Trials: 4, of which 0 unsafe and 1 failed." in "".join(page.text)
    assert {"kp", "kd", "heat", "-1.34", "failed", "Status: searching."} <= set(page.text)


def test_users_names_stay_text(tmp_path):
    names, limit = ["<script>alert(1)</script>", "\"'&amp; $x$ 增益"], "</td><b onclick=x>"
    limits = {limit: Limit(MaternPrior(1, 1), upper=1, noise_sd=0.01)}
    journal = tmp_path / "<i>&.jsonl"
    tuner = plane_tuner(grid=Grid(PLANE.axes, names=names), limits=limits, journal=journal)
    with quietly():
        for value in (0.0, 0.5):
            tuner.tell([0.2, 0.3], -0.7, limits={limit: value})
    page = Page(write_report(journal))
    assert not {"script", "b", "i"} & set(page.tags)
    assert {*names, limit, "Tuning report: <i>&.jsonl"} <= set(page.text)
    assert f" {tuner.status_reason}" in page.text


def test_the_journal_holds_the_safe_set(tmp_path):
    tuner = plane_tuner(journal=tmp_path / "run.jsonl")
    drive(tuner, bowl, 3)
    stored = decode_safe_map(PLANE, Journal(tmp_path / "run.jsonl").trials[-1].notes["safe_map"])
    assert np.array_equal(stored.ravel(), tuner.state.is_safe(PLANE.points))


def test_a_new_journal_is_reported_and_never_overwritten(tmp_path):
    line_tuner(journal=tmp_path / "run.html")
    with pytest.raises(ValueError, match="would overwrite a journal"):
        write_report(tmp_path / "run.html")
    assert "No trials yet." in Page(write_report(tmp_path / "run.html", tmp_path / "a.html")).text
