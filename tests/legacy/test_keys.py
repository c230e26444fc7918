"""Which keys sign in a dialect, and how they are made."""

import hashlib
from pathlib import Path

import pytest

import rootward
from rootward.legacy.keyring import create_key
from support.legacy import DIALECTS, World, delegation, edited, gist, key, key_data, plain
from support.signing import DAY, NOW, codes, records, without

both = pytest.mark.parametrize("dialect", DIALECTS)
RFC2065 = "rfc2065"


def refusal(keys, zone=None, **options):
    with pytest.raises(rootward.ZoneError) as raised:
        rootward.sign_zone(zone or plain("example."), keys, now=NOW, **options)
    return codes(raised.value)


def sha1_key(**options):
    return rootward.Key.generate("example.", "RSASHA1", bits=1024, **options)


@both
def test_the_command_makes_its_own_key_beside_modern_ones(run, dialect):
    plain("example.").to_file("zone")
    run("sign", "zone", "--output", "modern")
    run("sign", "zone", "--dialect", dialect)
    (modern,) = records(Path("modern").read_text(), "DNSKEY")
    (legacy_record,) = records(Path("zone.signed").read_text(), "KEY")
    assert legacy_record[3][-1] != modern[3][-1]


def test_the_command_refuses_a_dnskey_that_was_copied_into_a_key_file(run):
    plain("example.").to_file("zone")
    public = Path(run("keygen", "example", "--role", "zsk").stdout.strip())
    copy = public.with_name("Kexample.+013+00000.key")
    copy.write_text(public.read_text().replace("DNSKEY", "KEY"))
    copy.with_suffix(".private").write_text(public.with_suffix(".private").read_text())
    assert "key-is-modern" in run("sign", "zone", "--dialect", "rfc2535", expect=1).stderr


@both
def test_the_library_signs_in_no_dialect_with_a_modern_key(tmp_path, dialect):
    saved, used = sha1_key(), sha1_key()
    read = rootward.Key.from_file(saved.save(tmp_path))
    live = rootward.sign_zone(plain("example."), [used], algorithm_policy="sha1", now=NOW)
    for modern in (rootward.Key.generate("example."), saved, read, used):
        assert refusal([modern], dialect=dialect) == {"key-is-modern"}
    copy = rootward.Key(used.owner, used.dnskey, used.secret)
    assert refusal([copy], live, dialect=dialect) == {"key-is-modern"}
    assert refusal([copy], previous=live, dialect=dialect) == {"key-is-modern"}


@both
def test_a_key_of_a_dialect_never_becomes_a_dnskey(tmp_path, dialect):
    used = sha1_key()
    first = rootward.sign_zone(plain("example."), [used], dialect=dialect, now=NOW)
    read = rootward.Key.from_file(used.save(tmp_path))
    assert rootward.sign_zone(plain("example."), [read], dialect=dialect, now=NOW).to_text() == first.to_text()
    for legacy_key in (used, read, sha1_key(dialect=dialect)):
        assert refusal([legacy_key], algorithm_policy="sha1") == {"key-is-old"}


@pytest.mark.parametrize(("dialect", "flags"), [(RFC2065, "1024"), ("rfc2535", "0")])
def test_a_users_key_is_made_at_the_name_of_the_email_address(run, dialect, flags):
    flags_given = "--dialect", dialect, "--bits", 1024
    path = run("keygen", "J.User@one.test", "--role", "user", *flags_given).stdout.strip()
    record = Path(path).read_text().splitlines()[-1]
    assert record.split()[:4] == ["j\\.user.one.test.", "IN", "KEY", flags]
    world = World(dialect)
    zone = plain("one.test.", record)
    world.zones["one.test."] = rootward.sign_zone(zone, [key("one.test.", dialect)], dialect=dialect, now=NOW)
    assert len(world.resolver().lookup_blocking("j.user@one.test", "KEY").rrset) == 1
    assert "user" in run("keygen", "j.user@one.test", "--role", "host", *flags_given, expect=2).stderr


