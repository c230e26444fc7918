"""Waits, the order of servers, and what each kind of failure is charged to. Time is simulated."""

import asyncio
import errno
from collections import Counter

import dns.flags
import dns.rcode
import pytest

from rootward import limits
from support.hierarchy import DAY, key_of, without
from support.internet import CHILD, HOSTS, ROOT, SPARE, TLD, ask, delegation, zone
from support.network import Network, changed, result, timed, with_rcode
from support.simulated_time import run

SECURE, PLAIN, WILD = "secure 203.0.113.1", "insecure 203.0.113.1", "insecure 203.0.113.4"
MANY = [f"198.51.100.{number}" for number in range(1, 14)]
BIG = "".join(f'big TXT "{number:0200}"\n' for number in range(4))
TLS = "tls://192.0.2.53"


def with_addresses(label, addresses, **options):
    return Network("".join(f"ns.{label} A {address}\n" for address in addresses), **options)


def results(resolver, *names):
    async def in_turn():
        return [await result(resolver, name) for name in names]

    return run(in_turn())


def wild_names(count, origin="plain.test."):
    return [f"{number}.wild.{origin}" for number in range(count)]


def forwarding(net, *servers, **options):
    for server in servers:
        net.servers[server] = net.servers[CHILD]
    return net.resolver(anchors=[], forward=servers, **options)


@pytest.mark.parametrize("delay", [0.9, 1.5, 3])
def test_a_slow_link_resolves_at_the_first_attempt_and_soon_sends_each_query_once(delay):
    net = with_addresses("signed", MANY)
    net.servers |= dict.fromkeys(MANY, net.servers[CHILD])
    net.delay = delay
    resolver = net.resolver()
    assert results(resolver, "www.signed.test.") == [SECURE]
    net.sent.clear()
    assert results(resolver, "short.signed.test.") == ["secure 203.0.113.2"]
    assert len(net.sent) == 1


def test_a_late_answer_is_used():
    net = Network()
    net.delays[CHILD] = 4
    outcome, took = run(timed(result(net.resolver(anchors=[]), "www.plain.test.")))
    assert (outcome, round(took)) == (PLAIN, 4)


@pytest.mark.parametrize("delay", [1.2, 7])
def test_a_slow_forwarder_is_waited_for(delay):
    net = Network()
    net.delay = delay
    assert results(forwarding(net, SPARE), "www.plain.test.") == [PLAIN]


def test_the_wait_backs_off_and_no_transport_is_tried_more_than_three_times():
    net, moments = Network(), []
    del net.servers[CHILD]
    net.faults.append(lambda sent, wire: wire or moments.append(asyncio.get_running_loop().time()))
    assert results(net.resolver(anchors=[]), "www.plain.test.") == ["no-server-answered"]
    waits = [later - earlier for earlier, later in zip(moments, moments[1:], strict=False)]  # noqa: RUF007
    assert waits == sorted(waits) and waits[0] == pytest.approx(0.4) and waits[-1] > 1
    assert max(Counter(sent.tcp for sent in net.sent_to(CHILD)).values()) <= 3


def test_the_timeouts_can_be_set():
    net = with_addresses("plain", [SPARE])
    del net.servers[CHILD]
    resolver = net.resolver(anchors=[], query_timeout=3, server_timeout=2)
    assert run(timed(result(resolver, "www.plain.test."))) == ("timed-out", pytest.approx(3))
    assert len(net.sent_to(CHILD) + net.sent_to(SPARE)) == 3


@pytest.mark.parametrize("is_forwarded", [False, True])
def test_names_that_a_server_ignores_do_not_take_it_down(is_forwarded):
    async def scenario():
        for name in wild_names(5):
            assert await result(resolver, name) == "no-server-answered"
        flood = [asyncio.create_task(result(resolver, name)) for name in wild_names(50)]
        await asyncio.sleep(4)
        assert await timed(result(resolver, "www.plain.test.")) == (PLAIN, pytest.approx(0.01))
        await asyncio.gather(*flood)

    net = Network()
    net.faults.append(lambda sent, wire: None if sent.name[0].isdigit() else wire)
    resolver = forwarding(net, SPARE) if is_forwarded else net.resolver(anchors=[])
    run(scenario())


