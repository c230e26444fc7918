"""Durations as other tools write them, and what is said of a value of the wrong type."""

from pathlib import Path

import pytest

from rootward.keymgr import policy_file
from rootward.wire.times import DAY, HOUR
from support.signing import NOW


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("unlimited", None),
        ("Unlimited", None),
        ("0", None),
        ("1y", 365 * DAY),
        ("1y6mo", 545 * DAY),
        ("90 days", 90 * DAY),
        ("P90D", 90 * DAY),
        ("P1Y", 365 * DAY),
        ("p2m", 62 * DAY),
        ("P2W", 14 * DAY),
        ("P1DT2H3M4S", DAY + 2 * HOUR + 184),
        ("6M", 360),
    ],
)
def test_a_lifetime_is_read(tmp_path, text, seconds):
    (path := tmp_path / "policy.toml").write_text(f'ksk-lifetime = "{text}"')
    file = policy_file.read(path, NOW)
    assert file.policy.ksk_lifetime == seconds
    assert policy_file.from_history(policy_file.for_history(file)) == file


@pytest.mark.parametrize("line", ['validity = "unlimited"', *(f'margin = "{x}"' for x in ("P", "PT", "P1H", "1.5y"))])
def test_what_is_no_duration_is_refused(op, line):
    op.policy(line)
    assert "is not a duration" in op("sign", "example.zone", expect=1).stderr


def test_binds_default_policy_can_be_copied(op):
    op.policy('keys = "combined"\nksk-lifetime = "unlimited"\nzsk-lifetime = "unlimited"\ndnskey-ttl = "PT1H"')
    assert op.sign("--validity", "P14D")["findings"] == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('workers = "two"', "without quotes, as in workers = 1."),
        ("workers = 0", "workers: it must be at least 1"),
        ('[defaults]\nsign = "y"', "write sign = true or sign = false"),
        ('[defaults]\nnotify = "::1"', "square brackets"),
        ("[defaults]\nvalidity = 1.5", "put the value in quotes"),
        ("[defaults]\ndenial = true", 'write one of "nsec"'),
        ('[zone]\nfile = "a"', "[[zone]]"),
        ('zone = ["a"]', "[[zone]]"),
        ("key-lookup = true", "a line [key-lookup]"),
        ("listen = []", "must not be empty"),
        ("listen = [[]]", "put each value in quotes"),
        ('cookie-secret = "ab"', "32 hex digits"),
    ],
)
def test_a_wrong_type_is_explained_in_tomls_terms(run, text, words):
    Path("serve.toml").write_text(text)
    said = run("serve", "--config", "serve.toml", "--check", expect=1).stderr
    assert words in said and "null" not in said and "Expected" not in said
