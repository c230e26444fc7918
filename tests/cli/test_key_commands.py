import os
from pathlib import Path

import pytest

from rootward import Key
from support.signing import KEY, NOW, STAMP, new_key, signed_text

RFC6605 = Path(__file__).parents[1] / "keys" / "vectors" / "rfc6605-10771"


@pytest.mark.parametrize(
    ("options", "algorithm", "flags"),
    [("", 13, 257), ("-a ed25519 --role zsk", 15, 256), ("-a 8 --bits 1024 --role ksk", 8, 257)],
)
def test_keygen_prints_the_path_of_a_usable_key(run, options, algorithm, flags):
    path = Path(run("keygen", "Example", "--now", STAMP, *options.split()).stdout.strip())
    key = Key.from_file(path)
    assert path == Path(f"keys/Kexample.+{algorithm:03d}+{key.tag:05d}.key")
    assert key.secret and (key.dnskey.flags, key.timing["Activate"]) == (flags, NOW)


def test_keygen_warns_of_an_algorithm_outside_the_policy(run):
    command = ["keygen", "example.", "-a", "RSASHA1", "--bits", "1024"]
    assert "algorithm-outdated" in run(*command).stderr
    assert "algorithm-outdated" not in run(*command, "--algorithm-policy", "sha1").stderr


@pytest.mark.parametrize("arguments", ["a..b", "x -a ROT13", "x -a 200", "x -a 8 --bits 512", "x --role king"])
def test_keygen_refuses_wrong_usage_and_writes_nothing(run, arguments):
    assert run("keygen", *arguments.split(), expect=2).stderr
    assert os.listdir() == []


@pytest.mark.parametrize("suffix", [".key", ".private", ""])
def test_ds_of_either_key_file_is_that_of_rfc_6605(run, suffix):
    assert run("ds", f"{RFC6605}{suffix}", "--digest", "SHA-384").stdout.lower() == (
        "example.net. in ds 10771 14 4 72d7b62976ce06438e9c0bf319013cf801f09ecc84b8"
        "d7e9495f27e305c6a9b0563a9b5f4d288405c3008a946df983d6\n"
    )


def test_ds_of_a_zone_names_its_unrevoked_key_signing_keys(run):
    Path("signed").write_text(signed_text(keys=[KEY, new_key(role="zsk"), new_key(Revoke=-1)]))
    assert run("ds", "signed", "--digest", "2", "--digest", "1").stdout.splitlines() == [KEY.ds(2), KEY.ds(1)]


def test_ds_of_a_zone_without_a_ksk_names_the_key_that_signs_its_keys(run):
    active = new_key(role="zsk")
    Path("signed").write_text(signed_text(keys=[active, new_key(role="zsk", Activate=1)]))
    assert run("ds", "signed").stdout == active.ds() + "\n"


def test_ds_refuses_what_can_have_none(run, zone_file):
    Path("host.key").write_text("host.example. IN KEY 512 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=\n")
    assert "not-a-zone-key" in run("ds", "host.key", expect=1).stderr
    assert "zone-unsigned" in run("ds", zone_file, expect=1).stderr
    assert "--digest" in run("ds", "host.key", "--digest", "3", expect=2).stderr


def test_ds_knows_a_key_file_whose_name_a_drive_put_in_capitals(run):
    key = Key.generate("example.")
    path = key.save(".")
    assert run("ds", path.rename(path.name.upper())).stdout.strip() == key.ds()
