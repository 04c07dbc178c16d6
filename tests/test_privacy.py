"""No module uses another's underscore members, and those of other libraries sit in one file."""

import ast
from pathlib import Path

import pytest

import botorch_safeslope

ROOT = Path(botorch_safeslope.__file__).parent
OF_NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}
OF_OTHER_LIBRARIES = ROOT / "models" / "internals.py"


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def foreign_names(source):
    """Return the underscore names that the source uses and does not define."""
    own, used, imported = set(OF_NAMED_TUPLES), set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                own.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name):
                used.add(name)
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                args=[_, ast.Constant(value=name), *_],
            ):
                used.add(name)
            case ast.alias(name=path) | ast.ImportFrom(module=str(path)):
                imported.update(path.split("."))
    return set(filter(is_private, (used - own) | imported))


def test_no_module_reaches_into_another():
    files = set(ROOT.rglob("*.py")) - {OF_OTHER_LIBRARIES}
    found = {path: foreign_names(path.read_text(encoding="utf-8")) for path in files}
    assert {str(path.relative_to(ROOT)): names for path, names in found.items() if names} == {}
    assert not [path for path in files if is_private(path.stem)]


@pytest.mark.parametrize(
    "source",
    [
        "grid._x",
        "grid._x = 1",
        "self._x()",
        "getattr(grid, '_x')",
        "from a import _x",
        "from a._x import b",
        "import a._x",
    ],
)
def test_each_way_of_reaching_is_seen(source):
    assert foreign_names(source) == {"_x"}
