"""A study file is repaired only where it is not TOML."""

import pytest

from botorch_safeslope.tables.toml import read_toml


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        path = tmp_path / "study.toml"
        path.write_text(text, encoding="utf-8")
        return read_toml(path)

    return read_text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('a = "the \u201cbig\u201d one"', "the \u201cbig\u201d one"),
        ('a = ["x\u2013y",\n"\u201cz\u201d",\n"\u2212"]', ["x\u2013y", "\u201cz\u201d", "\u2212"]),
        ('a = """\n\u201cx\u201d = 1,5\n"""', "\u201cx\u201d = 1,5\n"),
        ('a = [\n\u201cx\u201d,\n"y\u201d, "z\u201d,\n]', ["x", "y", "z"]),
        ("```toml\na = { low = \u22120,5, log = True }\n```", {"low": -0.5, "log": True}),
    ],
)
def test_a_repair_leaves_sound_lines_as_they_are(text, value, read):
    assert read(f"step = 0,1\n{text}") == {"step": 0.1, "a": value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = [\n1,\n]\nb = iae", "Line 4, `b = iae`"),
        ("a = 1\na = 2", "each key once"),
        ("a = [1,", "Close every bracket"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["bare word", "key twice", "open list", "deep"],
)
def test_what_cannot_be_repaired_is_explained(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)
