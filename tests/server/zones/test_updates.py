"""RFC 2136, RFC 3007 and RFC 8945, and what happens when the file is edited too."""

from unittest import mock

import dns.message
import dns.rdataclass
import dns.rrset
import dns.tsig
import dns.zone
import pytest

from rootward.server.zones.zone_keys import without_signing
from rootward.zone.nodes import pack
from support.serving import GRANT, KEYS, code, update
from support.signing import APEX, records, signed_text, zone_of
from support.zones import zone_text

BODY = 'www A 192.0.2.80\nwww A 192.0.2.81\nwww TXT "a"\nalias CNAME www\nin.empty A 192.0.2.3\n'
ADD = "add new 60 A 192.0.2.9"
ACME = (
    GRANT
    + '[[zone.grant]]\nkey = "acme"\nnames = ["_acme-challenge.example"]\nsubtrees = ["lab.example"]\ntypes = ["TXT"]\n'
)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("present www", "NOERROR"),
        ("present WWW TXT", "NOERROR"),
        ("present alias CNAME WWW", "NOERROR"),
        ("absent empty", "NOERROR"),
        ("absent www MX", "NOERROR"),
        ("present nope", "NXDOMAIN"),
        ("present empty", "NXDOMAIN"),
        ("present www MX", "NXRRSET"),
        ("present www A 192.0.2.80", "NXRRSET"),
        ("absent www", "YXDOMAIN"),
        ("absent www A", "YXRRSET"),
        ("present www.other.", "NOTZONE"),
        ("add www.other. 60 A 192.0.2.1", "NOTZONE"),
        (r"add www 60 ANY \# 0", "FORMERR"),
        ("add www 60 NSEC example. A", "REFUSED"),
        ("add @ 60 DNSKEY 257 3 13 AAAA", "REFUSED"),
        (f"add @ 60 DS 1 13 2 {'00' * 32}", "REFUSED"),
    ],
)
def test_an_update_has_its_code_and_takes_effect_whole_or_not_at_all(rig, line, expected):
    server = rig(BODY)
    assert server.update(ADD, line) == expected
    assert (server.data("new"), server.zone().serial) == ((["192.0.2.9"], 2) if expected == "NOERROR" else ([], 1))


def test_an_update_to_a_zone_that_is_not_served_is_notauth(rig):
    assert [rig().update(ADD, zone=zone) for zone in ("other.", "sub.example.")] == ["NOTAUTH"] * 2


def test_an_unknown_opcode_is_notimp(rig):
    message = dns.message.make_query("example.", "SOA")
    message.set_opcode(2)
    assert code(rig().send(message)) == "NOTIMP"


@pytest.mark.parametrize("flaw", ["zone type", "two zones", "prerequisite ttl", "deletion ttl", "short digest"])
def test_a_malformed_update_is_formerr(rig, flaw):
    message = update("present www", "delete www TXT", ADD)
    if flaw == "zone type":
        message.zone[0].rdtype = 1
    elif flaw == "two zones":
        message.zone.append(message.zone[0])
    elif flaw == "short digest":
        message.add("sub", 60, dns.rdata.GenericRdata(1, 43, b"\0\1\x0d\2short"))
    else:
        section = message.prerequisite if flaw == "prerequisite ttl" else message.update
        section[0] = dns.rrset.from_rdata(section[0].name, 5, dns.rdata.GenericRdata(dns.rdataclass.ANY, 16, b""))
    server = rig(BODY)
    with mock.patch("time.time", server.clock):
        assert server.exchange(message.to_wire())[0][3] & 0xF == 1
    assert server.zone().serial == 1


