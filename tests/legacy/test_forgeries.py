"""What a resolver, a server and a verifier of the legacy dialects must not believe."""

import hashlib

import dns.flags
import dns.message
import dns.rcode
import dns.rdata
import dns.rrset
import pytest

import rootward
from rootward.keys.algorithms import PrivateKey
from rootward.legacy.transfers import check_transfer
from rootward.wire import message, rtypes
from rootward.wire.records import Dnskey
from support.legacy import (
    ADDRESSES,
    BODY,
    DIALECTS,
    World,
    delegation,
    edited,
    gist,
    key,
    key_data,
    plain,
    pubkey,
    signed,
)
from support.signing import NOW, codes, without

RFC2065 = "rfc2065"
HOST = key("host.example.", RFC2065, "host", signatory=1)
both = pytest.mark.parametrize("dialect", DIALECTS)


def zone_of(text):
    return rootward.Zone.from_text(text)


def lines_of(zone, start, middle):
    return "".join(line for line in zone.to_text().splitlines(True) if line.startswith(start) and middle in line)


def ask(zone, name, rdtype, flags=""):
    query = dns.message.make_query(name, rdtype, want_dnssec=True, flags=dns.flags.from_text(flags))
    return message.parse(rootward.Authority([zone], clock=lambda: NOW).handle(query.to_wire(), tcp=True))


def answering(world, name, rdtype, rrsets):
    """Every server gives this answer."""

    def hook(response):
        question = response.question[0]
        if (question.name.to_text(), question.rdtype) == (name, rtypes.from_text(rdtype)):
            response.answer, response.authority, response.additional = rrsets, [], []
            response.flags |= dns.flags.AA
            response.set_rcode(dns.rcode.NOERROR)

    world.hook = hook


@both
def test_a_dname_above_a_configured_key_cannot_redirect_the_names_under_it(dialect):
    world, dname = World(dialect), dns.rrset.from_text("test.", 60, "IN", "DNAME", "plain.test.")
    world.zones["plain.test."] = plain("plain.test.", "www.one A 203.0.113.66")
    answering(world, "www.one.test.", "A", [dname])
    anchors = pubkey("one.test.", dialect), "pubkey test. 49408 0 0" if dialect == RFC2065 else pubkey("x.", dialect)
    assert gist(world.resolver(*anchors), "www.one.test.") == "bad signature-missing"


@both
def test_a_dname_at_an_apex_is_followed_for_every_type(dialect):
    world = World(dialect)
    text = "@ 60 SOA ns.two.test. h 1 1 1 1 60\n@ 60 NS ns.two.test.\n@ 60 DNAME two.test."
    own = [key("one.test.", dialect)]
    world.zones["one.test."] = rootward.sign_zone(
        rootward.Zone.from_text(text, "one.test."), own, dialect=dialect, now=NOW
    )
    outcomes = [gist(world.resolver(), "www.one.test.", rdtype) for rdtype in ("A", "DS")]
    assert outcomes == ["secure NOERROR 192.0.2.80", "secure NOERROR"]


@both
def test_a_zones_key_rrset_is_believed_only_whole_and_no_longer_than_its_ttl(dialect):
    own, host = key_data(key("one.test.", dialect)), key_data(key("k.", dialect, "host"))
    world = World(dialect)
    world.zones["one.test."] = signed("one.test.", dialect, f"@ KEY {host}")
    if dialect == RFC2065:
        world.zones["test."] = signed("test.", RFC2065, f"{delegation('one.test.', RFC2065)}one KEY {host}")

    def offered(*keys):
        world.hook, resolver = None, world.resolver()
        resolver.lookup_blocking("ns.one.test.")
        rrset = dns.rrset.from_text("one.test.", 10**9, "IN", "DNSKEY", *keys)
        records = [dns.rdata.GenericRdata(1, 25, record.to_wire()) for record in rrset]
        answering(world, "one.test.", "KEY", [dns.rrset.from_rdata_list("one.test.", rrset.ttl, records)])
        return resolver

    assert offered(own, host).lookup_blocking("one.test.", "KEY").rrset.ttl <= 3600
    assert gist(offered(own), "one.test.", "KEY") == "bad signature-invalid"


