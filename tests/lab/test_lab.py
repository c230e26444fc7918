"""The lab, as a command and as a fixture."""

import re
import shlex
import subprocess
import sys

import pytest

import rootward
from rootward.testing import FAULTS, Lab
from support import commands, manual, needs, peers


def test_the_commands_that_it_prints_work_and_it_stops_cleanly(tmp_path):
    with subprocess.Popen([*commands.COMMAND, "lab"], stdout=subprocess.PIPE, text=True) as process:
        try:
            text = ""
            while "The lab is running" not in text:
                text += process.stdout.readline() or pytest.fail("it did not start")
            ours = [
                commands.rootward(*shlex.split(line), cwd=tmp_path, expect=None)
                for line in re.findall(r"(?m)^  rootward (.*)", text)
            ]
            assert [done.returncode for done in ours] == [0, 1, 0, 1] and all(
                f" {name}.lab " in text for name in FAULTS
            )
            digs = [peers.run("dig", *line.split()).stdout for line in re.findall(r"(?m)^  dig (.*)", text)]
            assert " ad;" in digs[0] and "SERVFAIL" in digs[1]
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_manuals_test_passes_in_another_project(tmp_path):
    conftest, test, _ = manual.blocks("docs/library/testing.md", "python")
    (tmp_path / "conftest.py").write_text(conftest)
    (tmp_path / "test_it.py").write_text(test)
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout


@pytest.mark.parametrize("fault", FAULTS)
def test_any_fault_can_be_set_on_a_users_own_zone_and_lifted(dnssec_lab, fault):
    inside = dnssec_lab(
        {"example.com": "$TTL 60\n@ SOA a b 7 9 9 9 9\n@ NS ns.elsewhere.\nwww A 192.0.2.1"}, {"example.com": fault}
    )
    inside.set_fault("example.com", None)
    assert rootward.lookup("www.example.com", server=inside.recursor, anchors=inside.anchors).security == "secure"


@pytest.mark.parametrize(("zone", "fault"), [("other.test", "expired"), ("a.test", "on fire"), (".", "expired")])
def test_an_unknown_zone_or_fault_is_refused(zone, fault):
    with pytest.raises(ValueError, match="is not a"):
        Lab({"a.test": ""}, {zone: fault})


def test_the_manual_lists_every_fault():
    text = (needs.PROJECT / "docs/diagnosing/lab.md").read_text()
    assert all(f"| `{name}` | {about} |" in text for name, about in FAULTS.items())


@pytest.mark.parametrize("text", ["soa A 192.0.2.1", "; no SOA here", "www CNAME soa", 'www TXT "a SOA b"'])
def test_a_zone_that_only_mentions_an_soa_is_given_one(text):
    with Lab({"a.test": text}) as inside:
        assert inside.resolver().lookup_blocking("a.test", "SOA").security == "secure"
