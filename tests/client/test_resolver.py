import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import dns.message
import dns.name
import dns.rcode
import dns.rdataclass
import dns.rrset
import pytest

import rootward
from rootward import limits
from support import simulated_time
from support.hierarchy import NOW, Hierarchy, key_of, without
from support.internet import ROOT, Internet
from support.zones import zone_text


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

    assert simulated_time.run(main()) == (limits.PENDING_LOOKUPS.value, 300)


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


def strip_all_but_keys(response):
    if response.question[0].rdtype.name not in ("DS", "DNSKEY"):
        without("RRSIG")(response)


def lose_ds(response):
    if response.question[0].rdtype.name == "DS":
        response.answer, response.authority = [], []


def refuse_all_but_addresses(response):
    if response.question[0].rdtype.name != "A":
        response.set_rcode(dns.rcode.NOTIMP)


def refuse_keys(response):
    if response.question[0].rdtype.name in ("DS", "DNSKEY"):
        response.set_rcode(dns.rcode.REFUSED)


@pytest.mark.parametrize(
    "strip",
    [without("RRSIG"), without("NSEC", "NSEC3"), refuse_keys, lose_ds, refuse_all_but_addresses, strip_all_but_keys],
    ids=["RRSIG", "NSEC", "keys", "DS", "types", "data"],
)
def test_lookup_says_that_the_systems_resolver_strips_dnssec_and_iterates_unless_told_not_to(home, strip):
    net, router = home
    router.hooks.append(strip)
    with pytest.raises(rootward.IndeterminateError) as raised:
        look_up("nope.example", fallback=False)
    assert (raised.value.findings[-1].code, net.log) == ("resolver-strips-dnssec", [])
    answer = look_up("nope.example")
    assert (answer.security, answer.rcode.name) == ("secure", "NXDOMAIN")
    assert "asked directly" in answer.findings[0].message


def test_a_resolver_that_drops_only_nsec3_or_has_no_tcp_is_noticed(home):
    async def without_tcp(query, address, port, *, tcp):
        if tcp:
            raise ConnectionRefusedError
        is_large = dns.message.from_wire(query).question[0].rdtype.name == "TXT"
        wire = await transport(query, address, port, tcp=tcp)
        return wire[:2] + bytes([wire[2] | 2 * is_large]) + wire[3:]

    _, router = home
    transport, router.transport = router.transport, without_tcp
    with pytest.raises(rootward.IndeterminateError, match="answers that need TCP"):
        look_up("www.example", rdtype="TXT", fallback=False)
    router.transport = (hashed := Hierarchy("nsec3")).transport
    hashed.hooks.append(without("NSEC3"))
    with pytest.raises(rootward.IndeterminateError, match="NSEC3 records"):
        look_up("nope.child.example", fallback=False)


@pytest.mark.parametrize(
    ("name", "rdtype", "error"),
    [
        *((name, "A", TypeError) for name in (b"www.signed.test", None, ["www.signed.test"], 7)),
        *((name, "A", ValueError) for name in ("", "www.signed.test\n", " www.signed.test", "www.signed.test:443")),
        *((name, "A", ValueError) for name in ("https://signed.test", "signed.test/a", "me@signed.test", "192.0.2.1")),
        *((name, "A", ValueError) for name in ("2001:db8::1", "www.signed.test A", str(b"www.signed.test"))),
        (dns.name.empty, "A", ValueError),
        *(("www.signed.test", rdtype, TypeError) for rdtype in (b"16", True, 1.5, None, dns.rdataclass.CH)),
    ],
    ids=repr,
)
def test_a_callers_mistake_never_comes_back_as_a_denial(home, name, rdtype, error):
    resolver = Internet().resolver()
    calls = [
        resolver.lookup_blocking,
        lambda *question: asyncio.run(resolver.lookup(*question)),
        rootward.lookup,
        lambda *question: rootward.verify_proof(bytes(2) + bytes.fromhex("00 0010 0001 00000000 0001 00"), *question),
    ]
    for call in calls:
        with pytest.raises(error, match=r"name|type"):
            call(name, rdtype)


@pytest.mark.parametrize("name", ["1.0/25.2.0.192.in-addr.arpa", "My Printer._ipp._tcp.signed.test", r"a\064b.test"])
def test_an_odd_name_that_may_exist_is_looked_up(name):
    assert Internet().resolver().lookup_blocking(name, "PTR").rcode.name == "NXDOMAIN"


def test_a_dname_that_leads_to_itself_is_the_answers_rrset():
    answer = Internet(child="old DNAME signed.test.").resolver().lookup_blocking("old.old.signed.test", "DNAME")
    assert str(answer.rrset[0]) == "signed.test."


def test_an_unusable_anchor_is_reported(home, run, tmp_path):
    anchor = f"example. DS 1 200 2 {'ab' * 32}"
    with pytest.warns(UserWarning, match="key tag 1 cannot be used"):
        Internet().resolver(anchors=[anchor])
    answer = rootward.lookup("www.example", anchors=[key_of(".").ds(), anchor], now=NOW)
    assert (answer.security, [finding.code for finding in answer.findings]) == ("secure", ["anchor-unusable"])
    (tmp_path / "anchor").write_text(anchor)
    assert "anchor-unusable" in run("recursor", "--anchor", tmp_path / "anchor", "--state", tmp_path, "--check").stderr
    (tmp_path / "z.zone").write_text(zone_text())
    (tmp_path / "serve.toml").write_text('state = "."\n[key-lookup]\nanchors = ["anchor"]\n[[zone]]\nfile = "z.zone"')
    assert "anchor-unusable" in run("serve", "--config", tmp_path / "serve.toml", "--check").stderr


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

    monkeypatch.setattr("rootward.resolver.engine._CLIENT_RESPONSE_TIMER", 0)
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