def test_a_dead_server_gets_one_probe_at_a_time_and_is_used_as_soon_as_it_is_back():
    async def scenario():
        for name in wild_names(4):
            await result(resolver, name)
        net.sent.clear()
        await asyncio.gather(*(result(resolver, f"n{number}.plain.test.") for number in range(30)))
        assert len(net.sent_to(CHILD)) == 1
        net.servers[CHILD] = alive
        assert await result(resolver, "www.plain.test.") == PLAIN

    net = Network()
    resolver, alive = net.resolver(anchors=[], qname_minimisation=False), net.servers.pop(CHILD)
    run(scenario())


def test_silence_about_one_zone_is_not_held_against_the_servers_other_zones():
    async def scenario():
        for name in wild_names(6):
            await result(resolver, name)
        return await asyncio.gather(*(result(resolver, name) for name in wild_names(10, "signed.test.")))

    net = Network()
    net.faults.append(lambda sent, wire: None if sent.address == CHILD and "plain" in sent.name else wire)
    resolver = net.resolver(anchors=[])
    assert run(scenario()) == [WILD] * 10


def test_a_server_without_tcp_still_answers_small_questions_first():
    def refuse_tcp(sent, wire):
        if sent.tcp and sent.address == CHILD:
            raise ConnectionRefusedError
        return wire

    net = with_addresses("plain", [SPARE], child=BIG + BIG.replace('"0', '"1'))
    net.servers[SPARE], net.delays[SPARE] = net.servers[CHILD], 0.2
    net.faults.append(refuse_tcp)
    resolver = net.resolver(anchors=[])
    assert run(result(resolver, "big.plain.test.", "TXT")).startswith("insecure")
    results(resolver, *wild_names(3))
    net.sent.clear()
    assert results(resolver, "www.plain.test.") == [PLAIN]
    assert [sent.address for sent in net.sent] == [CHILD]


@pytest.mark.parametrize("addresses", [[], MANY], ids=["one server", "many"])
def test_a_path_that_drops_large_datagrams_is_got_round_and_remembered(addresses):
    net = with_addresses("plain", addresses, child=BIG + BIG.replace("big", "large"))
    net.servers |= dict.fromkeys(addresses, net.servers[CHILD])
    net.faults.append(lambda sent, wire: wire if sent.tcp or len(wire) <= 512 else None)
    resolver = net.resolver(anchors=[])
    outcome, took = run(timed(result(resolver, "big.plain.test.", "TXT")))
    assert outcome.startswith("insecure") and took < 1
    assert run(timed(result(resolver, "large.plain.test.", "TXT")))[1] < (1 if addresses else 0.1)


def no_route(sent, wire):
    raise OSError(errno.ENETUNREACH, "Network is unreachable")


def test_an_address_family_with_no_route_gives_no_name_away():
    roots = [ROOT, *(f"2001:db8::{number}" for number in range(1, 14))]
    for _ in range(10):
        net = Network()
        net.faults.append(lambda sent, wire: no_route(sent, wire) if ":" in sent.address else wire)
        assert results(net.resolver(root_servers=roots), "www.signed.test.") == [SECURE]
        assert {sent.name for sent in net.sent_to(ROOT)} == {"test.", "."}
        assert sum(":" in sent.address for sent in net.sent) <= 1


@pytest.mark.parametrize("fails", ["A", "DNSKEY"])
def test_a_failure_of_this_machine_is_not_remembered(fails):
    net = Network()
    net.faults.append(lambda sent, wire: no_route(sent, wire) if sent.type == fails else wire)
    resolver = net.resolver()
    assert set(results(resolver, *["www.signed.test."] * 8)) == {"no-server-answered"}
    net.faults.clear()
    assert results(resolver, "www.signed.test.") == [SECURE]


