"""RFC 4035 §3.2, §4.5 and §4.7; RFC 2308, 7646, 8198, 8767, 9520 and 9824."""

import asyncio
import gc
import tracemalloc

import dns.flags
import dns.message
import dns.rcode
import pytest

from rootward import Resolver
from support import simulated_time
from support.hierarchy import DAY, DENIALS, NOW, key_of, records, signature, with_signature, without
from support.internet import CHILD, HOSTS, ROOT, Internet, ask, errors, gist, zone

WWW = "NOERROR AD 203.0.113.1"


def forge_addresses(_, response):
    for rrset in response.answer:
        if rrset.rdtype == 1:
            rrset.clear()
            rrset.update(records(rrset.name, "A", "198.51.100.66", ttl=3600))


def types_in(response):
    return {rrset.rdtype.name for rrset in response.answer + response.authority}


@pytest.mark.parametrize(
    ("flags", "dnssec", "has_ad"), [("RD", True, True), ("RD", False, False), ("RD AD", False, True)]
)
def test_ad_and_dnssec_records_go_only_to_those_who_ask(flags, dnssec, has_ad):
    resolver = Internet().resolver()
    for name, plain, extra in (("www", {"A"}, {"RRSIG"}), ("nope", {"SOA"}, {"RRSIG", "NSEC"})):
        response = ask(resolver, f"{name}.signed.test.", flags=flags, dnssec=dnssec)
        assert bool(response.flags & dns.flags.AD) == has_ad
        assert response.flags & dns.flags.RA
        assert types_in(response) == (plain | extra if dnssec else plain)
    assert types_in(ask(resolver, "www.signed.test.", "NSEC", dnssec=False)) == {"NSEC"}


def test_without_rd_only_the_cache_answers():
    net = Internet()
    resolver = net.resolver()
    assert (gist(ask(resolver, "www.signed.test.", flags="")), net.log) == ("REFUSED", [])
    ask(resolver, "www.signed.test.")
    assert gist(ask(resolver, "www.signed.test.", flags="")) == WWW


def test_data_fetched_under_cd_never_reaches_a_client_that_wants_checking():
    net = Internet()
    resolver = net.resolver()
    net.hooks.append(forge_addresses)
    for _ in range(3):
        response = ask(resolver, "www.signed.test.", flags="RD CD")
        assert (gist(response), bool(response.flags & dns.flags.CD)) == ("NOERROR 198.51.100.66", True)
    net.hooks.clear()
    assert gist(ask(resolver, "www.signed.test.")) == WWW


def test_bogus_data_is_remembered_briefly_for_longer_each_time_and_given_only_under_cd():
    net = Internet()
    resolver = net.resolver()
    net.hooks.append(forge_addresses)
    ((code, text),) = errors(ask(resolver, "www.signed.test."))
    assert code == 6 and "www.signed.test. A" in text and "Fix: " in text
    before = len(net.log)
    assert gist(ask(resolver, "www.signed.test.", flags="RD CD")) == "NOERROR 198.51.100.66"
    assert len(net.log) == before
    retried = []
    for second in range(40):
        net.now = NOW + second
        retried += [second] if net.asked_during(lambda: ask(resolver, "www.signed.test.")) else []
    assert retried == [5, 15, 35]


@pytest.mark.parametrize("tcp", [False, True])
def test_ttls_count_down_and_the_data_is_fetched_again_when_they_end(tcp):
    net = Internet()
    resolver = net.resolver()
    for age in (0, 1, 2, 30, 59):
        net.now = NOW + age
        response = ask(resolver, "Short.signed.test.", tcp=tcp)
        assert [rrset.ttl for rrset in response.answer] == [60 - age] * 2
    assert net.log.count((CHILD, "short.signed.test.", "A")) == 1
    net.now = NOW + 60
    assert net.asked_during(lambda: ask(resolver, "Short.signed.test.", tcp=tcp)) == [
        (CHILD, "short.signed.test.", "A")
    ]


@pytest.mark.parametrize("count", [7, 20])
def test_one_query_is_truncated_over_udp_and_whole_over_tcp_however_often_it_comes(count):
    texts = "\n".join(f"big TXT {number:0200}" for number in range(count))
    resolver = Internet(child=texts).resolver()
    for tcp in (True, True, True, False, False, False, True, False):
        response = ask(resolver, "big.signed.test.", "TXT", tcp=tcp)
        assert bool(response.flags & dns.flags.TC) == (not tcp)
        assert [len(rrset) for rrset in response.answer] == ([count, 1] if tcp else [])


