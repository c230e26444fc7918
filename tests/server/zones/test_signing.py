"""Signing as it serves."""

import shutil
import tempfile
from pathlib import Path

import dns.message
import dns.versioned
import dns.xfr
import dns.zone
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rootward import Zone, sign_zone
from rootward.dnssec.signatures import KeySigner
from rootward.keys import keyfiles
from rootward.signer import sign_change
from rootward.store import tables
from support.serving import GRANT, Rig
from support.signing import APEX, DAY, DENIALS, NOW, codes, new_key, records, verified
from support.zones import AWKWARD, zone_text

HOSTS = "".join(f"host{number} A 192.0.2.1\n" for number in range(300))
OWNERS = st.lists(st.sampled_from(["a", "B", "*", r"\000"]), max_size=3).map(lambda labels: ".".join(labels) or "@")
CONTENT = ["A 192.0.2.1", "TXT x", "NS ns.test.", "NS ns.test.", f"DS 1 13 2 {'ab' * 32}", "DNAME test.", "CNAME test."]
CHANGES = st.one_of(
    st.builds("add {} {} {}".format, OWNERS, st.sampled_from([60, 70]), st.sampled_from(CONTENT)),
    st.builds("add {} 60 {}".format, OWNERS, st.sampled_from(CONTENT)),
    st.builds("delete {} {}".format, OWNERS, st.sampled_from(["", "NS", "DS", "DNAME", "A"])),
    st.builds("add @ 3600 SOA ns h {} 1 1 1 {}".format, st.sampled_from([10, 100]), st.sampled_from([30, 300])),
)


def signing(denial="nsec", more=""):
    return f'sign = true\ndenial = "{denial}"\n{more}\nallow-transfer = ["127.0.0.1"]\n{GRANT}'


def chain_of(zone):
    return [(owner.lower(), *rest) for kind in ("NSEC", "NSEC3") for owner, *rest in records(zone.to_text(), kind)]


def follow(server, copy):
    """dnspython is the secondary."""
    query, serial = dns.xfr.make_query(copy)
    with dns.xfr.Inbound(copy, query.question[0].rdtype, serial) as inbound:
        for wire in server.exchange(query.to_wire()):
            message = dns.message.from_wire(wire, xfr=True, origin=None, one_rr_per_rrset=True)
            inbound.process_message(message)


def is_valid(server):
    return verified(server.zone().to_text(), now=server.now).ok


@pytest.mark.parametrize("denial", DENIALS)
@settings(max_examples=40)
@given(updates=st.lists(st.lists(CHANGES, min_size=1, max_size=4), min_size=2, max_size=10))
def test_after_any_updates_it_verifies_has_the_chain_of_a_fresh_signing_and_follows_by_ixfr(denial, updates):
    settings = signing(denial, "suit-secondaries = false")
    with tempfile.TemporaryDirectory() as directory, Rig(Path(directory), "x.a.a A 192.0.2.1", settings) as server:
        copy = dns.versioned.Zone("example.", relativize=False)
        follow(server, copy)
        for lines in updates:
            expected = "REFUSED" if any(line.startswith("add @") and " DS " in line for line in lines) else "NOERROR"
            assert server.update(*lines) in ("NOERROR", expected)
            zone = server.zone()
            assert is_valid(server)
            keys = keyfiles.read_zone_keys(Path(directory, "keys"), APEX)
            assert chain_of(zone) == chain_of(sign_zone(zone, keys, now=NOW, **DENIALS[denial]))
        follow(server, copy)
        assert Zone.from_text(copy.to_text(relativize=False)).to_text().lower() == zone.to_text().lower()


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize("how", ["update", "file"])
def test_a_change_signs_only_itself_its_neighbour_and_the_soa(rig, denial, how):
    server = rig(AWKWARD, signing(denial))
    before = set(server.zone().to_text().splitlines())
    server.update("add new 60 A 192.0.2.9") if how == "update" else server.reload(AWKWARD + "new A 192.0.2.9")
    made = records("\n".join(set(server.zone().to_text().splitlines()) - before), "RRSIG")
    assert sorted(fields[0][:4] for *_, fields in made) == ["A", "NSEC", "NSEC", "SOA"]


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize("flaw", ["signature", "chain"])
def test_a_change_that_does_not_verify_is_never_seen(rig, monkeypatch, denial, flaw):
    server = rig(AWKWARD, signing(denial))
    before = server.zone().to_text()
    if flaw == "chain":
        monkeypatch.setattr(sign_change, "before_in_chain", lambda *_: None)
    else:
        monkeypatch.setattr(KeySigner, "prepare", lambda *given, real=KeySigner.prepare: (real(*given)[0], b"other"))
    assert (server.update("add new 60 A 192.0.2.9"), server.zone().to_text()) == ("REFUSED", before)