def test_a_parents_wildcard_key_does_not_stand_in_for_a_known_zones():
    world = World(RFC2065)
    world.zones["test."] = signed("test.", RFC2065, delegation("one.test.", RFC2065) + "* KEY 49152 0 0")
    query = dns.message.make_query("abc.test.", "KEY").to_wire()
    wire = rootward.Authority([world.zones["test."]], clock=lambda: NOW).handle(query, tcp=True)
    (resolver := world.resolver()).lookup_blocking("www.one.test.")
    answering(world, "one.test.", "KEY", dns.message.from_wire(wire.replace(b"\3abc\4test", b"\3one\4test")).answer)
    assert gist(resolver, "one.test.", "KEY") == "bad wildcard-misused"


@both
@pytest.mark.parametrize("rdtype", ["NSEC", "RRSIG", "DNSKEY", "CAA"])
def test_an_nxt_denies_the_types_that_came_after_it(dialect, rdtype):
    resolver = World(dialect).resolver()
    assert {gist(resolver, f"{label}.one.test.", rdtype) for label in ("www", "alias")} == {"secure NOERROR"}


@both
def test_sigs_asked_for_by_type_are_all_given_and_never_authenticated(dialect):
    answer = World(dialect).resolver().lookup_blocking("www.one.test.", "SIG")
    covered = sorted(int.from_bytes(record.to_wire()[:2]) for record in answer.rrset)
    assert (answer.security, covered) == ("insecure", [rtypes.A, rtypes.TXT, rtypes.NXT])


@both
def test_a_resolver_takes_no_notice_of_ad_or_of_a_transaction_sig(dialect):
    world = World(dialect)
    world.unaware = {ADDRESSES["bad.test."]}

    async def setting_ad(query, address, port, *, tcp):
        wire = bytearray(await World.transport(world, query, address, port, tcp=tcp))
        wire[3] |= message.AD
        return rootward.sig0.sign(wire, HOST, query=query, now=NOW, dialect=dialect)

    world.transport = setting_ad
    outcomes = [gist(world.resolver(), f"www.{zone}.test.") for zone in ("one", "bad")]
    assert outcomes == ["secure NOERROR 192.0.2.80", "bad signature-invalid"]


@pytest.mark.parametrize(
    ("question", "change"),
    [
        (("example.", "MX"), lambda text: without(text, "SIG MX", "example.")),
        (("example.", "KEY"), lambda text: f"{text}example. 3600 KEY {key_data(HOST)}\n"),
        (("first.example.", "A"), lambda text: without(text, "SIG CNAME", "first.example.")),
    ],
    ids=["an unsigned answer", "a KEY added at the apex", "an unsigned CNAME before a DNAME"],
)
def test_a_server_sets_ad_for_no_rrset_of_any_section_that_does_not_verify(question, change):
    zone = signed("example.", RFC2065, f"{BODY}@ MX 1 www\nfirst CNAME x.moved\nmoved DNAME wild")
    assert ask(zone, *question).rcode == message.Rcode.NOERROR
    assert ask(bad := zone_of(change(zone.to_text())), *question).rcode == message.Rcode.SERVFAIL
    assert not ask(bad, *question, "CD").flags & message.AD


def test_a_server_trims_a_ttl_to_the_original_one():
    zone = edited(signed("example.", RFC2065), "short.example.\t60\tIN\tA", "short.example.\t9999\tIN\tA")
    assert [record.ttl for record in ask(zone, "short.example.", "A").answer] == [60, 60]


@both
def test_a_sig_over_glue_is_not_sent(dialect):
    stale = lines_of(signed("example.", dialect, "ns.sub A 192.0.2.54"), "ns.sub", "\tSIG\tA ")
    zone = zone_of(signed("example.", dialect, delegation("sub.example.", dialect)).to_text() + stale)
    glue = [record for record in ask(zone, "x.sub.example.", "A").additional if record.owner.startswith(b"\2ns")]
    assert stale and [record.rtype for record in glue] == [rtypes.A]


def test_what_the_axfr_sig_leaves_out_of_a_transfer_needs_an_entitys_sig():
    zone = signed("example.", RFC2065, f"host KEY {key_data(HOST)}\nhost A 192.0.2.7", [HOST])
    assert check_transfer(zone) == []
    added = zone_of(zone.to_text() + "new.example. 60 A 203.0.113.66\n")
    assert [finding.code for finding in check_transfer(added)] == ["signature-missing"]
    assert [finding.code for finding in check_transfer(edited(zone, "2.7\n", "2.8\n"))] == ["signature-invalid"]


