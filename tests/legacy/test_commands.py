"""Every command and setting works for every generation, or refuses and says why."""

from pathlib import Path
from types import SimpleNamespace

import pytest

import rootward
from rootward.server.zones import signature_times
from support.legacy import DIALECTS, edited, key, key_data, lacking, plain, pubkey, signed
from support.serving import APEX, Rig
from support.signing import DAY, NOW, STAMP

RFC2065, RFC2535 = DIALECTS
both = pytest.mark.parametrize("dialect", DIALECTS)
MODERN_KEY = rootward.Key.generate("example.")


def modern():
    return rootward.sign_zone(plain("example."), [MODERN_KEY], now=NOW)


def anchor_of(dialect):
    own = key("example.", dialect)
    return f"example. KEY {key_data(own)}" if dialect == RFC2065 else own.ds(1)


def by_other_keys(dialect, *, with_the_first=False):
    keys = [key("example.", dialect, algorithm="RSASHA1"), *[key("example.", dialect)] * with_the_first]
    zone = edited(plain("example."), " 1 7200 ", " 2 7200 ")
    return rootward.sign_zone(zone, keys, dialect=dialect, now=NOW)


@pytest.fixture
def transfer(run, monkeypatch):
    """Runs `transfer` against a server that gives this zone."""

    def transfer(zone, *flags, anchor=None, expect=0):
        async def fetched(*_, **__):
            return SimpleNamespace(zone=zone)

        monkeypatch.setattr("rootward.net.requests.transfer", fetched)
        if anchor:
            Path("anchor").write_text(anchor)
            flags = (*flags, "--anchor", "anchor", "--now", STAMP)
        done = run("transfer", "example", "@127.0.0.1:1", *flags, expect=expect)
        assert done.stdout == ("" if expect else zone.to_text())
        return done.stderr

    return transfer


@both
@pytest.mark.parametrize("names_dialect", [True, False])
def test_a_transfer_with_an_anchor_must_verify_under_it(transfer, dialect, names_dialect):
    flags = ["--dialect", dialect] * names_dialect
    zone, anchor = signed("example.", dialect), anchor_of(dialect)
    assert transfer(zone, *flags, anchor=anchor) == ""
    for other in (edited(zone, "192.0.2.80", "192.0.2.81"), by_other_keys(dialect), plain("example."), modern()):
        assert "error" in transfer(other, *flags, anchor=anchor, expect=1)


def test_a_modern_anchor_takes_a_modern_transfer_and_never_a_legacy_one(transfer):
    assert transfer(modern(), anchor=MODERN_KEY.ds()) == ""
    assert "zone-unsigned" in transfer(signed("example.", RFC2535), anchor=key("example.", RFC2535).ds(2), expect=1)


@both
def test_a_transfer_with_a_dialect_must_be_whole_in_it(transfer, dialect):
    zone = signed("example.", dialect, now=NOW - 1000 * DAY)
    assert transfer(zone, "--dialect", dialect) == ""
    for other in (plain("example."), lacking(zone, (None, "www.example.")), edited(zone, "2.80", "2.81")):
        transfer(other, "--dialect", dialect, expect=1)


@both
def test_a_transfer_that_shows_part_of_a_legacy_signing_earns_a_warning(transfer, dialect):
    altered = edited(signed("example.", dialect), "192.0.2.80", "192.0.2.81")
    unrecognisable = lacking(altered, ("SIG", "example."), ("NXT", "example."))
    disguised = rootward.Zone.from_text(f"{altered.to_text()}example. 60 DNSKEY 256 3 15 {'A' * 43}=\n")
    for zone in (unrecognisable, lacking(unrecognisable, ("KEY", "example.")), disguised):
        assert "old-signing-incomplete" in transfer(zone)
    assert [transfer(zone) for zone in (plain("example."), modern(), signed("example.", dialect))] == [""] * 3


@both
def test_verify_compares_a_legacy_zone_with_its_previous_version(run, dialect):
    def compared(new, old, expect):
        new.to_file("new")
        old.to_file("old")
        return run("verify", "new", "--previous", "old", "--now", STAMP, expect=expect).stdout

    first = signed("example.", dialect)
    assert "warning" not in compared(by_other_keys(dialect, with_the_first=True), first, 0)
    assert "old-keys-unrelated" in compared(by_other_keys(dialect), first, 1)
    assert "serial-not-raised" in compared(signed("example.", dialect, "new A 192.0.2.1"), first, 0)
    assert "generation-changed" in compared(first, modern(), 1)
    assert "generation-changed" in compared(first, signed("example.", RFC2535 if dialect == RFC2065 else RFC2065), 1)
    compared(modern(), first, 0)


def offer(rig, zone):
    zone.to_file(rig.file)
    return rig.reload()


@both
def test_a_server_verifies_a_legacy_zone_against_its_anchors(tmp_path, dialect):
    (tmp_path / "anchor").write_text(pubkey("example.", dialect) if dialect == RFC2065 else anchor_of(dialect))
    with Rig(tmp_path, zone='verify = true\nanchors = ["anchor"]') as rig:
        assert offer(rig, by_other_keys(dialect)) == ["key-not-trusted"]
        assert offer(rig, modern())
        assert offer(rig, signed("example.", dialect)) == []
        assert offer(rig, plain("example."))


@both
def test_a_verifying_server_compares_legacy_versions_while_the_last_is_current(tmp_path, dialect):
    with Rig(tmp_path, zone="verify = true") as rig:
        assert offer(rig, signed("example.", dialect, now=NOW - 10 * DAY)) == []
        assert set(offer(rig, by_other_keys(dialect))) == {"old-keys-unrelated"}
        assert offer(rig, plain("example.")) == ["generation-changed"]
        rig.now += 3 * DAY
        assert offer(rig, by_other_keys(dialect)) == []


def test_a_verified_legacy_zone_goes_unsigned_if_the_operator_says_so(tmp_path):
    with Rig(tmp_path, zone="verify = true\nsign = false") as rig:
        assert [offer(rig, zone) for zone in (signed("example.", RFC2065), plain("example."))] == [[], []]


@both
def test_a_server_watches_a_legacy_zones_sigs_run_out(tmp_path, dialect):
    with Rig(tmp_path, zone="") as rig:
        offer(rig, signed("example.", dialect))
        assert rig.commit.needs_watching()
        with rig.store.view() as view:
            version = view.zone(APEX)
            assert signature_times.first_expiration(version, NOW) == NOW + 14 * DAY
            assert signature_times.judge(version, NOW + 15 * DAY).fault.code == "signature-expired"


def test_the_commands_that_a_dialect_lacks_say_so(run):
    plain("example.").to_file("zone")
    run("sign", "zone", "--dialect", RFC2065)
    for line in ("status example", "roll example", "offline request zone"):
        assert "old-keys-unmanaged" in run(*line.split(), expect=1).stderr
    for file in ("zone.signed", next(Path("keys").glob("*.key"))):
        assert "has no DS record" in run("ds", file, expect=1).stderr