def test_a_cached_answer_does_not_outlive_its_signature():
    net = Internet()
    resolver, signed = net.resolver(), records("www.signed.test.", "A", "203.0.113.1", ttl=3600)

    def expire_soon(_, response):
        if response.question[0].name == signed.name:
            response.answer = with_signature(signed, key_of("signed.test."), expiration=NOW + 20)

    net.hooks.append(expire_soon)
    assert [gist(ask(resolver, "www.signed.test.")) for _ in range(3)] == [WWW] * 3
    net.now += 21
    assert errors(ask(resolver, "www.signed.test."))[0][0] == 7


@pytest.mark.parametrize(("ttl", "queries"), [(0, 2), (7 * DAY, 1)])
def test_no_ttl_means_no_caching_and_none_is_over_a_day(ttl, queries):
    net = Internet(child=f"odd {ttl} A 203.0.113.9")
    resolver = net.resolver()
    assert [ask(resolver, "odd.plain.test.").answer[0].ttl for _ in range(2)] == [min(ttl, DAY)] * 2
    assert net.log.count((CHILD, "odd.plain.test.", "A")) == queries


def test_nxdomain_is_remembered_for_every_type_and_no_data_for_one():
    net = Internet()
    resolver = net.resolver()
    assert (gist(ask(resolver, "nope.plain.test.")), gist(ask(resolver, "www.plain.test.", "MX"))) == (
        "NXDOMAIN",
        "NOERROR",
    )
    net.now += 299
    assert not net.asked_during(
        lambda: (ask(resolver, "nope.plain.test.", "MX"), ask(resolver, "www.plain.test.", "MX"))
    )
    assert gist(ask(resolver, "www.plain.test.")) == "NOERROR 203.0.113.1"
    net.now += 1
    assert net.asked_during(lambda: ask(resolver, "nope.plain.test."))


@pytest.mark.parametrize("denial", DENIALS)
def test_denials_and_wildcards_are_reused_for_other_names_but_never_under_opt_out(denial):
    net = Internet(**DENIALS[denial])
    resolver, fresh = net.resolver(), net.resolver
    questions = [
        (f"{start}{n}{end}.signed.test.", rdtype)
        for start, end, rdtype in [("n", "", "A"), ("w", ".wild", "A"), ("x", ".wild", "MX")]
        for n in range(40)
    ]
    questions += [(f"{name}.signed.test.", rdtype) for name in ("www", "b.c", "alias") for rdtype in ("MX", "TXT", "A")]
    answers = [gist(ask(resolver, *question)) for question in questions]
    assert len(net.log) > len(questions) if denial == "opt-out" else len(net.log) < 40
    assert answers == [gist(ask(fresh(), *question)) for question in questions]


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_a_parents_cached_records_deny_nothing_in_its_children(denial):
    net = Internet(**DENIALS[denial])
    resolver = net.resolver()
    for name in [f"{start}{n}" for start in ("plain", "signed", "a") for n in range(20)]:
        assert gist(ask(resolver, f"{name}.test.")) == "NXDOMAIN AD"
    assert gist(ask(resolver, "www.signed.test.")) == WWW
    assert gist(ask(resolver, "plain.test.", "SOA")).startswith("NOERROR ns.plain.test.")


def test_a_new_name_appears_once_the_denials_ttl_has_run():
    net = Internet()
    resolver = net.resolver()
    ask(resolver, "new1.signed.test.")
    net.serve(CHILD, zone("signed.test.", HOSTS + "new2 A 203.0.113.7"))
    net.now += 299
    assert (gist(response := ask(resolver, "new2.signed.test.")), response.authority[0].ttl) == ("NXDOMAIN AD", 1)
    net.now += 1
    assert gist(ask(resolver, "new2.signed.test.")) == "NOERROR AD 203.0.113.7"


