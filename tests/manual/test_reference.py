"""The generated pages keep up with the code."""

import pkgutil

import pytest

from manual import findings_page, settings_page
from manual.generate import PAGES
from rootward import findings
from rootward.settings.values import Section
from support.needs import PROJECT


def descendants(kind):
    return {one for child in kind.__subclasses__() for one in (child, *descendants(child))}


@pytest.mark.parametrize("path", PAGES)
def test_the_page_is_current(path):
    assert (PROJECT / path).read_text(encoding="utf-8") == PAGES[path](), "run `make docs`"


def test_every_module_of_findings_is_on_the_page():
    modules = {module.name for module in pkgutil.iter_modules(findings.__path__)}
    assert modules - {"model", "errors", "secrecy"} == set(findings_page.TOPICS)


def test_every_table_of_settings_is_on_the_page():
    tables = {kind for kind in descendants(Section) if kind.__module__.startswith("rootward.")}
    assert tables == {section for section, *_ in settings_page.SECTIONS}


@pytest.mark.parametrize("section", [section for section, *_ in settings_page.SECTIONS], ids=repr)
def test_every_setting_is_described(section):
    assert [name for name, meaning in settings_page.descriptions(section).items() if not meaning] == []
