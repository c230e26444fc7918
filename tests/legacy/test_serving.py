"""Serving the legacy dialects."""

import asyncio

import dns.flags
import dns.message
import dns.query
import pytest

import rootward
from rootward import sig0
from rootward.dnssec.signatures import verifier_for
from rootward.net.client import exchange
from rootward.wire import message, rtypes
from rootward.wire.records import Rrsig, type_covered
from support import commands
from support.legacy import BODY, DIALECTS, delegation, edited, key, key_data, plain, pubkey, signed
from support.needs import shared
from support.serving import update, write_config
from support.sig0 import host
from support.signing import DAY, NOW, without

HOST = key("www.example.", "rfc2065", "host")
MORE = f"www KEY {key_data(HOST)}\nalias KEY {key_data(HOST)}\n@ MX 1 www\nopen NS ns.elsewhere.\n"
both = pytest.mark.parametrize("dialect", DIALECTS)


def parent(dialect):
    return signed("example.", dialect, BODY + MORE + delegation("sub.example.", dialect))


def ask(zones, name, rdtype="A", *, dnssec=False, flags="", now=NOW, tcp=True):
    query = dns.message.make_query(
        f"{name}.example.".lstrip("."), rdtype, want_dnssec=dnssec, flags=dns.flags.from_text(flags)
    )
    return message.parse(rootward.Authority(zones, clock=lambda: now).handle(query.to_wire(), tcp=tcp))


def kinds(section):
    return " ".join(
        f"SIG({rtypes.to_text(type_covered(r.rdata))})" if r.rtype == rtypes.SIG else rtypes.to_text(r.rtype)
        for r in section
    )


def shape(response):
    return " | ".join(map(kinds, (response.answer, response.authority, response.additional)))


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("short A", "A SIG(A) |  | "),
        ("www A", "A SIG(A) |  | KEY SIG(KEY)"),
        (" MX", "MX SIG(MX) |  | A SIG(A) KEY SIG(KEY)"),
        (" NS", "NS SIG(NS) |  | KEY SIG(KEY) A SIG(A)"),
        ("x.sub A", " | NS | KEY A SIG(KEY)"),
        ("x.open A", " | NS | KEY SIG(KEY)"),
        ("sub KEY", "KEY SIG(KEY) |  | "),
        ("nothing A", " | SOA SIG(SOA) NXT SIG(NXT) | "),
        ("www MX", " | SOA SIG(SOA) NXT SIG(NXT) | "),
        ("x.wild A", "A SIG(A) |  | "),
        ("alias TXT", "CNAME SIG(CNAME) TXT SIG(TXT) |  | "),
        ("alias KEY", "KEY SIG(KEY) |  | "),
        ("alias NXT", "NXT SIG(NXT) |  | "),
        ("alias SIG", "SIG(CNAME) SIG(KEY) SIG(NXT) |  | "),
        (" SIG", "SIG(NS) SIG(SOA) SIG(MX) SIG(KEY) SIG(NXT) |  | "),
    ],
)
def test_rfc_2065_adds_sig_key_and_nxt_unasked(question, expected):
    assert shape(ask([parent("rfc2065")], *question.split(" "))) == expected


@pytest.mark.parametrize(
    ("question", "bare", "expected"),
    [
        ("www A", "A |  | ", "A SIG(A) |  | "),
        ("x.sub A", " | NS | A", " | NS DS SIG(DS) | A"),
        ("x.open A", " | NS | ", " | NS NXT SIG(NXT) | "),
        ("sub DS", "DS |  | ", "DS SIG(DS) |  | "),
        ("nothing A", " | SOA | ", " | SOA SIG(SOA) NXT SIG(NXT) NXT SIG(NXT) | "),
        ("x.wild A", "A |  | ", "A SIG(A) | NXT SIG(NXT) | "),
        ("alias KEY", "KEY |  | ", "KEY SIG(KEY) |  | "),
    ],
)
def test_the_later_dialect_answers_by_the_do_bit(question, bare, expected):
    responses = [ask([parent("rfc2535")], *question.split(), dnssec=dnssec) for dnssec in (False, True)]
    assert list(map(shape, responses)) == [bare, expected]
    assert responses[1].dnssec_ok and not any(response.flags & message.AD for response in responses)


def test_a_wildcards_nxt_is_not_expanded_in_a_denial():
    assert ask([parent("rfc2065")], "x.wild", "MX").authority[2].owner == b"\1*\4wild\7example\0"


@both
def test_both_nxts_are_given_at_a_cut_and_the_right_one_in_a_denial(dialect):
    zones = [parent(dialect), signed("sub.example.", dialect)]
    assert kinds(ask(zones, "sub", "NXT", dnssec=True).answer) == "NXT SIG(NXT) NXT SIG(NXT)"
    assert ask(zones, "sub", "TXT", dnssec=True).authority[2].rdata.startswith(b"\5alias\3sub")


def test_the_parents_key_for_a_subzone_is_the_one_that_counts():
    answer = ask([parent("rfc2065"), signed("sub.example.", "rfc2065")], "sub", "KEY").answer
    assert kinds(answer) == "KEY SIG(KEY) SIG(KEY)"
    assert ask([parent("rfc2065"), plain("open.example.")], "open", "KEY").answer[0].rdata == b"\xc1\0\0\0"


def test_a_sig_or_a_zones_key_that_does_not_fit_truncates_but_additional_data_does_not():
    many = "".join(f"sub KEY {key_data(key(f'k{n}.', 'rfc2065'))}\n" for n in range(4))
    zones = [signed("example.", "rfc2065", f"big TXT {'x' * 250} {'x' * 150}\nsub NS ns\n{many}{MORE}www A 192.0.2.1")]
    assert all(ask(zones, *question, tcp=False).flags & message.TC for question in (("big", "TXT"), ("x.sub", "A")))
    response = ask(zones, "www", tcp=False)
    assert (shape(response), response.flags & message.TC) == ("A SIG(A) |  | KEY", 0)