@pytest.mark.parametrize(
    ("lines", "question", "expected"),
    [
        (["delete www A 192.0.2.80"], "www A", ["192.0.2.81"]),
        (["delete alias CNAME WWW"], "alias CNAME", []),
        (["delete www A"], "www A", []),
        (["delete www"], "www TXT", []),
        (["replace www 60 A 192.0.2.9"], "www A", ["192.0.2.9"]),
        ([ADD, "delete new"], "new A", []),
        (["add www 60 CNAME ns"], "www CNAME", []),
        (["add alias 60 TXT x"], "alias TXT", ['"a"', "www.example."]),
        (["add alias 60 CNAME ns"], "alias CNAME", ["ns.example."]),
        (["delete @", "delete @ NS", "delete @ NS ns", "delete @ SOA"], "@ NS", ["ns.example."]),
        (["add @ 60 NS other.", "delete @ NS ns"], "@ NS", ["other."]),
        (["add @ 60 SOA a b 0 1 1 1 1"], "@ SOA", ["ns.example. hostmaster.example. 1 7200 3600 1209600 300"]),
        (["add @ 60 SOA a b 50 1 1 1 1"], "@ SOA", ["a.example. b.example. 50 1 1 1 1"]),
    ],
)
@pytest.mark.parametrize("sign", ["true", "false"])
def test_each_kind_of_change_does_what_rfc_2136_says(rig, sign, lines, question, expected):
    server = rig(BODY, f"sign = {sign}\n{GRANT}")
    assert (server.update(*lines), server.data(*question.split())) == ("NOERROR", expected)


def test_an_update_that_changes_nothing_keeps_the_serial(rig):
    server = rig(BODY, f"sign = true\n{GRANT}")
    assert (server.update("add www 3600 A 192.0.2.80", "delete nope"), server.zone().serial) == ("NOERROR", 1)


@pytest.mark.parametrize(
    ("key", "line", "expected"),
    [
        (None, ADD, "REFUSED"),
        ("xfr", ADD, "REFUSED"),
        ("acme", "add _ACME-challenge 60 TXT token", "NOERROR"),
        ("acme", "add a.b.lab 60 TXT token", "NOERROR"),
        ("acme", "add _acme-challenge 60 A 192.0.2.9", "REFUSED"),
        ("acme", "add x._acme-challenge 60 TXT token", "REFUSED"),
        ("acme", "add xlab 60 TXT token", "REFUSED"),
        ("acme", "delete lab", "REFUSED"),
        ("acme", "delete www TXT", "REFUSED"),
    ],
)
def test_a_key_changes_only_what_it_is_granted(rig, key, line, expected):
    server = rig(BODY + "lab A 192.0.2.7", ACME)
    assert (server.update(line, key=key), server.zone().serial) == (expected, 1 + (expected == "NOERROR"))


def test_nothing_is_allowed_by_default(rig):
    server = rig(BODY, "")
    assert (server.update(ADD), code(server.send(dns.message.make_query("example.", "AXFR")))) == ("REFUSED", "REFUSED")


@pytest.mark.parametrize(
    ("key", "skew", "error"),
    [
        (dns.tsig.Key("stranger", b"secret"), 0, dns.tsig.PeerBadKey),
        (dns.tsig.Key("admin", KEYS["admin"].secret, "hmac-sha1"), 0, dns.tsig.PeerBadKey),
        (dns.tsig.Key("admin", b"secret"), 301, dns.tsig.PeerBadSignature),
        (KEYS["admin"], 301, dns.tsig.PeerBadTime),
        (KEYS["admin"], -301, dns.tsig.PeerBadTime),
    ],
    ids=["unknown", "algorithm", "secret before time", "ahead", "behind"],
)
def test_a_bad_signature_gets_its_tsig_error_and_changes_nothing(rig, key, skew, error):
    server, message = rig(BODY), update(ADD, key=key)
    with mock.patch("time.time", lambda: server.now + skew), pytest.raises(error):
        dns.message.from_wire(server.exchange(message.to_wire())[0], keyring=key, request_mac=message.mac)
    assert server.zone().serial == 1


def test_flipping_any_bit_of_a_signed_update_changes_nothing_or_the_same(rig):
    server = rig(BODY)
    with mock.patch("time.time", server.clock):
        wire = update(ADD).to_wire()
    before, accepted = set(server.zone().to_text().splitlines()), []
    for bit in range(16, 8 * len(wire)):  # The ID may change on the way (§4.3.2), and so may a name's letter case.
        flipped = (int.from_bytes(wire) ^ 1 << 8 * len(wire) - 1 - bit).to_bytes(len(wire))
        accepted += [
            flipped for reply in server.exchange(flipped) if reply and not reply[3] & 0xF and reply[2] & 0x78 == 0x28
        ]
    assert {flipped.lower() for flipped in accepted} == {wire.lower()}
    assert len(set(server.zone().to_text().splitlines()) - before) == 2


