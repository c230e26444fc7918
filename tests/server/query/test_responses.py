"""Cookies, OPT and signatures in errors and truncated responses, and who may query a catalog."""

import asyncio
import dataclasses
from unittest import mock

import dns.edns
import dns.flags
import dns.message
import dns.tsig
import pytest
from msgspec import structs

from rootward import limits, sig0
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import sealed
from rootward.transaction.sig0 import Responder
from rootward.wire import message, respond, rtypes
from rootward.wire.message import TC, Rcode
from support.serving import KEYS, code, data
from support.sig0 import check_stream, host
from support.signing import NOW

CLIENT = b"12345678"
BIG = "".join(f"big TXT {number:0200}\n" for number in range(12))
SERVER = host("ns.example.")
FRIEND = "127.0.0.2"


def query(name="big.example.", rdtype="TXT", cookie=CLIENT, key=None, **options):
    cookies = [dns.edns.GenericOption(10, cookie)] if cookie else []
    request = dns.message.make_query(name or ".", rdtype, **{"use_edns": 0, "options": cookies} | options)
    if not name:
        request.question = []
    if key:
        request.use_tsig(key)
    return request


def wire_of(request):
    with mock.patch("time.time", lambda: NOW):
        return request.to_wire()


def exchange(server, wire, **options):
    return message.parse(server.exchange(wire, **{"tcp": False} | options)[0])


def cookie_of(response):
    return dict(response.edns.options).get(10, b"")


@pytest.mark.parametrize("tcp", [False, True])
def test_a_query_for_a_cookie_says_whether_the_old_one_is_valid(rig, tcp):
    """RFC 7873 §5.4."""
    server = rig()

    def ask(cookie, **options):
        response = exchange(server, wire_of(query(None, cookie=cookie)), tcp=tcp, **options)
        return response.rcode, cookie_of(response)

    rcode, good = ask(CLIENT)
    assert (rcode, good[:8], len(good)) == (Rcode.NOERROR, CLIENT, 24)
    assert ask(good) == (Rcode.NOERROR, good)
    for bad in (good[:-1] + bytes([good[-1] ^ 1]), good[:16], good + b"\0"):
        assert ask(bad) == (Rcode.BADCOOKIE, good)
    assert ask(good, address=FRIEND)[0] == Rcode.BADCOOKIE
    server.now += 3601
    assert ask(good)[0] == Rcode.BADCOOKIE


def test_a_truncated_response_under_tsig_keeps_its_opt_and_cookie(rig):
    response = rig(BIG).send(query(key=KEYS["admin"], want_dnssec=True), tcp=False)
    assert (response.flags & dns.flags.TC, response.had_tsig, response.answer) == (dns.flags.TC, True, [])
    assert (response.ednsflags, response.options[0].to_wire()[:8]) == (dns.flags.DO, CLIENT)


def test_a_truncated_response_under_sig0_keeps_its_opt_and_cookie(rig, tmp_path):
    server = rig(BIG, top=f'host-key = "{SERVER.save(tmp_path)}"')
    wire = sig0.sign(query(), SERVER, now=NOW)
    (signed,) = server.exchange(wire, tcp=False)
    check_stream(wire, [signed], SERVER)
    for _ in range(limits.SIG0_PER_SOURCE.value):
        past_the_quota = exchange(server, wire)
    assert past_the_quota.signature is None
    for response in (message.parse(signed), past_the_quota):
        assert (response.flags & TC, response.answer, cookie_of(response)[:8]) == (TC, [], CLIENT)


def test_a_sig0_has_priority_over_the_opt():
    """RFC 2931 §3. The header, the question and the signature take 12 + 249 + 245 of the 512 bytes."""
    wire = wire_of(query(".".join(["a" * 60] * 4) + ".", payload=512))
    request = message.parse(wire)
    seal = Responder(host("a" * 60 + "." + "b" * 25 + ".", "RSASHA256"), wire, lambda: NOW)
    signed = asyncio.run(sealed(respond.only_the_question(request), request, False, seal, CryptoQuota(lambda: NOW)))
    assert (len(signed), message.parse(signed).edns, message.parse(signed).signature.rtype) == (506, None, rtypes.SIG)