def test_the_library_takes_an_email_address_for_a_user_only():
    assert rootward.Key.generate("j.user@one.test", role="user").owner == b"\6j.user\3one\4test\0"
    assert rootward.Key.generate("a\\@b.test", role="host").owner == b"\3a@b\4test\0"
    for text in ("@one.test", "user@", f"{'x' * 64}@one.test"):
        with pytest.raises(ValueError, match="email address"):
            rootward.Key.generate(text, role="user")


def test_algorithm_253_of_rfc_2065_signs_with_dates_only(run):
    plain("example.").to_file("zone")
    assert run("sign", "zone", "--dialect", RFC2065, "-a", 253).stdout == "example. IN KEY 256 0 253\n"
    run("sign", "zone", "--dialect", RFC2065)
    sigs = [row[3] for row in records(Path("zone.signed").read_text(), "SIG")]
    assert {(words[1], words[-1]) for words in sigs} == {("253", "example.")}
    output = run("verify", "zone.signed").stdout
    assert "not-authenticated" in output and "verifies" not in output
    assert "signature-expired" in run("verify", "zone.signed", "--now", "20900101000000", expect=1).stdout
    assert "register_algorithm" in run("keygen", "example", "--dialect", RFC2065, "-a", 254, expect=2).stderr


@pytest.fixture
def register(monkeypatch):
    """Registers a toy algorithm whose two keys are the same."""
    monkeypatch.setattr("rootward.keys.private_algorithms._REGISTERED", {})

    def sign(secret, data):
        return hashlib.sha256(secret + data).digest()

    def verify(public, signature, data):
        return signature == sign(public, data)

    return lambda name: rootward.register_algorithm(name, verify, sign=sign, generate=lambda: (b"key", b"key"))


@pytest.mark.parametrize(
    ("dialect", "identifier", "number", "prefix"),
    [
        (RFC2065, "1.2.840.113549", 254, b"\6\x2a\x86\x48\x86\xf7\x0d"),
        ("rfc2535", "1.3.0", 254, b"\2\x2b\0"),
        ("rfc2535", "Hash.test", 253, b"\4hash\4test\0"),
    ],
)
def test_a_registered_private_algorithm_makes_keys_and_signs(register, tmp_path, dialect, identifier, number, prefix):
    with pytest.raises(ValueError, match="not registered"):
        rootward.Key.generate("one.test.", identifier, dialect=dialect)
    register(identifier)
    own = rootward.Key.from_file(rootward.Key.generate("one.test.", identifier, dialect=dialect).save(tmp_path))
    assert (own.algorithm, own.dnskey.public_key) == (number, prefix + b"key")
    world = World(dialect)
    zone = world.zones["one.test."] = rootward.sign_zone(plain("one.test."), [own], dialect=dialect, now=NOW)
    anchor = f"one.test. KEY {key_data(own)}"
    assert gist(world.resolver(anchor), "www.one.test.") == "secure NOERROR 192.0.2.80"
    world.zones["one.test."] = edited(zone, "192.0.2.80", "192.0.2.81")
    assert gist(world.resolver(anchor), "www.one.test.") == "bad signature-invalid"


def test_rfc_2065_has_no_private_algorithm_by_domain_name(register):
    register("hash.test")
    with pytest.raises(ValueError, match="by an OID"):
        rootward.Key.generate("example.", "hash.test", dialect=RFC2065)


def test_a_zone_key_over_four_years_old_earns_a_warning(run):
    plain("example.").to_file("zone")
    create_key(Path("keys"), b"\7example\0", 1, "zsk", NOW - 1400 * DAY, RFC2065, bits=1024).save("keys")
    assert "key-aged" not in run("sign", "zone", "--dialect", RFC2065, "--now", "20260101000000").stderr
    assert "key-aged" in run("sign", "zone", "--dialect", RFC2065, "--now", "20260401000000").stderr


def test_the_root_signs_its_own_key():
    zone = rootward.sign_zone(plain(".", delegation("test.", RFC2065)), [key(".", RFC2065)], dialect=RFC2065, now=NOW)
    assert [row[3][7] for row in records(zone.to_text(), "SIG KEY", ".")] == ["."]
    unsigned = rootward.Zone.from_text(without(zone.to_text(), "SIG KEY", "."), ".")
    assert "apex-key-unsigned" in codes(rootward.verify_zone(unsigned, dialect=RFC2065, now=NOW))
