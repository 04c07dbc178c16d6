"""Every example in the README, the changelog and the manual runs, and so does every tutorial."""

import importlib
import re
import sys
from pathlib import Path

import nbformat
import pytest
from markdown.extensions.toc import slugify
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]
EXTRAS_OF_PAGES = {"ax-optuna.md": ("ax", "xopt")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::botorch_safeslope.SafetyWarning")
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    for extra in EXTRAS_OF_PAGES.get(page.name, ()):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for match in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, match.start(1))  # Tracebacks show the page's lines.
        exec(compile(padding + match[1], page, "exec"), namespace)


@pytest.mark.parametrize("name", ["README.md", "CHANGELOG.md"])
def test_links_lead_to_files_and_headings_where_mkdocs_does_not_look(name):
    links = re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', (ROOT / name).read_text("utf-8"))
    assert links
    for link in links:
        file, _, anchor = link.partition("#")
        assert (ROOT / file).exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / file).read_text("utf-8"), re.MULTILINE)
            assert anchor in [slugify(heading, "-") for heading in headings], link


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.name)
def test_a_tutorial_runs_and_has_its_pictures_saved(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == saved > 0


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: (\S+)", text, re.MULTILINE))
    parts = ["", ".plotting", ".control", ".fidelity", ".theory", ".continuous", ".integrations"]
    modules = [importlib.import_module(f"botorch_safeslope{part}") for part in parts]
    assert listed == {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    # A checkout shows only the tables, so each name needs a row there too.
    described = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)))
    assert sorted(described) == sorted(name.rpartition(".")[2] for name in listed)
