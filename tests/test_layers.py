"""Imports point down the layers, and only what needs a heavy library is loaded late."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import namedmutex

PACKAGE = Path(namedmutex.__file__).parent
# From the top down. docs/design.md says what each is for.
LAYERS = [
    "__main__",
    "_cli",
    "filelock",
    "__init__",
    "_sharing",
    "_locks",
    "_objects",
    "_postgres",
    "_waiting",
    "_ownership",
    "_security",
    "_backends",
    "_runtime",
    "_values",
]
LATE = ("namedmutex._postgres", "namedmutex._security.models", "namedmutex._cli.allowing")
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(tree, file):
    """What of ours is imported anywhere in this tree, also for type checkers only."""
    package = ".".join(["namedmutex", *file.parent.parts])
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name for name in names if name.partition(".")[0] == "namedmutex")


def pointing_up(code, file):
    def layer(name):
        part = [*name.split("."), ""][1]
        return LAYERS.index(part if part in LAYERS else "__init__")

    own = LAYERS.index(file.parts[0].removesuffix(".py"))
    return [name for name in imports(ast.parse(code), file) if layer(name) < own]


def test_no_import_points_up():
    found = {str(file): pointing_up((PACKAGE / file).read_bytes(), file) for file in FILES}
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from .._locks.mutex import NamedMutex",
        "from .. import NamedMutex",
        "import namedmutex",
        "def late():\n from .. import _cli",
    ],
)
def test_an_import_that_points_up_is_found(code):
    assert pointing_up(code, Path("_waiting/new.py"))


def test_only_what_needs_pydantic_or_psycopg_is_imported_inside_a_function():
    late = {
        name
        for file in FILES
        for node in ast.walk(ast.parse((PACKAGE / file).read_bytes()))
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef))
        for name in imports(node, file)
    }
    assert late and [name for name in late if not name.startswith(LATE)] == []