def test_ad_is_set_on_what_verifies_and_bad_data_is_never_given():
    good, bad = [parent("rfc2065")], [edited(parent("rfc2065"), "192.0.2.80", "192.0.2.66")]
    assert all(ask(good, name).flags & message.AD for name in ("www", "nothing", "x.wild"))
    assert not ask(good, "x.sub").flags & message.AD
    for zones, now in ((bad, NOW), (good, NOW + 15 * DAY)):
        assert ask(zones, "www", now=now).rcode == message.Rcode.SERVFAIL
        checking = ask(zones, "www", flags="CD", now=now)
        assert (checking.rcode, checking.answer) == (message.Rcode.SERVFAIL, [])
        assert checking.flags & (message.AD | message.CD) == message.CD


def test_a_ttl_is_trimmed_to_its_sigs_expiry():
    assert [r.ttl for r in ask([parent("rfc2065")], "www", now=NOW + 14 * DAY - 100).answer] == [100, 100]


def test_the_axfr_sig_comes_first_in_a_transfer_and_catches_a_removed_record(tmp_path):
    zone = parent("rfc2065")
    zone.to_file(file := tmp_path / "example.zone")
    with commands.daemon("serve", file, "--allow-transfer", "127.0.0.1", "--now", "20260101000000") as server:
        wire = dns.message.make_query("example.", "AXFR").to_wire()
        first = message.parse(asyncio.run(exchange(wire, "127.0.0.1", server.port, tcp=True)))
        assert kinds(first.answer[:2]) == "SOA SIG(AXFR)"
        assert commands.rootward("transfer", "example.", f"@127.0.0.1:{server.port}").stdout == zone.to_text()
    file.write_text(without(zone.to_text(), "A", "ns.sub.example."))
    with commands.daemon("serve", file, "--allow-transfer", "127.0.0.1") as server:
        assert (
            "axfr-signature-wrong"
            in commands.rootward("transfer", "example.", f"@127.0.0.1:{server.port}", expect=1).stderr
        )


@both
def test_a_legacy_zone_takes_no_update_and_is_modernised_if_the_server_signs(tmp_path, dialect):
    parent(dialect).to_file(tmp_path / "example.zone")
    config = write_config(tmp_path, '[[zone]]\nfile = "example.zone"\n[[zone.grant]]\nkey = "admin"')
    with commands.daemon("serve", "--config", config) as server:
        assert dns.query.tcp(update("add new 60 A 192.0.2.1"), "127.0.0.1", 60, server.port).rcode() == 5
    with commands.daemon("serve", "--config", config, "--sign") as server:
        wire = dns.message.make_query("www.example.", "ANY", want_dnssec=True).to_wire()
        answer = message.parse(asyncio.run(exchange(wire, "127.0.0.1", server.port, tcp=True))).answer
        assert set(kinds(answer).split()) == {"A", "TXT", "KEY", "NSEC", "RRSIG"} and "legacy-dropped" in server.log


def test_the_zone_that_bind_signed_in_2004_is_served_and_validates(tmp_path):
    path = shared("conformance/legacy/bind-9.2.zone")
    (line,) = (line for line in rootward.Zone.from_file(path).to_text().splitlines() if "\tKEY\t" in line)
    (anchor := tmp_path / "anchor").write_text(line)
    expected = {
        "a A": "NOERROR",
        "x A": "NOERROR",
        "c A": "NXDOMAIN",
        "zz A": "NXDOMAIN",
        "a MX": "NOERROR with no",
        " KEY": "NOERROR",
    }
    with commands.daemon("serve", path) as server:
        flags = f"@127.0.0.1:{server.port}", "--dialect", "rfc2535", "--anchor", anchor, "--now", "20040515000000"
        for question, outcome in expected.items():
            label, rdtype = question.split(" ")
            done = commands.rootward("lookup", f"{label}.rfc2335.example".lstrip("."), rdtype, *flags)
            assert f": secure, {outcome}" in done.stdout and "Authenticated, at distance 0" in done.stdout


def test_rfc_2065_signs_a_response_and_then_its_query():
    own, query = host("ns.example."), dns.message.make_query("example.", "SOA").to_wire()
    response = dns.message.make_response(dns.message.from_wire(query)).to_wire()
    wire = sig0.sign(response, own, query=query, dialect="rfc2065")
    record = message.parse(wire).signature
    assert (record.owner, record.rclass, record.ttl) == (b"\0", 0, 0)
    verifier_for(own.dnskey)(Rrsig.from_wire(record.rdata).signature, response + query)
    assert sig0.verify(wire, own, query=query, dialect="rfc2065") is own
    with pytest.raises(rootward.BogusError):
        sig0.verify(wire, own, query=query)


def test_the_server_signs_in_that_order_if_told_to_and_only_a_legacy_client_believes_it(tmp_path):
    signed("example.", "rfc2065", now=None).to_file(file := tmp_path / "example.zone")
    public = host("ns.example.").save(tmp_path)
    (anchor := tmp_path / "boot").write_text(pubkey("example.", "rfc2065"))
    with commands.daemon(
        "serve", file, "--host-key", public, "--host-key-dialect", "rfc2065", "--sign-responses-to", "127.0.0.1"
    ) as server:
        asked = "lookup", "www.example", f"@127.0.0.1:{server.port}", "--server-key", public
        commands.rootward(*asked, "--dialect", "rfc2065", "--anchor", anchor)
        assert "is not believed" in commands.rootward(*asked, expect=1).stdout
