"""A zone's first key is not made in silence under a guessed name, or beside a key that it already has."""

import json
import shutil
from pathlib import Path

import pytest

from rootward import Key
from support.commands import daemon
from support.operator import KEYS, finding_codes

NAMELESS = "$TTL 60\n@ SOA ns.other. me.other. 1 900 600 86400 60\n@ NS ns.other.\n"


def sign(run, name, text, *options):
    Path(name).write_text(text)
    return json.loads(run("sign", name, "--json", *options).stdout)


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("shop.test.dns", "shop.test."),
        ("db.shop.test", "shop.test."),
        ("shop.test.zone", "shop.test."),
        ("corp.dns", "corp.dns."),
        ("shop.test.bak", "shop.test.bak."),
    ],
)
def test_a_name_from_the_files_name_is_reported_at_the_first_signing_only(run, name, zone):
    report = sign(run, name, NAMELESS)
    assert report["zone"] == zone and "origin-guessed" in finding_codes(report)
    assert "origin-guessed" not in finding_codes(sign(run, name, NAMELESS))


@pytest.mark.parametrize(
    ("text", "options", "is_guess"),
    [
        (NAMELESS, ["--origin", "shop.test"], False),
        (NAMELESS, ["--dialect", "rfc2535"], True),
        (f"$ORIGIN shop.test.\n{NAMELESS}", [], False),
        (NAMELESS.replace("@", "shop.test."), [], False),
        (f"{NAMELESS}$ORIGIN sub.shop.test.\n", [], True),
        ("$INCLUDE apex\n$ORIGIN sub.shop.test.\nwww A 192.0.2.1\n", [], True),
        ("$ORIGIN shop.test.\n$INCLUDE apex\n", [], False),
        ("$INCLUDE apex shop.test.\n", [], False),
    ],
)
def test_only_the_user_or_a_line_that_governs_the_soa_states_the_name(run, text, options, is_guess):
    Path("apex").write_text(NAMELESS)
    assert ("origin-guessed" in finding_codes(sign(run, "shop.test.zone", text, *options))) == is_guess


def test_the_other_commands_that_make_a_key_or_a_ds_report_the_guess(run):
    Path("shop.test.dns").write_text(NAMELESS)
    assert "origin-guessed" in run("serve", "shop.test.dns", "--sign", "--check").stderr
    assert "origin-guessed" not in run("serve", "shop.test.dns", "--check").stderr
    assert "origin-guessed" in run("offline", "request", "shop.test.dns", expect=1).stderr
    with daemon("serve", "shop.test.dns", "--sign", "--state", "state") as server:
        if "give this DS" not in server.log:
            server.said("give this DS")
    assert "origin-guessed" in server.log
    record = next(KEYS.glob("*.key")).read_text().partition(" IN ")[2]
    Path("other.zone").write_text(f"{NAMELESS}@ {record}")
    assert "origin-guessed" in run("ds", "other.zone").stderr


def pair(public, private, name="example"):
    """A new key in the directory, under these names."""
    key = Key.generate(name)
    path = key.save(KEYS)
    path.with_suffix(".private").rename(KEYS / private)
    path.rename(KEYS / public)
    return key


@pytest.mark.parametrize(
    "names", [("ksk.key", "ksk.private"), ("K.KEY", "K.PRIVATE"), ("Ka.+013+00001.key", "Ka.+013+00001.private")]
)
def test_a_pair_under_any_name_is_used_rolled_and_archived(op, names):
    key = pair(*names)
    pair("theirs.key", "theirs.private", "other")
    assert op.sign()["ds"] == [key.ds()]
    op.settle()
    op.roll()
    op.settle()
    assert key.tag not in op.signers("DNSKEY") and op.keys == ["257/13"]
    assert {path.name for path in (KEYS / "archive").iterdir()} == set(names)


def test_a_copy_of_a_key_counts_once_and_does_not_bring_it_back(op):
    op.sign()
    (public,) = KEYS.glob("*.key")
    for suffix in (".key", ".private"):
        shutil.copy(public.with_suffix(suffix), KEYS / f"copy{suffix}")
        (KEYS / f"link{suffix}").symlink_to(public.with_suffix(suffix).name)
    assert len(op.sign()["ds"]) == len(op.keys) == 1
    op.settle()
    op.roll()
    op.settle()
    for suffix in (".key", ".private"):
        shutil.copy(KEYS / "archive" / f"copy{suffix}", KEYS)
    op.settle()
    assert op.keys == ["257/13"] and Key.from_file(KEYS / "copy.key").tag not in op.signers("DNSKEY")


@pytest.mark.parametrize("names", [("ksk.pub", "ksk.priv"), ("ksk.key", "secret.private"), ("a.key.txt", "a.private")])
def test_a_key_that_is_not_half_of_a_pair_is_reported(op, names):
    pair(*names)
    printed = op("sign", "example.zone").stderr
    assert "key-unpaired" in printed and names[0] in printed


def test_a_private_half_whose_public_half_is_damaged_is_reported(op):
    pair("ksk.key", "ksk.private")
    (KEYS / "ksk.key").write_text("")
    assert "ksk.private may hold a key" in op("sign", "example.zone").stderr


def test_a_kill_between_archiving_the_halves_of_a_renamed_pair_is_made_good(op):
    op.sign()
    pair("ksk.key", "ksk.private")
    (KEYS / "archive").mkdir()
    (KEYS / "ksk.private").rename(KEYS / "archive/ksk.private")
    op.sign()
    assert (KEYS / "archive/ksk.key").exists()