@both
def test_an_anchor_authenticates_no_other_key_in_an_unsigned_key_rrset(dialect):
    text = without(signed("example.", dialect).to_text(), "SIG KEY")

    def errors(text, anchor):
        report = rootward.verify_zone(zone_of(text), dialect=dialect, now=NOW, anchors=[anchor])
        return codes(report, "error") - {"axfr-signature-wrong"}

    assert not errors(text, pubkey("example.", dialect))
    assert errors(f"{text}example. 3600 KEY {key_data(HOST)}\n", pubkey("example.", dialect)) == {"signature-missing"}
    assert errors(text, key("example.", dialect).ds(1)) == {"signature-missing"}


def key_of_primes(p, q):
    """RSA/MD5 as in RFC 2065 §4.1.2, of a size that `keygen` does not make."""
    size, private = ((p * q).bit_length() + 7) // 8, pow(65537, -1, (p - 1) * (q - 1))

    def sign(data):
        tail = b"\0" + bytes.fromhex("3020300c06082a864886f70d020505000410") + hashlib.md5(data).digest()
        return pow(int.from_bytes(b"\1" + tail.rjust(size - 2, b"\xff")), private, p * q).to_bytes(size)

    class ByHand(rootward.Key):
        def private_key(self):
            return PrivateKey(b"", sign)

    return ByHand(b"\7example\0", Dnskey(256, 3, 1, b"\3\1\0\1" + (p * q).to_bytes(size)), {"secret": b""})


def test_an_rsa_md5_modulus_has_from_512_to_2552_bits():
    def sign_with(p, q):
        return rootward.sign_zone(plain("example.", ""), [key_of_primes(p, q)], dialect=RFC2065, now=NOW)

    assert sign_with(2**521 - 1, 2**127 - 1)
    with pytest.raises(rootward.ZoneError, match="fewer than 512 bits"):
        sign_with(2**255 - 19, 2**130 - 5)
    with pytest.raises(rootward.ZoneError, match="at most 2,552 bits"):
        sign_with(2**2281 - 1, 2**521 - 1)


@pytest.mark.parametrize("algorithm", [0, 2, 253])
def test_a_ds_is_signed_only_if_its_algorithm_is_an_assigned_one_that_signs(algorithm):
    with pytest.raises(rootward.ZoneError, match=f"has no DS for algorithm {algorithm}"):
        signed("example.", "rfc2535", f"sub NS ns\nsub DS 1 {algorithm} 1 {'00' * 20}")


@both
def test_either_of_two_zone_keys_may_sign(dialect):
    world, second = World(dialect), key("one.test.", dialect, algorithm="RSASHA1")
    child_key_record = f"one KEY {key_data(second)}" if dialect == RFC2065 else second.ds(1)
    world.zones["test."] = signed("test.", dialect, delegation("one.test.", dialect) + child_key_record)
    assert gist(world.resolver(), "www.one.test.") == "secure NOERROR 192.0.2.80"
    world.zones["one.test."] = rootward.sign_zone(plain("one.test."), [second], dialect=dialect, now=NOW)
    assert gist(world.resolver(), "www.one.test.") == "secure NOERROR 192.0.2.80"


@both
@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("A 1 2 3600", "A 1 3 3600", "signature-labels"),
        ("A 1 2 3600", "A 1 0 3600", "signature-labels"),
        ("A 1 2 3600", "A 1 2 7200", "signature-invalid"),
        ("A 1 2 3600 2026", "A 1 2 3600 2024", "signature-expired"),
        (" example. ", " www.example. ", "signer-wrong"),
    ],
)
def test_each_field_of_a_sig_is_checked(dialect, old, new, code):
    zone = signed("example.", dialect)
    sig = lines_of(zone, "www.", "\tSIG\tA ")
    assert code in codes(rootward.verify_zone(edited(zone, sig, sig.replace(old, new)), dialect=dialect, now=NOW))


def test_the_later_dialect_lets_no_entity_sign():
    body = f"host KEY {key_data(HOST)}\nhost A 192.0.2.7"
    sig = lines_of(signed("example.", RFC2065, body, [HOST]), "host.", "\tSIG\tA ")
    zone = zone_of(without(signed("example.", "rfc2535", body).to_text(), "SIG A", "host.example.") + sig)
    assert codes(rootward.verify_zone(zone, dialect="rfc2535", now=NOW), "error") == {"signer-wrong"}


def test_rfc_2065_refuses_to_chain_a_stream():
    query = dns.message.make_query("example.", "AXFR")
    first = rootward.sig0.sign(dns.message.make_response(query), HOST, query=query, dialect=RFC2065)
    with pytest.raises(ValueError, match="give the query"):
        rootward.sig0.sign(dns.message.make_response(query), HOST, previous=first, dialect=RFC2065)