@pytest.mark.parametrize(
    ("request_", "rcode", "has_cookie"),
    [
        (query(key=dns.tsig.Key("unknown", b"x" * 32)), Rcode.NOTAUTH, True),
        (query(key=dns.tsig.Key("admin", b"x" * 32)), Rcode.NOTAUTH, True),
        (query(key=KEYS["admin"], cookie=b"short"), Rcode.FORMERR, False),
        (query(key=KEYS["admin"], cookie=b"short", use_edns=1), Rcode.BADVERS, False),
        (query("other.", key=KEYS["admin"]), Rcode.REFUSED, True),
    ],
)
def test_an_error_has_its_opt_tsig_and_cookie(rig, request_, rcode, has_cookie):
    response = exchange(rig(), wire_of(request_))
    assert (response.rcode, response.signature.rtype) == (rcode, rtypes.TSIG)
    assert cookie_of(response).startswith(CLIENT) is has_cookie


def test_a_malformed_request_gets_an_opt_only_if_it_had_one(rig):
    server = rig()
    response = exchange(server, wire_of(query()) + b"more")
    assert (response.rcode, cookie_of(response)[:8]) == (Rcode.FORMERR, CLIENT)
    response = exchange(server, dns.message.make_query("example.", "A").to_wire() + b"more")
    assert (response.rcode, response.edns) == (Rcode.FORMERR, None)


def test_an_extended_error_gives_way_to_a_signature():
    request = message.parse(wire_of(query(payload=512)))
    refusal = respond.Response(Rcode.REFUSED, options=(message.extended_error(0, "x" * 150), (10, CLIENT)))
    response = message.parse(respond.render(request, refusal, tcp=False, reserve=400))
    assert (response.rcode, response.edns.options) == (Rcode.REFUSED, ((10, CLIENT),))


def catalog_server(rig, permission, top=""):
    """Its catalog lies below an ordinary zone."""
    server = rig(zone=f'[[zone]]\nname = "cat.example"\ncatalog = "produce"\n{permission}', top=top)
    server._runner.run(server.manager._follow_catalogs())
    return server


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("cookie", [None, CLIENT])
@pytest.mark.parametrize(
    ("name", "rdtype", "rcode"),
    [
        ("version.CAT.example.", "TXT", "NOERROR"),
        ("nope.cat.example.", "A", "NXDOMAIN"),
        ("zones.cat.example.", "SOA", "NOERROR"),
        ("cat.example.", "ANY", "NOERROR"),
    ],
)
def test_a_catalog_answers_only_an_address_that_may_transfer_it(rig, tcp, cookie, name, rdtype, rcode):
    server = catalog_server(rig, f'allow-transfer = ["{FRIEND}"]')
    request = query(name, rdtype, cookie)
    codes = [code(server.send(request, tcp=tcp, address=address)) for address in [FRIEND, "127.0.0.1"] * 2]
    assert codes == [rcode, "REFUSED"] * 2


def test_a_catalog_answers_only_a_key_that_may_transfer_it(rig, tmp_path):
    permission = 'transfer-keys = ["xfr", "ns.example"]'
    server = catalog_server(rig, permission, f'sig0-keys = ["{SERVER.save(tmp_path)}"]')

    def version(key=None):
        return query("version.cat.example.", key=key)

    assert data(server.send(version(KEYS["xfr"]), tcp=False)) == ['"2"']
    assert [code(server.send(version(key), tcp=False)) for key in (KEYS["admin"], None)] == ["REFUSED"] * 2
    signers = SERVER, host("ns.example.", number=1)
    rcodes = [exchange(server, sig0.sign(version(), key, now=NOW)).rcode for key in signers]
    assert rcodes == [Rcode.NOERROR, Rcode.REFUSED]


def test_the_soa_of_a_catalog_and_its_members_are_open(rig):
    server = catalog_server(rig, "")
    assert server.data("cat", "SOA") == [f"invalid. invalid. {NOW} 3600 600 2147483646 0"]
    assert server.data("ns") == ["192.0.2.1"]


def test_a_catalog_is_closed_before_the_worker_has_reloaded_its_rules(rig):
    server = rig()
    server.configure('[[zone]]\nname = "cat"\ncatalog = "produce"')
    server._runner.run(server.manager._follow_catalogs())
    assert code(server.send(query("version.cat."), tcp=False)) == "REFUSED"


def test_a_zone_that_becomes_a_consumed_catalog_leaves_the_packet_cache(rig):
    server = rig('version TXT "2"')
    assert server.data("version", "TXT") == ['"2"']
    rules = server.manager.rules
    config = structs.replace(rules.zones[0].config, catalog="consume")
    consumed = dataclasses.replace(rules.zones[0], config=config, apex=b"\7example\0")
    with mock.patch.object(rules, "of", lambda _: consumed):
        server.worker.apply_settings(rules)
        assert code(server.send(dns.message.make_query("version.example.", "TXT"), tcp=False)) == "REFUSED"