def test_an_update_that_comes_again_gets_its_first_answer_and_changes_nothing(rig):
    server = rig(BODY)
    with mock.patch("time.time", server.clock):
        accepted, rejected = update("absent new", ADD).to_wire(), update("present later", "delete www").to_wire()
    first = [server.exchange(wire)[0][:4] for wire in (accepted, rejected)]
    server.update("delete new", "add later 60 A 192.0.2.9")
    server.configure()
    assert [server.exchange(wire)[0][:4] for wire in (accepted, rejected)] == first
    assert (server.data("new"), len(server.data("www"))) == ([], 2)


def test_a_zone_that_is_signed_elsewhere_takes_no_update(rig):
    server = rig()
    server.file.write_text(signed_text())
    assert (server.reload(), server.update(ADD)) == ([], "REFUSED")
    assert server.zone().to_text() == server.file.read_text()


@pytest.mark.parametrize("sign", ["true", "false"])
def test_an_edit_to_the_file_and_earlier_updates_are_both_kept(rig, sign):
    server = rig(BODY, f"sign = {sign}\n{GRANT}")
    server.update(ADD, "delete alias", "delete www A 192.0.2.80", "add www 3600 TXT updated", "add @ 60 TXT apex")
    for serial, body in (
        (3, BODY + "www TXT edited\nfile A 192.0.2.7"),
        (4, BODY + "www TXT edited\nfile A 192.0.2.8"),
    ):
        assert (server.reload(body), server.zone().serial, server.data("file")) == ([], serial, [body.split()[-1]])
        assert (server.data("new"), server.data("alias"), server.data("www")) == (["192.0.2.9"], [], ["192.0.2.81"])
        assert (server.data("www", "TXT"), server.data("@", "TXT")) == (['"a"', '"edited"', '"updated"'], ['"apex"'])
    assert (server.reload(body + "\n; a comment"), server.zone().serial) == ([], 4)


def test_once_the_file_has_an_update_the_file_can_remove_it(rig):
    server = rig(BODY)
    server.update(ADD)
    server.reload(BODY + "new 60 A 192.0.2.9")
    server.reload(BODY)
    assert (server.data("new"), server.zone().serial) == ([], 3)


@pytest.mark.parametrize(
    ("line", "body", "fault"),
    [
        ("replace www 3600 TXT updated", BODY.replace('"a"', "edited"), "edit-conflict"),
        (ADD, BODY + "new CNAME www", "cname-and-other-data"),
    ],
)
def test_an_edit_that_contradicts_an_update_is_refused_and_the_last_version_stays(rig, line, body, fault):
    server = rig(BODY)
    server.update(line)
    before = server.zone().to_text()
    assert (server.reload(body), server.zone().to_text()) == ([fault], before)


def test_a_file_signed_elsewhere_cannot_displace_updates(rig):
    server = rig()
    server.update(ADD)
    server.file.write_text(signed_text())
    assert (server.reload(), server.data("new")) == (["updates-unsigned"], ["192.0.2.9"])


@pytest.mark.parametrize("record", ["DNSKEY 256 3 15 " + "A" * 43 + "=", "NSEC3PARAM 1 0 0 -"])
def test_an_edit_to_what_signing_would_replace_is_served_in_an_unsigned_zone(rig, record):
    server = rig(BODY)
    assert (server.reload(f"{BODY}\n@ {record}"), server.zone().serial) == ([], 2)
    assert server.data("@", record.split()[0])


def test_a_file_that_is_no_longer_signed_replaces_the_one_that_was_only_when_that_is_asked_for(rig):
    server = rig()
    server.file.write_text(signed_text(""))
    server.reload()
    assert server.reload("") == ["signatures-dropped"] and server.data("@", "DNSKEY")
    assert (server.configure("sign = false"), server.data("@", "DNSKEY")) == ([], [])


def test_the_digest_covers_the_updates_that_are_merged_into_a_file(rig):
    server = rig(f"@ ZONEMD 1 1 1 {'00' * 48}")
    server.update(ADD)
    server.file.write_text(server.file.read_text().replace("hostmaster 1", "hostmaster 9"))
    assert (server.reload(), server.zone().serial) == ([], 9)
    dns.zone.from_text(server.zone().to_text(), "example.", relativize=False).verify_digest()


