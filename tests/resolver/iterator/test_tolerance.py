"""Responses that are wrong in ways which Unbound and BIND put up with."""

import base64
from functools import partial

import dns.dnssec
import dns.flags
import dns.message
import dns.rcode
import pytest

from support.hierarchy import DAY, NOW, key_of, records, with_signature, without
from support.internet import CHILD, HOSTS, SPARE, delegation, zone
from support.network import Network, changed, result, with_rcode
from support.simulated_time import run

SECURE, PLAIN = "secure 203.0.113.1", "insecure 203.0.113.1"
NO_SUCH_NAME = dns.message.make_query("nope.plain.test.", "A").to_wire()
OPT = bytes.fromhex("00 0029 04d0 00008000 0000")


def with_additional(wire, extra):
    count = int.from_bytes(wire[10:12]) + 1
    return wire[:10] + count.to_bytes(2) + wire[12:] + extra


MANGLINGS = {
    "bytes after the message": lambda wire: wire + bytes(4),
    "two OPT records": lambda wire: with_additional(wire, OPT),
    "an OPT record with a broken option": lambda wire: wire[:-2] + bytes.fromhex("0001 ff"),
    "an additional record that is not there": lambda wire: with_additional(wire, b""),
    "an address of three bytes": lambda wire: with_additional(wire, bytes.fromhex("00 0001 0001 00000000 0003 010203")),
    "a pointer that leads forwards": lambda wire: with_additional(wire, bytes.fromhex("cfff 0001 0001")),
}


@pytest.mark.parametrize("name", MANGLINGS)
def test_a_response_whose_answer_and_authority_are_whole_is_used(name):
    net = Network()
    net.faults.append(lambda _, wire: MANGLINGS[name](wire))
    assert run(result(net.resolver(), "www.signed.test.")) == SECURE


def test_an_answer_that_is_cut_short_is_not_used():
    net = Network()
    net.faults.append(lambda sent, wire: wire[: -len(OPT) - 2] if sent.address == CHILD else wire)
    assert run(result(net.resolver(anchors=[]), "www.plain.test.")) == "no-server-answered"


FORMERRS = {
    "with OPT": lambda wire: wire,
    "a bare header": lambda wire: wire[:4] + bytes(8),
    "counts that lie": lambda wire: wire[:12],
    "a garbled question": lambda wire: wire[:12] + b"\x03bad\x00\x00\x01\x00\x01",
    "without QR": lambda wire: wire[:2] + bytes([wire[2] & 0x7F]) + wire[3:],
}


@pytest.mark.parametrize("shape", FORMERRS)
def test_after_a_formerr_the_server_is_asked_without_edns_from_then_on(shape):
    def without_edns(sent, wire):
        is_refused = sent.address == CHILD and sent.message.edns >= 0
        return FORMERRS[shape](with_rcode(sent, dns.rcode.FORMERR)) if is_refused else wire

    net = Network()
    net.faults.append(without_edns)
    resolver = net.resolver()
    assert run(result(resolver, "www.plain.test.")) == PLAIN
    assert run(result(resolver, "short.plain.test.")) == "insecure 203.0.113.2"
    assert [sent.message.edns for sent in net.sent_to(CHILD)] == [0, -1, -1]


def test_one_formerr_does_not_keep_a_signed_zones_signatures_away():
    net = Network()
    net.faults.append(lambda sent, wire: with_rcode(sent, 1) if net.sent_to(CHILD) == [sent] else wire)
    assert run(result(net.resolver(), "www.signed.test.")) == SECURE


@pytest.mark.parametrize("owner", [".", "test.", "other.test."])
def test_a_referral_upwards_or_sideways_with_aa_is_no_denial(owner):
    def refer(response):
        response.answer, response.authority = [], [records(owner, "NS", "ns.elsewhere.")]

    net = Network()
    net.faults.append(lambda sent, wire: changed(wire, refer) if sent.address == CHILD else wire)
    assert run(result(net.resolver(anchors=[]), "www.plain.test.")) == "no-server-answered"


def test_a_denial_with_only_name_servers_is_believed_unless_another_server_knows_better():
    def own_servers(response):
        response.answer, response.authority = [], [records("plain.test.", "NS", "ns.plain.test.")]

    net = Network(f"ns.plain A {SPARE}")
    net.servers[SPARE], net.delays[SPARE] = net.servers[CHILD], 0.2
    net.faults.append(lambda sent, wire: changed(wire, own_servers) if sent.address == CHILD else wire)
    assert {run(result(net.resolver(), "www.plain.test.")) for _ in range(8)} == {PLAIN}
    del net.servers[SPARE]
    assert run(result(net.resolver(), "www.plain.test.")) == "insecure NOERROR"


