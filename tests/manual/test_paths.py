"""The files, classes and functions that the manual and SECURITY.md name exist."""

import ast
import re

import pytest

from support.needs import PROJECT

PACKAGE = PROJECT / "src/rootward"
PAGES = [PROJECT / "SECURITY.md", *sorted((PROJECT / "docs").rglob("*.md"))]
IN_REPOSITORY = r"(?:src|tests|benchmarks|deploy|examples|docs)/[\w./-]*"
MODULE = r"(?:\w+/)+\w+\.py"
PACKAGE_OR_TOP_MODULE = r"(?:\w+/)+|\w+\.py"
"""Outside the chapter for contributors, such a name is the reader's own, as `keys/` and `conftest.py` are."""


def references(text, *, is_for_contributors):
    """Each code span of the form `PATH`, `PATH: NAME` or `PATH::NAME`, as its path and its name."""
    path = f"{IN_REPOSITORY}|{MODULE}"
    if is_for_contributors:
        path += f"|{PACKAGE_OR_TOP_MODULE}"
    return re.findall(rf"`({path})(?::[:\s]\s*([\w.]+))?`", text)


def names_in(module):
    """What a module defines. A method is there both with its class and without."""
    names = set()
    for node in ast.parse(module.read_text(encoding="utf-8")).body:
        names.update(names_of(node))
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                for name in names_of(member):
                    names.update([name, f"{node.name}.{name}"])
    return names


def names_of(statement):
    match statement:
        case ast.ClassDef(name=name) | ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
            return [name]
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return [name]
    return []


def exists(path, name):
    base = PROJECT if re.fullmatch(IN_REPOSITORY, path) else PACKAGE
    if not (base / path).exists():
        return False
    return not name or name in names_in(base / path)


def missing_from(text, *, is_for_contributors):
    return [found for found in references(text, is_for_contributors=is_for_contributors) if not exists(*found)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(PROJECT).as_posix())
def test_each_path_that_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    assert missing_from(text, is_for_contributors=page.parent.name == "inside") == []


@pytest.mark.parametrize(
    "span",
    [
        "tests/gone/",
        "tests/conftest.py::test_gone",
        "src/rootward/gone.py",
        "gone/names.py",
        "gone/",
        "gone.py",
        "wire/names.py: gone",
        "server/query/worker.py: Gone.handle",
    ],
)
def test_a_name_that_has_gone_is_noticed(span):
    assert missing_from(f"See `{span}`.", is_for_contributors=True)


def test_the_readers_own_files_are_not_taken_for_source():
    assert references("`keys/`, `conftest.py`", is_for_contributors=False) == []