@pytest.mark.parametrize(("family", "expected"), [("ipv4", {ROOT, TLD, CHILD}), ("ipv6", {"2001:db8::1"})])
def test_the_address_family_can_be_set(family, expected):
    net = Network("ns.plain AAAA 2001:db8::3")
    net.servers["2001:db8::1"] = net.servers[ROOT]
    resolver = net.resolver(anchors=[], root_servers=[ROOT, "2001:db8::1"], address_family=family)
    results(resolver, *wild_names(10))
    assert {sent.address for sent in net.sent} == expected


@pytest.mark.parametrize("fault", ["refusing", "expired", "unsigned"])
def test_near_servers_that_are_lame_or_bogus_sink_below_the_one_that_works(fault):
    net = with_addresses("signed", MANY[:9])
    copies = {
        "refusing": [],
        "expired": [zone("signed.test.", HOSTS, now=net.now - 40 * DAY)],
        "unsigned": [zone("signed.test.", HOSTS, keys=())],
    }
    for address in MANY[:9]:
        net.serve(address, *copies[fault])
    net.delays[CHILD] = 0.2
    resolver = net.resolver(aggressive_nsec=False)
    assert results(resolver, *wild_names(3, "signed.test.")) == ["secure 203.0.113.4"] * 3
    net.sent.clear()
    assert results(resolver, "www.signed.test.") == [SECURE]
    assert [sent.address for sent in net.sent] == [CHILD]


def test_a_name_that_is_bogus_on_all_servers_changes_no_order():
    net = with_addresses("signed", [SPARE])
    net.servers[SPARE], net.delays[SPARE] = net.servers[CHILD], 0.2
    net.faults.append(lambda sent, wire: changed(wire, without("RRSIG")) if sent.name[:5] == "short" else wire)
    resolver = net.resolver()
    assert results(resolver, "short.signed.test.") == ["signature-missing"]
    net.sent.clear()
    assert (results(resolver, "www.signed.test."), net.sent[0].address) == ([SECURE], CHILD)


def test_a_client_that_sets_cd_gets_the_valid_servers_data():
    net = with_addresses("signed", [SPARE])
    net.serve(SPARE, zone("signed.test.", "www A 198.51.100.66", now=net.now - 40 * DAY))
    net.delay, net.delays[SPARE] = 0.002, 0
    for _ in range(6):
        assert str(ask(net.resolver(), "www.signed.test.", flags="RD CD").answer[0][0]) == "203.0.113.1"


def test_a_client_that_sets_cd_gets_its_data_although_no_key_can_be_had():
    net = Network()
    net.faults.append(lambda sent, wire: None if sent.type == "DNSKEY" else wire)
    query = dns.message.make_query("www.signed.test.", "A", flags=dns.flags.RD | dns.flags.CD)
    wire, took = run(timed(net.resolver().handle(query.to_wire())))
    assert dns.message.from_wire(wire).answer and took < 3


def test_a_forwarder_that_gave_bogus_data_is_asked_again_without_cd():
    def stale_under_cd(sent, wire):
        return changed(wire, without("RRSIG")) if sent.type == "A" and sent.message.flags & dns.flags.CD else wire

    net = Network()
    net.faults.append(stale_under_cd)
    resolver = net.resolver(anchors=[key_of("signed.test.").ds()], forward=[CHILD])
    assert results(resolver, "www.signed.test.") == [SECURE]


def glueless(count, working):
    """`far.test.` has that many name servers, each in a zone of its own. Only the one zone's server answers."""
    hosts = "".join(f"far NS host.p{number:02}.test.\n" for number in range(count))
    providers = "".join(delegation(f"p{n:02}.test.", f"198.51.100.{n + 1}", is_signed=False) for n in range(count))
    net = Network(hosts + providers)
    net.serve(f"198.51.100.{working + 1}", zone(f"p{working:02}.test.", f"host A {SPARE}", keys=()))
    net.serve(SPARE, zone("far.test.", HOSTS, keys=()))
    return net


