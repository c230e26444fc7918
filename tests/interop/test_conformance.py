"""Recorded answers, zone files with a known verdict, and every record type that BIND reads."""

import re
import subprocess
import sys

import pytest

from rootward import Zone, sign_zone
from support import needs, peers
from support.commands import rootward


def check(script, *cases, env):
    """The number of cases, all of which must match."""
    command = [sys.executable, needs.shared(f"checks/{script}"), *(needs.shared(f"conformance/{c}") for c in cases)]
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    return int(re.search(r"(\d+) of \1 \w+ match", done.stdout)[1])


def test_every_recorded_answer_matches(command_on_path):
    assert check("answers.py", "answers/rfc-examples.jsonl", "answers/ferret.jsonl", env=command_on_path) > 6726


def test_every_zone_gets_its_known_verdict(command_on_path):
    assert check("zones.py", "zones/cases.tsv", env=command_on_path) > 0


def compiled(path, origin):
    options = ["-q", "-i", "none", "-k", "ignore", "-n", "ignore", "-m", "ignore", "-r", "ignore"]
    return sorted(peers.run("named-compilezone", *options, "-o", "-", origin, path).stdout.splitlines())


def test_all_types_printed_by_us_are_the_same_zone_to_bind(tmp_path):
    original = needs.shared("conformance/zones/bind/all-types.axfr")
    (tmp_path / "printed").write_text(rootward("check", original, "--print").stdout)
    expected = compiled(original, "example.")
    assert len(expected) > 100
    assert compiled(tmp_path / "printed", "example.") == expected


def test_all_types_signed_by_us_pass_dnssec_verify(tmp_path, key_for):
    zone = Zone.from_file(needs.shared("conformance/zones/bind/all-types.axfr"))
    sign_zone(zone, [key_for()]).to_file(tmp_path / "signed")
    assert "Zone fully signed" in peers.run("dnssec-verify", "-z", "-o", "example.", tmp_path / "signed").stdout


@pytest.mark.parametrize(("kind", "share"), [("validation", "0.97"), ("iteration", "0.85")])
def test_the_recorded_resolver_scenarios_pass_and_none_is_wrongly_secure(kind, share):
    script, cases = needs.shared("checks/scenarios.py"), needs.shared(f"conformance/scenarios/{kind}")
    done = subprocess.run(
        [sys.executable, script, "--min-pass", share, cases], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
