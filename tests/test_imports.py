"""Imports go one way, and the core does not load the extras."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import botorch_safeslope

ROOT = Path(botorch_safeslope.__file__).parent
# A part may import from itself and from the rows below it.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"experiments"},
    {"plotting", "integrations", "__init__"},
    {"study", "continuous", "fidelity"},
    {"journal", "guard", "theory"},
    {"acquisition", "start"},
    {"risk"},
    {"models"},
    {"control"},
    {"simulation"},
    {"space", "tables"},
    {"defaults"},
    {"errors", "checks", "release", "signals", "files"},
]
EXTRAS = ["cli", "continuous", "control", "experiments", "fidelity", "plotting", "theory"]


def module_of(parts):
    """Return the file that `import a.b` or `from a import b` loads."""
    path = ROOT.joinpath(*parts)
    for candidate in (path / "__init__.py", path.with_name(f"{path.name}.py")):
        if candidate.exists():
            return candidate.relative_to(ROOT)
    return module_of(parts[:-1])


def imported_names(path):
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imports_of(path):
    names = imported_names(path)
    return {module_of(name.split(".")[1:]) for name in names if name.startswith(ROOT.name)}


GRAPH = {path.relative_to(ROOT): imports_of(path) for path in ROOT.rglob("*.py")}


def test_imports_go_down_the_layers_without_cycles():
    depth = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    edges = {
        (Path(source.parts[0]).stem, Path(target.parts[0]).stem)
        for source, targets in GRAPH.items()
        for target in targets
    }
    assert ("acquisition", "models") in edges
    assert not [(a, b) for a, b in edges if a != b and depth[a] >= depth[b]]
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_the_package_never_imports_the_benchmarks():
    """They are not in the wheel."""
    imported = {name.split(".")[0] for path in GRAPH for name in imported_names(ROOT / path)}
    assert "numpy" in imported
    assert "benchmarks" not in imported


def test_the_top_level_loads_no_extras():
    code = "import sys; from botorch_safeslope import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "botorch_safeslope.study.study" in loaded
    assert not loaded & {"matplotlib", "dask", *(f"botorch_safeslope.{name}" for name in EXTRAS)}