def test_the_digest_is_made_anew_with_each_change(rig):
    server = rig("", signing("nsec3", "zonemd = true"))
    server.update("add sub 60 NS ns.sub", "add ns.sub 60 A 192.0.2.9")
    assert is_valid(server) and records(server.zone().to_text(), "ZONEMD")[0][3][0] == "2"


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_signatures_are_renewed_a_few_at_a_time_with_five_days_left(rig, denial):
    server, serials = rig(HOSTS, signing(denial)), set()
    for hour in range(8 * 24, 10 * 24):
        server.now = NOW + hour * 3600
        while not server.commit.signer.renew():
            serials.add(server.commit.metadata().serial)
        with server.store.view() as view:
            assert view.zone(APEX).first_expiration() > server.now + 5 * DAY
    assert len(serials) > 10
    assert verified(server.zone().to_text(), now=server.now, expires_within=11 * DAY).ok


@pytest.mark.parametrize("file", ["kept", "broken"])
def test_after_a_long_stop_it_is_signed_again_before_it_is_served(rig, file):
    server = rig(AWKWARD, signing())
    server.update("add new 60 A 192.0.2.9")
    server.now += 90 * DAY
    if file == "broken":
        server.file.write_text("(")
    server.configure(signing())
    assert is_valid(server) and server.data("new") == ["192.0.2.9"]


def test_keys_and_settings_that_change_are_followed(rig):
    server = rig(AWKWARD, signing())
    later = new_key(role="zsk", Publish=DAY, Activate=2 * DAY)
    later.save(server.directory / "keys")
    server.configure(signing("opt-out"))
    assert is_valid(server) and not records(server.zone().to_text(), "NSEC")
    for is_signing in (False, True):  # It is published late, and so must still wait for the caches.
        server.now += 2 * DAY
        server.update(f"add new 60 TXT {is_signing}")
        signers = {fields[6] for *_, fields in records(server.zone().to_text(), "RRSIG A")}
        assert (signers == {str(later.tag)}, is_valid(server)) == (is_signing, True)


def test_no_key_is_invented_when_the_zones_own_is_lost(rig):
    server = rig("", signing())
    before = server.zone().to_text()
    shutil.rmtree(server.directory / "keys")
    assert set(server.configure(signing())) == {"private-key-missing"}
    assert (server.zone().to_text(), (server.directory / "keys").exists()) == (before, False)


def test_a_zone_is_unsigned_only_when_that_is_asked_for(rig):
    server = rig("", signing())
    server.file.write_text(server.file.read_text() + "new A 192.0.2.9")
    server.configure("")
    assert is_valid(server) and server.data("new")
    server.configure("sign = false")
    assert (codes(verified(server.zone().to_text())), server.zone().serial) == ({"zone-unsigned"}, 3)


@pytest.mark.parametrize("line", ["delete ns A", "add sub 60 NS ns.sub", "add mail 60 MX 5 mail.example.example."])
def test_no_update_keeps_the_zone_from_being_signed_again(rig, line):
    server = rig("", signing())
    server.update(line)
    server.now += 90 * DAY
    server.commit.signer.renew()
    assert is_valid(server)


@pytest.mark.parametrize("serials", [[5, 5, 6], [5, 4, 5, 6]], ids=["not raised", "lowered"])
def test_a_secondary_whose_serial_has_stood_for_two_versions_gets_the_whole_zone(rig, serials):
    server, copy = rig("", 'allow-transfer = ["127.0.0.1"]'), dns.versioned.Zone("example.", relativize=False)
    for number, serial in enumerate(serials):
        server.file.write_text(zone_text(f"www TXT {min(number, 1)}").replace("hostmaster 1", f"hostmaster {serial}"))
        server.reload()
        if serial > 5 or not number:
            follow(server, copy)
    assert Zone.from_text(copy.to_text(relativize=False)).to_text() == server.zone().to_text()


@pytest.mark.parametrize("last", ["", "z.co A 192.0.2.1"])
def test_an_update_under_opt_out_does_not_read_the_other_delegations(rig, monkeypatch, last):
    server, read = rig("".join(f"d{n}.co NS ns.test.\n" for n in range(300)) + last, signing("opt-out")), []
    monkeypatch.setattr(tables, "unpack", lambda packed, real=tables.unpack: read.append(packed) or real(packed))
    assert server.update("add new.co 60 NS ns.test.") == "NOERROR"
    assert len(set(read)) < 30


def test_an_edit_to_the_digests_algorithm_is_followed(rig):
    server = rig(f"@ ZONEMD 1 1 1 {'00' * 48}", signing())
    server.reload(f"@ ZONEMD 1 1 2 {'00' * 64}")
    server.update("add new 60 A 192.0.2.9")
    assert is_valid(server) and [fields[2] for *_, fields in records(server.zone().to_text(), "ZONEMD")] == ["2"]
