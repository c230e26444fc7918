"""The chapter for contributors agrees with the code."""

import importlib
import re
import tomllib

import pytest

from support import manual
from support.needs import PROJECT

INSIDE = PROJECT / "docs/inside"
VERSION_CONSTANTS = {
    "keymgr/history.py": "VERSION",
    "store/store.py": "_FORMAT",
    "client/anchor_state.py": "_VERSION",
    "rollover/offline.py": "VERSION",
    "keymgr/key_directory.py": "_BUNDLE_VERSION",
    "diagnose/survey.py": "VERSION",
    "signer/receipt.py": "_VERSION",
    "resolver/cache/shared.py": "_FORMAT",
}


def read(path):
    return path.read_text(encoding="utf-8")


def packages_from_the_top():
    contract = tomllib.loads(read(PROJECT / "pyproject.toml"))["tool"]["importlinter"]["contracts"][0]
    return [package for layer in contract["layers"] for package in layer.split(" | ")]


def test_the_table_and_the_diagram_have_the_layers_of_the_import_contract():
    in_table = re.findall(r"(?m)^\| `(\w+)` \|", read(INSIDE / "architecture.md"))
    in_diagram = re.findall(r'monospace">(\w+)<', read(INSIDE / "layers.svg"))
    assert in_table == in_diagram == packages_from_the_top()


def version_in(path):
    module = importlib.import_module("rootward." + path.removesuffix(".py").replace("/", "."))
    return re.search(r"\d+", str(getattr(module, VERSION_CONSTANTS[path])))[0]


def test_each_stored_format_is_listed_with_its_version():
    rows = re.findall(r"(?m)\| (\d+) \| .* \| `(\S+)` \|$", read(INSIDE / "stored-formats.md"))
    assert rows == [(version_in(path), path) for path in VERSION_CONSTANTS]


@pytest.mark.parametrize(
    ("module", "start"),
    [("wire/layouts.py", '"SRV"'), ("keys/algorithms.py", "14:"), ("findings/files.py", "TTL_DIFFERS")],
)
def test_each_python_example_is_a_piece_of_the_source(module, start):
    (example,) = re.findall(rf"(?s)```python\s+({start}.*?)```", read(INSIDE / "contributing.md"))
    source = read(PROJECT / "src/rootward" / module)
    assert " ".join(example.split()) in " ".join(source.split())


def test_the_example_of_an_edit_is_a_real_one():
    (example,) = manual.blocks("docs/inside/contributing.md", "toml")
    assert any(example in read(rules) for rules in (PROJECT / "tests/mutation/rules").iterdir())