def test_a_private_zone_is_not_denied_by_the_public_tree():
    net = Internet()
    net.serve("192.0.2.77", zone("corp.test.", HOSTS, keys=()))
    resolver = net.resolver(insecure=["corp.test."], stub={"corp.test.": ["192.0.2.77"]})
    assert gist(ask(resolver, "corn.test.")) == "NXDOMAIN AD"
    assert gist(ask(resolver, "www.corp.test.")) == "NOERROR 203.0.113.1"


def test_compact_denial_is_nxdomain_for_all_but_a_validating_client_that_has_not_said_it_understands():
    def compact(_, response):
        if str(response.question[0].name) == "nope.signed.test.":
            nsec = records("nope.signed.test.", "NSEC", r"\000.nope.signed.test. RRSIG NSEC TYPE128")
            response.authority[2:] = with_signature(nsec, key_of("signed.test."))
            response.set_rcode(dns.rcode.NOERROR)

    net = Internet()
    net.hooks.append(compact)
    resolver = net.resolver()
    answer = resolver.lookup_blocking("nope.signed.test.")
    assert (answer.security, answer.rcode) == ("secure", dns.rcode.NXDOMAIN)
    assert gist(ask(resolver, "nope.signed.test.", dnssec=False)) == "NXDOMAIN"
    assert gist(ask(resolver, "nope.signed.test.")) == "NOERROR AD"
    response = ask(resolver, "nope.signed.test.", ednsflags=0x4000)
    assert (gist(response), response.ednsflags) == ("NXDOMAIN AD", 0xC000)


def test_an_island_of_trust_is_secure_below_an_unsigned_delegation():
    net = Internet()
    net.serve(CHILD, zone("plain.test.", HOSTS))
    assert gist(ask(net.resolver(), "www.plain.test.")) == "NOERROR 203.0.113.1"
    assert (
        gist(ask(net.resolver(anchors=[key_of(name).ds() for name in (".", "plain.test.")]), "www.plain.test.")) == WWW
    )


def test_a_negative_anchor_ends_on_time_and_takes_its_answers_with_it():
    net = Internet()
    net.hooks.append(forge_addresses)
    resolver = net.resolver(insecure={"signed.test.": NOW + 100})
    assert [gist(ask(resolver, "www.signed.test.")) for _ in range(3)] == ["NOERROR 198.51.100.66"] * 3
    net.now += 100
    assert gist(ask(resolver, "www.signed.test.")) == "SERVFAIL"


@pytest.mark.parametrize(
    ("grace", "later", "expected"),
    [
        (DAY, 400, "NOERROR AD 203.0.113.2"),
        (0, 400, "SERVFAIL"),
        (60, 400, "SERVFAIL"),
        (99 * DAY, 31 * DAY, "SERVFAIL"),
    ],
    ids=["on", "off", "too old", "signature expired"],
)
def test_stale_data_stands_in_for_a_dead_server(grace, later, expected):
    net = Internet()
    resolver = net.resolver(serve_stale=grace)
    ask(resolver, "short.signed.test.")
    net.servers.clear()
    net.now += later
    for _ in range(2):
        assert gist(response := ask(resolver, "short.signed.test.")) == expected
        assert (errors(response)[0][0], [rrset.ttl for rrset in response.answer]) in ((3, [30, 30]), (22, []))


def test_stale_data_stands_in_for_a_slow_server_but_not_for_a_bogus_answer(monkeypatch):
    monkeypatch.setattr("rootward.resolver.engine._CLIENT_RESPONSE_TIMER", 0)
    net = Internet()
    resolver = net.resolver(serve_stale=DAY)
    resolver.lookup_blocking("short.signed.test.")
    net.now, net.gate = NOW + 100, asyncio.Event()
    assert [finding.code for finding in resolver.lookup_blocking("short.signed.test.").findings] == ["stale-answer"]
    monkeypatch.undo()
    net.gate = None
    net.hooks.append(lambda _, response: without("RRSIG")(response))
    assert gist(ask(resolver, "short.signed.test.")) == "SERVFAIL"