@pytest.mark.parametrize("first", [GRANT, f"sign = true\n{GRANT}"], ids=["updated", "signed"])
def test_the_serial_does_not_fall_back_to_the_files_when_updates_and_signing_end(rig, first):
    server = rig(BODY, first)
    server.update(ADD)
    server.file.write_text(server.file.read_text() + "new 60 A 192.0.2.9")
    server.configure("sign = false")
    before = server.zone().serial
    assert (server.reload(BODY), server.zone().serial) == ([], before + 1)


@pytest.mark.parametrize("sign", ["true", "false"])
def test_an_update_cannot_uncover_a_fault_that_a_delegation_hid(rig, sign):
    server = rig("sub NS ns.test.\nx.sub CNAME test.\nx.sub TXT other", f"sign = {sign}\n{GRANT}")
    assert server.update("delete sub NS") == "REFUSED"


def dump_of(server):
    return without_signing(server.zone(), ()).to_text()


def load(server, text):
    server.file.write_text(text)
    return server.reload()


@pytest.mark.parametrize("sign", ["true", "false"])
@pytest.mark.parametrize("serials", [(1, 1), (5, 5), (5, 6)])
def test_a_half_written_file_undoes_no_update(rig, sign, serials):
    server = rig(BODY, f"sign = {sign}\n{GRANT}")
    server.update("delete alias", "replace www 7200 A 192.0.2.9")
    for serial, body in zip(serials, ("", BODY), strict=True):
        assert not load(server, zone_text(body).replace("hostmaster 1", f"hostmaster {serial}"))
    assert (server.data("alias"), server.data("in.empty")) == ([], ["192.0.2.3"])
    assert records(server.zone().to_text(), "A", "www.example.") == [("www.example.", 7200, "A", ["192.0.2.9"])]


@pytest.mark.parametrize("sign", ["true", "false"])
def test_a_dump_that_updates_have_overtaken_undoes_none_of_them(rig, caplog, sign):
    server = rig(BODY, f"sign = {sign}\n{GRANT}")
    server.update(ADD, "delete alias", "replace www 60 TXT first")
    dump = dump_of(server)
    server.update("delete new", "add alias 3600 CNAME www", "replace www 600 TXT second")
    before = dump_of(server)
    assert (load(server, dump), dump_of(server)) == ([], before) and "edit-overruled" in caplog.text


def test_after_a_current_dump_the_file_is_in_charge_and_an_older_one_is_rejected(rig):
    server = rig(BODY)
    server.update("delete alias")
    older = dump_of(server)
    server.update(ADD)
    dump = dump_of(server)
    load(server, dump)
    assert (load(server, older), server.data("new")) == (["file-outdated"], ["192.0.2.9"])
    assert (load(server, dump + "alias.example. 60 CNAME test."), server.data("alias", "CNAME")) == ([], ["test."])


def test_a_file_that_knew_of_a_removal_can_bring_the_record_back(rig):
    server = rig(BODY)
    server.update("delete alias")
    for serial, body in ((10, BODY.replace("alias CNAME www", "")), (11, BODY)):
        load(server, zone_text(body).replace("hostmaster 1", f"hostmaster {serial}"))
    assert server.data("alias", "CNAME") == ["www.example."]


def test_a_name_that_changes_all_the_time_is_remembered_in_bounded_space(rig):
    server, sizes = rig(), []
    for batch in range(3):
        for number in range(3):
            server.update("delete busy", *(f"add busy 60 TXT {batch}-{number}-{n:03}" for n in range(100)))
        with server.store.view() as view:
            sizes.append(sum(len(value) for _, value in view.zone(APEX).updates.items()))
    assert sizes[1] == sizes[2]


def test_the_updates_in_a_store_of_format_1_are_kept(rig):
    """That format had each updated name as the file had it."""
    server, file = rig(BODY), zone_of(BODY)
    server.update(ADD, "delete alias", "delete www A 192.0.2.80")
    with server.store.change(server.now) as change:
        version = change.edit(APEX)
        for key in [key for key, _ in version.updates.items()]:
            version.bases.write(key, pack(file.nodes.get(key) or {}))
        version.updates.clear()
    with server.store.environment.begin(write=True) as transaction:
        transaction.put(b"gformat", b"1")
    server.update("add www 3600 A 192.0.2.82")
    for body in ("", BODY):
        assert not server.reload(body)
    assert (server.data("new"), server.data("alias")) == (["192.0.2.9"], [])
    assert server.data("www") == ["192.0.2.81", "192.0.2.82"]
