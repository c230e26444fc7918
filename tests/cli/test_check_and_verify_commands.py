import json
from pathlib import Path

import dns.zone
import pytest

from support.signing import KEY, STAMP, new_key, records, signed_text
from support.zones import AWKWARD, zone_text


@pytest.fixture
def signed(tmp_path):
    path = tmp_path / "example.signed"
    path.write_text(signed_text("www A 192.0.2.80"))
    return path


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("", 0, "example. is valid: serial 1, 2 names."),
        ("sub NS ns.sub", 0, "1 warning"),
        ("ns CNAME www\n@ CNAME www", 1, "example. is faulty: 2 errors."),
        ("www A 192.0.2", 1, "example.zone:6:"),
    ],
)
def test_check_fails_on_errors_but_not_on_warnings(run, zone_file, body, status, words):
    zone_file.write_text(zone_text(body))
    assert words in run("check", zone_file, expect=status).stdout


def test_check_print_writes_the_same_zone_in_canonical_order(run, zone_file):
    zone_file.write_text(zone_text(AWKWARD))
    done = run("check", zone_file, "--print")
    owners = [dns.name.from_text(row[0]) for row in records(done.stdout)]
    assert owners == sorted(owners) and "is valid" in done.stderr
    assert dns.zone.from_text(done.stdout, "example.") == dns.zone.from_text(zone_text(AWKWARD), "example.")


@pytest.mark.parametrize("command", ["check", "verify"])
def test_syntax_errors_are_findings_with_their_lines_in_json(run, zone_file, command):
    zone_file.write_text(zone_text("a A 192.0.2\nb MX mail"))
    report = json.loads(run(command, zone_file, "--json", expect=1).stdout)
    assert not report["ok"]
    assert [(finding["code"], finding["line"]) for finding in report["findings"]] == [("syntax", 6), ("syntax", 7)]


def test_the_wrong_origin_is_a_missing_soa(run, zone_file):
    assert "soa-missing" in run("check", zone_file, "-o", "other.", expect=1).stdout


@pytest.mark.parametrize("command", ["check", "verify", "sign", "ds"])
@pytest.mark.parametrize("path", ["absent.zone", "."])
def test_a_file_that_cannot_be_opened_exits_2(run, command, path):
    done = run(command, path, expect=2)
    assert done.stderr.startswith(f"rootward: {path}: ") and not done.stdout


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (f"--now {STAMP}", 0, "example. verifies: 8 signatures"),
        ("--now 2026-01-13T00:00:00Z", 0, "signature-expires-soon"),
        ("--now 20260113000000 --expires-within 3d", 1, "signature-expires-soon"),
        ("--now 20260201000000", 1, "signature-expired"),
    ],
)
def test_verify_judges_time(run, signed, options, status, words):
    assert words in run("verify", signed, *options.split(), expect=status).stdout


def test_verify_json_says_what_is_wrong_where_and_what_to_do(run, signed):
    signed.write_text(signed.read_text().replace("192.0.2.80", "192.0.2.66"))
    (finding,) = json.loads(run("verify", signed, "--now", STAMP, "--json", expect=1).stdout)["findings"]
    assert (finding["code"], finding["severity"], finding["name"]) == ("signature-invalid", "error", "www.example.")
    assert str(KEY.tag) in finding["message"] and finding["fix"]


@pytest.mark.parametrize(
    ("anchor", "status", "words"),
    [(KEY.ds(), 0, "against its trust anchor"), (new_key().ds(), 1, "anchor-mismatch"), ("; none", 1, "anchor-file")],
    ids=["right", "wrong", "empty"],
)
def test_verify_holds_the_apex_to_the_anchor(run, signed, anchor, status, words):
    Path("anchor").write_text(anchor)
    done = run("verify", signed, "--now", STAMP, "--anchor", "anchor", expect=status)
    assert words in done.stdout + done.stderr


def test_an_unsigned_zone_does_not_verify(run, zone_file):
    assert "zone-unsigned" in run("verify", zone_file, expect=1).stdout


@pytest.mark.parametrize(
    "arguments",
    ["verify --now yesterday", "verify --expires-within x", "verify --anchor absent", "check --print --json"],
)
def test_wrong_usage_exits_2(run, signed, arguments):
    done = run(*arguments.split(), signed, expect=2)
    assert done.stderr and not done.stdout