@pytest.mark.parametrize("working", range(4))
def test_name_servers_without_glue_are_looked_up_side_by_side(working):
    outcome, took = run(timed(result(glueless(4, working).resolver(anchors=[]), "www.far.test.")))
    assert outcome == PLAIN and took < 1.5


def test_each_name_server_without_glue_gets_a_turn_over_successive_queries():
    count = 2 * limits.HOSTS_PER_DELEGATION.value + 1
    resolver = glueless(count, count - 1).resolver(anchors=[], qname_minimisation=False)
    assert [outcome == WILD for outcome in results(resolver, *wild_names(3, "far.test."))] == [False, False, True]


@pytest.mark.parametrize("old_server", ["refusing", "silent", "expired"])
def test_a_zone_that_has_moved_is_sought_at_its_parent(old_server):
    net = Network()
    resolver = net.resolver()
    assert results(resolver, "www.signed.test.") == [SECURE]
    net.servers[SPARE] = net.servers.pop(CHILD)
    net.serve(TLD, zone("test.", delegation("signed.test.", SPARE)))
    if old_server != "silent":
        net.serve(CHILD, *[zone("signed.test.", HOSTS, now=net.now - 40 * DAY)] * (old_server == "expired"))
    assert results(resolver, "a.b.c.signed.test.") == ["secure 203.0.113.3"]


def test_a_zone_that_fails_where_it_is_costs_its_parent_few_queries():
    net = Network()
    resolver = net.resolver(anchors=[])
    results(resolver, "www.plain.test.")
    net.serve(CHILD)
    net.sent.clear()
    assert set(results(resolver, *wild_names(20))) == {"no-server-answered"}
    assert len(net.sent_to(TLD)) == 1


def mixed_forwarders(net):
    with pytest.warns(UserWarning, match="both encrypted and plain"):
        return forwarding(net, SPARE, TLS)


@pytest.mark.parametrize("trouble", ["none", "slow", "SERVFAIL", "silent about the name"])
def test_no_name_goes_out_in_clear_text_while_an_encrypted_server_works(trouble):
    net = Network()
    net.delays[TLS] = 2 if trouble == "slow" else 0.1
    if trouble == "SERVFAIL":
        net.faults.append(lambda sent, _: with_rcode(sent, dns.rcode.SERVFAIL))
    elif trouble == "silent about the name":
        net.faults.append(lambda sent, wire: None if "wild" in sent.name else wire)
    results(mixed_forwarders(net), *wild_names(6))
    assert net.sent_to(TLS) and not net.sent_to(SPARE)


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_plain_server_stands_in_for_an_encrypted_one_that_is_down(is_silent):
    def down(sent, wire):
        if sent.address == TLS and not is_silent:
            raise ConnectionRefusedError
        return None if sent.address == TLS else wire

    net = Network()
    net.faults.append(down)
    assert results(mixed_forwarders(net), *wild_names(3)) == [WILD] * 3


def test_encrypted_servers_that_are_silent_hold_up_only_the_first_question():
    async def scenario():
        return [await timed(result(resolver, name)) for name in wild_names(3)]

    net = Network()
    net.faults.append(lambda sent, wire: wire if sent.address == SPARE else None)
    with pytest.warns(UserWarning, match="both encrypted and plain"):
        resolver = forwarding(net, SPARE, TLS, TLS + "1")
    assert run(scenario()) == [(WILD, pytest.approx(6, abs=0.1)), *[(WILD, pytest.approx(0.01))] * 2]


