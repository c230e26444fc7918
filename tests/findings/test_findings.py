import importlib
import json
import pickle
import pkgutil
import re
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rootward.findings
from rootward.findings import files, model
from rootward.findings.errors import ZoneError
from rootward.findings.model import CATALOGUE, FOLD_ABOVE, FindingLog, Place, printable
from support.commands import rootward as run
from support.zones import zone_text

for module in pkgutil.iter_modules(rootward.findings.__path__):
    importlib.import_module(f"rootward.findings.{module.name}")


def warnings(count):
    return [files.OUT_OF_ZONE(f"n{index}.", apex="example.") for index in range(count)]


def syntax_error(line=1):
    return files.SYNTAX(cause="bad", fix="fix it.").at(Place("zone", line))


@pytest.mark.parametrize("code", sorted(CATALOGUE))
def test_every_fault_has_a_stable_code_a_message_and_a_fix(code):
    fault = CATALOGUE[code]
    blanks = {blank for _, blank, _, _ in string.Formatter().parse(fault.message + fault.fix) if blank}
    finding = fault("example.", "A", **dict.fromkeys(blanks - {"name", "rtype"}, 1))
    assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", finding.code)
    assert finding.message.strip() and finding.fix.strip()
    assert re.fullmatch(r"(RFC \d+.*)?", finding.rfc)
    assert {"code", "severity", "name", "message", "fix"} <= json.loads(json.dumps(finding.to_json())).keys()


def test_two_faults_cannot_share_a_code():
    with pytest.raises(ValueError, match="syntax"):
        model.warning("syntax", "message", "fix")


def test_a_few_like_findings_are_all_shown():
    assert list(FindingLog(warnings(FOLD_ABOVE)).folded()) == warnings(FOLD_ABOVE)


@pytest.mark.parametrize("count", [FOLD_ABOVE + 1, 5000])
def test_more_fold_into_the_first_with_a_count(count):
    assert [(found.name, found.count) for found in FindingLog(warnings(count)).folded()] == [("n0.", count)]


@given(st.lists(st.integers(0, 25), max_size=5))
def test_folding_in_parts_loses_no_count(sizes):
    whole = FindingLog(found for size in sizes for found in FindingLog(warnings(size)).folded())
    assert sum(found.count for found in whole.folded()) == sum(sizes)


def test_an_error_is_not_folded_into_warnings_of_its_code_and_comes_first():
    folded = FindingLog([*warnings(20), warnings(1)[0].as_error()]).folded()
    assert [(found.severity, found.count) for found in folded] == [("error", 1), ("warning", 20)]


def test_faulty_lines_are_never_folded():
    assert [found.place.line for found in FindingLog(map(syntax_error, range(30))).folded()] == list(range(30))


def test_an_exception_shows_its_errors_and_survives_the_way_between_processes():
    error = pickle.loads(pickle.dumps(ZoneError(*warnings(1), syntax_error(14))))
    assert (str(error), len(error.findings)) == ("zone:14: bad", 2)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("\x1b[2J", r"\x1b[2J"),
        ("\x9b31m", r"\x9b31m"),
        ("a\r\nb", r"a\r\nb"),
        ("\u202egpj", r"\u202egpj"),
        ("caf\udce9", r"caf\xe9"),
        ("bücher {0}", "bücher {0}"),
    ],
    ids=["escape", "C1 control", "new line", "right to left", "undecoded byte", "harmless"],
)
def test_what_a_terminal_would_act_on_stays_text(text, shown):
    finding = files.SYNTAX(cause=text, fix=text).at(Place(text, 1, text))
    assert printable(text) == finding.fix == finding.to_json()["text"] == shown
    assert str(finding) == f"{shown}:1: {shown}"


def test_escapes_in_a_file_and_in_its_name_never_reach_the_terminal(tmp_path):
    path = tmp_path / "\x1b[31m.zone"
    path.write_text(zone_text("www A \x1b]0;title\x07\nftp A bad ; \x1b[2J"))
    done = run("check", path, expect=1)
    assert r"\x1b[2J" in done.stdout and r"\x1b[31m.zone:6" in done.stdout
    assert (done.stdout + done.stderr).replace("\n", "").isprintable()
