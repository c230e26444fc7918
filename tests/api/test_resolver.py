import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import dns.name
import dns.rcode
import dns.rrset
import pytest

import rootward
from rootward import limits
from support.hierarchy import NOW, Hierarchy, key_of, without
from support.internet import ROOT, Internet


@pytest.mark.parametrize(
    "name",
    ["bücher.signed.test", "XN--BCHER-KVA.signed.test.", dns.name.from_text("xn--bcher-kva.signed.test")],
    ids=str,
)
def test_a_name_may_be_unicode_or_dnspythons(name):
    answer = Internet(child="bücher CNAME www").resolver().lookup_blocking(name, dns.rdatatype.A)
    assert answer.rrset == dns.rrset.from_text("www.signed.test.", 3600, "IN", "A", "203.0.113.1")
    assert (answer.security, len(answer.rrsets)) == (rootward.Security.SECURE, 2)


@pytest.mark.parametrize(("zone", "security"), [("signed", "secure"), ("plain", "insecure")])
@pytest.mark.parametrize(("name", "rcode"), [("nope", dns.rcode.NXDOMAIN), ("www", dns.rcode.NOERROR)])
def test_a_denial_is_an_answer_with_its_own_security(zone, security, name, rcode):
    answer = Internet().resolver().lookup_blocking(f"{name}.{zone}.test", "TXT")
    assert (answer.security, answer.rcode, answer.rrset) == (security, rcode, None)


def test_a_bogus_answer_raises_with_its_findings():
    net = Internet()
    net.now += 99 * 86400
    with pytest.raises(rootward.BogusError) as raised:
        net.resolver().lookup_blocking("www.signed.test")
    assert [finding.code for finding in raised.value.findings] == ["signature-expired"]


def test_blocking_works_inside_a_running_loop():
    async def main():
        return Internet().resolver().lookup_blocking("www.signed.test")

    assert asyncio.run(main()).security == "secure"


def test_threads_share_one_resolver_whose_cache_keeps_overflowing():
    resolver = Internet().resolver(cache_size=100_000)
    names = [f"{n % 90}.{parent}signed.test" for n in range(150) for parent in ("wild.", "")]
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(resolver.lookup_blocking, names))
    assert [(answer.security, bool(answer.rrset)) for answer in answers] == [
        ("secure", "wild" in name) for name in names
    ]


def test_many_lookups_at_once_take_turns():
    net = Internet()
    resolver = net.resolver(anchors=[])
    resolver.lookup_blocking("www.plain.test")

    async def main():
        net.gate, net.log = asyncio.Event(), []
        everything = asyncio.gather(*(resolver.lookup(f"{n}.plain.test") for n in range(300)))
        for _ in range(20):
            await asyncio.sleep(0)
        waiting = len(net.log)
        net.gate.set()
        return waiting, len(await everything)

    assert asyncio.run(main()) == (limits.PENDING_LOOKUPS.value, 300)


@pytest.mark.parametrize(
    "options",
    [
        {"root_servers": []},
        {"forward": ["a.example"]},
        {"algorithm_policy": "x"},
        {"cache_size": 64},
        {"insecure": [".."]},
    ],
    ids=str,
)
def test_a_wrong_argument_is_a_value_error(options):
    with pytest.raises(ValueError, match=r"\w"):
        rootward.Resolver(**options)


@pytest.fixture
def home(monkeypatch):
    """A system resolver in memory, and the root that can be reached without it."""
    net, router = Internet(), Hierarchy()

    async def exchange(query, address, port, *, tcp):
        return await (router if address == "192.0.2.254" else net).transport(query, address, port, tcp=tcp)

    monkeypatch.setattr("rootward.net.client.exchange", exchange)
    monkeypatch.setattr("rootward.net.addresses.system_resolvers", lambda: [("192.0.2.254", 53)])
    monkeypatch.setattr("rootward.resolver.hints.ROOT_SERVERS", [ROOT])
    net.servers["192.0.2.9"] = net.servers[ROOT]
    return net, router


def look_up(name, **options):
    return rootward.lookup(name, anchors=[key_of(".").ds()], now=NOW, **options)


def refuse_keys(response):
    if response.question[0].rdtype.name in ("DS", "DNSKEY"):
        response.set_rcode(dns.rcode.REFUSED)


@pytest.mark.parametrize(
    "strip", [without("RRSIG"), without("NSEC", "NSEC3"), refuse_keys], ids=["RRSIG", "NSEC", "keys"]
)
def test_lookup_says_that_the_systems_resolver_strips_dnssec_and_iterates_unless_told_not_to(home, strip):
    net, router = home
    router.hooks.append(strip)
    with pytest.raises(rootward.Error) as raised:
        look_up("www.signed.test", fallback=False)
    assert (raised.value.findings[-1].code, net.log) == ("resolver-strips-dnssec", [])
    answer = look_up("www.signed.test")
    assert (answer.security, str(answer.rrset[0])) == ("secure", "203.0.113.1")
    assert "asked directly" in answer.findings[0].message


def test_a_broken_zone_is_not_blamed_on_the_systems_resolver(home):
    net, router = home
    router.alter("www.example.", "A", without("RRSIG"))
    with pytest.raises(rootward.BogusError) as raised:
        look_up("www.example")
    assert ([finding.code for finding in raised.value.findings], net.log) == (["signature-missing"], [])


def test_a_slow_refresh_goes_on_after_a_blocking_lookup_has_had_stale_data(monkeypatch):
    """RFC 8767 §5."""

    async def slow(*query, tcp):
        await asyncio.to_thread(released.wait, 10)
        return await prompt(*query, tcp=tcp)

    monkeypatch.setattr("rootward.resolver.engine._CLIENT_PATIENCE", 0)
    net, released, others = Internet(), threading.Event(), set(threading.enumerate())
    prompt, net.transport = net.transport, slow
    resolver = net.resolver(serve_stale=3600)
    released.set()
    resolver.lookup_blocking("short.signed.test.")
    released.clear()
    net.now += 100
    stale = resolver.lookup_blocking("short.signed.test.")
    released.set()
    for thread in set(threading.enumerate()) - others:
        thread.join()
    assert [len(answer.findings) for answer in (stale, resolver.lookup_blocking("short.signed.test."))] == [1, 0]
