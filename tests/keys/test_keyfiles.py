import re
import stat
from dataclasses import replace

import pytest
from msgspec import structs

from rootward import Error, Key
from rootward.keys import keyfiles
from rootward.keys.algorithms import ALGORITHMS
from support.signing import APEX, DAY, KEY, NOW, codes, new_key


@pytest.mark.parametrize("algorithm", [5, 7, 8, 10, 13, 14, 15, 16, 18])
def test_a_saved_key_is_read_back_from_either_file(tmp_path, algorithm):
    key = replace(new_key(algorithm, Inactive=DAY, Delete=2 * DAY, SyncPublish=0), ttl=600)
    public = key.save(tmp_path)
    assert public.name == f"Kexample.+{algorithm:03d}+{key.tag:05d}.key"
    for path in (public, public.with_suffix(".private")):
        assert vars(replace(Key.from_file(path))) == vars(replace(key))


def test_only_the_owner_can_read_the_private_half(tmp_path):
    public = KEY.save(tmp_path / "keys")
    assert stat.S_IMODE(public.with_suffix(".private").stat().st_mode) == 0o600
    assert stat.S_IMODE(public.parent.stat().st_mode) == 0o700


def test_the_private_file_is_in_binds_format(tmp_path):
    lines = new_key(Inactive=0).save(tmp_path).with_suffix(".private").read_text().splitlines()
    assert lines[:2] == ["Private-key-format: v1.3", "Algorithm: 13 (ECDSAP256SHA256)"]
    assert [line.partition(":")[0] for line in lines[2:-1]] == ["PrivateKey", "Created", "Publish", "Activate"]
    assert lines[-1] == "Inactive: 20260101000000"


@pytest.mark.parametrize("suffix", [".key", ".private"])
def test_saving_neither_overwrites_nor_completes_an_existing_pair(tmp_path, suffix):
    existing = tmp_path / (keyfiles.file_stem(KEY) + suffix)
    existing.write_text("another key")
    with pytest.raises(FileExistsError):
        KEY.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["another key"]


def test_a_public_file_alone_keeps_its_timing(tmp_path):
    key = new_key(Inactive=-DAY)
    public = key.save(tmp_path)
    public.with_suffix(".private").unlink()
    read = Key.from_file(public)
    assert (read.secret, read.timing) == (None, key.timing)


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (r"(?s).+", "", "it is empty"),
        ("v1.3", "v2.0", "format 1.x"),
        ("Algorithm: 13", "Algorithm: 14", "its algorithm"),
        ("PrivateKey: ", "PrivateKey: !", "not Base64"),
        ("PrivateKey: ", "Other: ", "is missing"),
        ("PrivateKey: .*", "PrivateKey: AQ==", "not the private half"),
        ("PrivateKey: .*", "PrivateKey: AA==", "malformed"),
        ("Activate: .*", "Activate: soon", "not a time"),
    ],
)
def test_a_damaged_private_file_is_explained_without_being_quoted(tmp_path, pattern, replacement, cause):
    private = KEY.save(tmp_path).with_suffix(".private")
    secret = re.search("PrivateKey: (.*)", private.read_text())[1]
    private.write_text(re.sub(pattern, replacement, private.read_text()))
    with pytest.raises(Error, match=cause) as caught:
        Key.from_file(private)
    assert codes(caught.value) == {"key-file"}
    assert secret[:12] not in repr(caught.value.findings)


def test_key_files_that_passed_through_windows_are_read(tmp_path):
    public = KEY.save(tmp_path)
    for path in list(tmp_path.iterdir()):
        path.write_text(path.read_text(), "utf-8-sig", newline="\r\n")
    assert Key.from_file(public).secret == KEY.secret


def test_a_public_file_must_hold_exactly_one_key(tmp_path):
    public = KEY.save(tmp_path)
    public.write_text(public.read_text() + "example. IN A 192.0.2.1\n")
    with pytest.raises(Error, match="one DNSKEY"):
        Key.from_file(public)


@pytest.mark.parametrize("name", [".", "Example.COM", "0/25.2.0.192.in-addr.arpa", r"\.\./x.example"])
def test_a_zones_keys_are_found_among_those_of_other_zones(tmp_path, name):
    key = Key.generate(name)
    KEY.save(tmp_path)
    assert key.save(tmp_path).parent == tmp_path
    assert [loaded.dnskey for loaded in keyfiles.read_zone_keys(tmp_path, key.owner)] == [key.dnskey]


def test_a_key_filed_under_another_zones_name_is_refused(tmp_path):
    Key.generate("other.").save(tmp_path)
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.replace("other", "example")))
    with pytest.raises(Error, match="holds a key of other"):
        keyfiles.read_zone_keys(tmp_path, APEX)


@pytest.mark.parametrize("flags", [257, 257 | 128], ids=["as it is", "revoked"])
def test_a_new_key_never_takes_the_tag_of_one_in_the_directory(tmp_path, monkeypatch, flags):
    replace(KEY, dnskey=structs.replace(KEY.dnskey, flags=flags)).save(tmp_path)
    other = new_key()
    draws = iter([KEY.secret, other.secret])
    monkeypatch.setattr(ALGORITHMS[13], "generate", lambda bits: next(draws))
    assert keyfiles.create_key(tmp_path, APEX, 13, "csk", NOW).dnskey == other.dnskey


@pytest.mark.parametrize(
    ("timing", "published", "active"),
    [
        ({}, True, True),
        ({"Publish": 1, "Activate": 2}, False, False),
        ({"Publish": 0, "Activate": 1}, True, False),
        ({"Publish": 1, "Activate": 0}, True, True),
        ({"Inactive": 1}, True, True),
        ({"Inactive": 0}, True, False),
        ({"Delete": 0}, False, False),
    ],
)
def test_timing_decides_whether_a_key_is_published_and_active(timing, published, active):
    key = new_key(**timing)
    assert (key.is_published(NOW), key.is_active(NOW)) == (published, active)


def test_a_key_without_timing_is_in_use_and_one_that_was_only_created_is_not():
    assert replace(KEY, timing={}).is_active(NOW)
    assert not replace(KEY, timing={"Created": 0}).is_published(NOW)


def test_the_revoke_flag_appears_at_its_time():
    key = new_key(Revoke=0)
    assert (key.as_of(NOW - 1).dnskey.flags, key.as_of(NOW).dnskey.flags) == (257, 385)


@pytest.mark.parametrize(("role", "flags"), [("csk", 257), ("ksk", 257), ("zsk", 256)])
def test_the_role_sets_the_flags(role, flags):
    assert Key.generate("example.", role=role).dnskey.flags == flags


def test_a_keys_repr_shows_no_secret():
    assert repr(KEY) == f"<Key example. ECDSAP256SHA256 tag {KEY.tag}>"


def test_an_unknown_digest_type_is_a_wrong_argument():
    with pytest.raises(ValueError, match="they are 1, 2, 4"):
        Key.generate("example.").ds(3)
