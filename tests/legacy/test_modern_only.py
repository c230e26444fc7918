"""What knows only today's DNSSEC says so when it meets an older generation."""

import json
from pathlib import Path

import pytest

from support import commands
from support.legacy import DIALECTS, key, key_data, plain, pubkey, signed

NOBODY = "@127.0.0.1:9"


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"explain www.example {NOBODY}", "judges only today's DNSSEC"),
        ("verify-proof proof www.example", "RFC 9102"),
        (f"lookup www.example {NOBODY} --proof proof", "RFC 9102"),
    ],
)
def test_a_dialect_is_refused_with_the_reason(run, line, reason):
    assert reason in run(*line.split(), "--dialect", "rfc2065", expect=2).stderr


@pytest.mark.parametrize(
    "line",
    [f"explain www.example {NOBODY}", "verify-proof proof www.example", f"lookup example {NOBODY}", "recursor --check"],
)
def test_a_key_anchor_is_refused_without_a_dialect(run, line):
    for text in (pubkey("example.", "rfc2065"), f"example. KEY {key_data(key('example.', 'rfc2535'))}"):
        Path("anchor").write_text(text)
        output = run(*line.split(), "--anchor", "anchor", expect=1).stderr
        assert "anchor-is-old" in output and "--dialect" in output


@pytest.mark.parametrize("dialect", DIALECTS)
def test_explain_says_that_a_zone_is_signed_in_a_legacy_dialect(run, dialect):
    signed("example.", dialect, "@ TXT a\n@ MX 1 www\n@ A 192.0.2.1\n@ AAAA ::1\n@ HINFO a b", now=None).to_file(
        "example.zone"
    )
    signed("expired.", dialect, now=1_000_000_000).to_file("expired.zone")
    plain("plain.").to_file("plain.zone")
    with commands.daemon("serve", "example.zone", "expired.zone", "plain.zone") as server:
        for zone in ("example.", "expired.", "plain."):
            Path("anchor").write_text(f"{zone} DS 1 13 2 {'00' * 32}")
            result = run("explain", f"www.{zone}", f"@{server.endpoints[0]}", "--anchor", "anchor", "--json", expect=1)
            codes = [finding["code"] for finding in json.loads(result.stdout)["findings"]]
            assert ("zone-is-old" in codes) is (zone != "plain."), result.stdout
            assert "too-large-for-udp" not in codes