@pytest.mark.parametrize("pattern", ["{}.plain.test.", "{}.wild.signed.test.", "a.{}.test."])
def test_a_flood_of_names_stays_within_the_caches_size(pattern):
    net = Internet()

    async def transport(query, address, port, *, tcp):
        return net.servers[address].handle(query, tcp=tcp)

    async def flood(queries):
        for query in queries:
            await resolver.handle(query)

    size = 200_000
    resolver = Resolver(
        anchors=[key_of(".").ds()], root_servers=[ROOT], cache_size=size, transport=transport, clock=lambda: NOW
    )
    queries = [dns.message.make_query(pattern.format(n // 2), "A", want_dnssec=True).to_wire() for n in range(1200)]
    simulated_time.run(flood(queries[:2]))
    tracemalloc.start()
    simulated_time.run(flood(queries))
    gc.collect()
    grown = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(False, "*/wire/names.py")])
    tracemalloc.stop()
    assert sum(trace.size for trace in grown.traces) < 1.5 * size


def test_data_with_no_ttl_is_never_served_stale():
    """RFC 8767 §7."""
    net = Internet(child="once 0 A 203.0.113.9")
    resolver = net.resolver(serve_stale=DAY)
    assert gist(ask(resolver, "once.signed.test.")) == "NOERROR AD 203.0.113.9"
    net.servers.clear()
    assert gist(ask(resolver, "once.signed.test.")) == "SERVFAIL"


def test_stale_data_does_not_come_back_once_a_denial_without_a_soa_has_replaced_it():
    """RFC 8767 §4."""
    net = Internet()
    resolver = net.resolver(serve_stale=DAY)
    ask(resolver, "short.plain.test.")
    net.now += 100
    net.serve(CHILD, zone("plain.test.", keys=()))
    net.hooks.append(lambda _, response: without("SOA")(response))
    assert gist(ask(resolver, "short.plain.test.")) == "NXDOMAIN"
    net.servers.clear()
    assert gist(ask(resolver, "short.plain.test.")) == "SERVFAIL"


def test_a_stale_nxdomain_does_not_come_back_once_the_name_has_been_seen():
    net = Internet()
    resolver = net.resolver(serve_stale=DAY)
    ask(resolver, "new.plain.test.")
    net.now += 400
    net.serve(CHILD, zone("plain.test.", "new A 203.0.113.7", keys=()))
    assert gist(ask(resolver, "new.plain.test.")) == "NOERROR 203.0.113.7"
    net.servers.clear()
    assert gist(ask(resolver, "new.plain.test.", "MX")) == "SERVFAIL"


def test_a_query_after_a_negative_anchor_has_ended_does_not_join_one_from_before():
    async def both():
        net.gate = asyncio.Event()
        early = asyncio.create_task(resolver.lookup("www.signed.test."))
        while not net.log:
            await asyncio.sleep(0)
        net.now += 100
        asyncio.get_running_loop().call_later(0, net.gate.set)
        return [answer.security for answer in await asyncio.gather(early, resolver.lookup("www.signed.test."))]

    net = Internet()
    resolver = net.resolver(insecure={"signed.test.": NOW + 100})
    assert simulated_time.run(both()) == ["insecure", "secure"]


@pytest.mark.parametrize("algorithm", [1, 2])
def test_a_costly_nsec3_beside_a_good_proof_is_never_hashed_for_other_names(algorithm, monkeypatch):
    def add_costly(_, response):
        if response.rcode() == dns.rcode.NXDOMAIN:
            costly = records(f"{'0' * 32}.signed.test.", "NSEC3", f"{algorithm} 0 65535 - {'v' * 32} A")
            response.authority += with_signature(costly, key_of("signed.test."))

    net, hashed = Internet(), []
    net.hooks.append(add_costly)
    resolver = net.resolver()
    monkeypatch.setattr("rootward.dnssec.nsec3.hash_name", lambda name, _: hashed.append(name) or bytes(20))
    assert [gist(ask(resolver, f"{name}.signed.test.")) for name in ("nope", "zzz")] == ["NXDOMAIN AD"] * 2
    assert not hashed


def test_a_signature_with_a_lower_ttl_than_its_insecure_data_ages_correctly():
    def add_signature(_, response):
        for rrset in response.answer[:1]:
            response.answer.append(signature(rrset, key_of("plain.test.")))
            response.answer[-1].ttl = 2

    net = Internet()
    net.hooks.append(add_signature)
    resolver = net.resolver(anchors=[])
    for step in (0, 0, 1, 5):
        net.now += step
        answer = ask(resolver, "www.plain.test.").answer
        assert len(answer) == 2 and all(rrset.rdclass == 1 and rrset.ttl <= 2 for rrset in answer)