@pytest.mark.parametrize("rcode", [None, dns.rcode.SERVFAIL, dns.rcode.NXDOMAIN])
def test_a_load_balancer_that_knows_only_addresses_keeps_them(rcode):
    def only_addresses(sent, wire):
        if sent.address != CHILD or sent.type == "A" or "signed" in sent.name:
            return wire
        return rcode and changed(net.servers[CHILD].handle(NO_SUCH_NAME, tcp=True), partial(as_response_to, sent))

    def as_response_to(sent, response):
        response.id, response.question = sent.message.id, sent.message.question
        response.set_rcode(rcode)

    net = Network(child="out CNAME six.signed.test.\nsix AAAA 2001:db8::6")
    net.faults.append(only_addresses)
    resolver = net.resolver()
    run(result(resolver, "www.plain.test.", "AAAA"))
    assert run(result(resolver, "www.plain.test.")) == PLAIN
    expected = "insecure NXDOMAIN" if rcode == dns.rcode.NXDOMAIN else "insecure 2001:db8::6"
    assert run(result(resolver, "out.plain.test.", "AAAA")) == expected


@pytest.mark.parametrize(
    "route", [{}, {"forward": [CHILD], "anchors": [key_of("signed.test.").ds()]}], ids=["iterating", "forwarding"]
)
def test_an_incomplete_proof_is_asked_for_again_from_the_only_server(route):
    def first_without_proof(sent, wire):
        is_first = [one for one in net.sent if one[1:3] == ("nope.signed.test.", "A")] == [sent]
        return changed(wire, without("NSEC")) if is_first else wire

    net = Network()
    net.faults.append(first_without_proof)
    assert run(result(net.resolver(**route), "nope.signed.test.")) == "secure NXDOMAIN"


@pytest.mark.parametrize("origin", ["plain.test.", "signed.test."])
@pytest.mark.parametrize("claim", ["NXDOMAIN", "no data", "an address"])
def test_a_cnames_target_in_a_child_zone_is_believed_only_from_that_zone(origin, claim):
    def speak_for_the_child(response):
        response.set_rcode(dns.rcode.NXDOMAIN if claim == "NXDOMAIN" else dns.rcode.NOERROR)
        response.authority = [records(origin, "SOA", "ns. h. 1 1 1 1 300")]
        response.answer += [records(f"www.pool.{origin}", "A", "198.51.100.66")] * (claim == "an address")

    net = Network(child="in CNAME www.pool\n" + delegation("pool", SPARE, is_signed=False))
    net.serve(SPARE, zone(f"pool.{origin}", HOSTS, keys=()))
    net.faults.append(lambda sent, wire: changed(wire, speak_for_the_child) if sent.name[:3] == "in." else wire)
    resolver = net.resolver()
    assert [run(result(resolver, f"{name}.{origin}")) for name in ("in", "www.pool")] == [PLAIN] * 2


def test_a_signed_cname_chain_in_one_zone_takes_one_query():
    net = Network()
    assert run(result(net.resolver(), "alias.signed.test.")) == SECURE
    assert [sent.type for sent in net.sent_to(CHILD)] == ["A", "DNSKEY"]


def narrow_nsec3():
    digest = dns.dnssec.nsec3_hash("www.signed.test.", None, 0, 1)
    following = base64.b32hexencode((int.from_bytes(base64.b32hexdecode(digest)) + 1).to_bytes(20)).decode()
    return records(f"{digest}.signed.test.", "NSEC3", f"1 0 0 - {following} TXT RRSIG")


@pytest.mark.parametrize(
    "proof",
    [
        narrow_nsec3(),
        records("www.signed.test.", "NSEC", "\\000.www.signed.test. TXT RRSIG NSEC"),
        records("www.signed.test.", "NSEC", "www!.signed.test. TXT RRSIG NSEC"),
    ],
    ids=["NSEC3", "NSEC to a child", "NSEC to a neighbour"],
)
def test_a_minimally_covering_denial_is_not_used_for_another_type(proof):
    def deny(response):
        response.authority[2:] = with_signature(proof, key_of("signed.test."))

    net = Network()
    net.faults.append(lambda sent, wire: changed(wire, deny) if sent.type == "HTTPS" else wire)
    resolver = net.resolver()
    assert run(result(resolver, "www.signed.test.", "HTTPS")) == "secure NOERROR"
    assert run(result(resolver, "www.signed.test.")) == SECURE


@pytest.mark.parametrize(("is_on", "queries"), [(True, 0), (False, 1)])
def test_aggressive_nsec_can_be_turned_off(is_on, queries):
    net = Network()
    resolver = net.resolver(aggressive_nsec=is_on)
    run(result(resolver, "nope.signed.test."))
    net.sent.clear()
    assert (run(result(resolver, "nor.signed.test.")), len(net.sent)) == ("secure NXDOMAIN", queries)


@pytest.mark.parametrize(
    ("options", "ahead", "expected"),
    [({}, 60, SECURE), ({"clock_skew": 0}, 1, "signature-not-yet-valid"), ({"clock_skew": 600}, 600, SECURE)],
)
def test_the_clock_skew_can_be_set(options, ahead, expected):
    def sign_early(response):
        response.answer = with_signature(response.answer[0], key, inception=NOW + ahead, expiration=NOW + DAY)

    net, key = Network(), key_of("signed.test.")
    net.faults.append(lambda sent, wire: changed(wire, sign_early) if sent[:3:2] == (CHILD, "A") else wire)
    assert run(result(net.resolver(**options), "www.signed.test.")) == expected