def test_a_load_balancer_that_ignores_other_types_and_its_apex_still_gives_addresses():
    async def scenario():
        for name in wild_names(5):
            await result(resolver, name, "AAAA")
        return await asyncio.gather(*(result(resolver, "www.plain.test.", rdtype) for rdtype in ("AAAA", "A")))

    net = Network()
    net.faults.append(
        lambda sent, wire: wire if sent.address != CHILD or sent[1:3] == ("www.plain.test.", "A") else None
    )
    resolver = net.resolver(anchors=[])
    assert run(scenario()) == ["no-server-answered", PLAIN]


@pytest.mark.parametrize("fault", ["SERVFAIL", "REFUSED", "a closed connection"])
def test_one_passing_fault_of_the_only_server_is_survived(fault):
    def once(sent, wire):
        if sent.address != CHILD or (fault == "a closed connection") != sent.tcp or not left:
            return wire
        left.pop()
        if sent.tcp:
            raise ConnectionResetError
        return with_rcode(sent, dns.rcode.from_text(fault))

    net, left = Network(child=BIG + BIG.replace('"0', '"1')), [fault]
    net.faults.append(once)
    assert run(result(net.resolver(anchors=[]), "big.plain.test.", "TXT")).startswith("insecure")


def test_a_question_ends_in_time_when_a_lost_datagram_is_followed_by_a_refused_connection():
    def lose_and_refuse(sent, wire):
        if sent.tcp:
            raise ConnectionRefusedError
        return None if net.sent_to(CHILD) == [sent] else wire

    net = Network(child=BIG + BIG.replace('"0', '"1'))
    net.faults.append(lose_and_refuse)
    assert run(result(net.resolver(anchors=[], query_timeout=60), "big.plain.test.", "TXT")) == "no-server-answered"


def test_a_long_chain_of_delegations_without_glue_is_followed():
    net = Network(
        "".join(f"z{n} NS host.z{n + 1}\n" for n in range(8)) + delegation("z8.test.", SPARE, is_signed=False)
    )
    net.serve(SPARE, *(zone(f"z{n}.test.", f"{HOSTS}host A {SPARE}", keys=()) for n in range(9)))
    assert results(net.resolver(anchors=[]), "www.z0.test.") == [PLAIN]


def test_all_the_questions_that_wait_for_a_moved_zone_are_answered():
    async def together():
        return await asyncio.gather(*(result(resolver, name) for name in wild_names(5)))

    net = Network()
    resolver = net.resolver(anchors=[])
    results(resolver, "www.plain.test.")
    net.servers[SPARE] = net.servers.pop(CHILD)
    net.serve(TLD, zone("test.", delegation("plain.test.", SPARE, is_signed=False)))
    assert run(together()) == [WILD] * 5


def test_an_encrypted_server_that_is_back_takes_over_again():
    async def scenario():
        await result(resolver, "1.wild.plain.test.")
        net.faults.clear()
        await result(resolver, "2.wild.plain.test.")
        await asyncio.sleep(1)
        net.sent.clear()
        await result(resolver, "3.wild.plain.test.")

    net = Network()
    net.delays[TLS] = 0.2
    net.faults.append(lambda sent, wire: None if sent.address == TLS else wire)
    resolver = mixed_forwarders(net)
    run(scenario())
    assert [sent.address for sent in net.sent] == [TLS]


def test_a_name_server_is_looked_up_while_the_one_with_glue_is_asked_again():
    net = Network(delegation("far.test.", MANY[0], is_signed=False) + "far NS host.plain", f"host A {SPARE}")
    net.serve(SPARE, zone("far.test.", HOSTS, keys=()))
    outcome, took = run(timed(result(net.resolver(anchors=[]), "www.far.test.")))
    assert outcome == PLAIN and took < 0.6


def test_a_silent_server_does_not_delay_the_repeats_to_one_that_loses_packets():
    net = with_addresses("plain", MANY[:2])
    net.faults.append(lambda sent, wire: None if sent.address == CHILD and len(net.sent_to(CHILD)) < 3 else wire)
    outcome, took = run(timed(result(net.resolver(anchors=[]), "www.plain.test.")))
    assert outcome == PLAIN and took < 2.5
