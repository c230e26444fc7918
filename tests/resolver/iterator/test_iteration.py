"""RFC 1034 §5.3.3, RFC 5452, RFC 9156 and RFC 9520."""

import asyncio
from itertools import product

import dns.flags
import dns.rcode
import pytest

from rootward import IndeterminateError, limits
from rootward.resolver import hints
from support import simulated_time
from support.hierarchy import key_of, records, without
from support.internet import CHILD, HOSTS, ROOT, SPARE, TLD, Internet, ask, delegation, errors, gist, zone

WWW = "NOERROR AD 203.0.113.1"


def test_each_server_learns_only_the_next_label_and_a_referrals_ds_is_not_asked_for():
    net = Internet()
    assert gist(ask(net.resolver(), "a.b.c.signed.test.")) == "NOERROR AD 203.0.113.3"
    assert net.log == [
        (ROOT, "test.", "A"),
        (TLD, "signed.test.", "A"),
        (CHILD, "c.signed.test.", "A"),
        (CHILD, "b.c.signed.test.", "A"),
        (CHILD, "a.b.c.signed.test.", "A"),
        (ROOT, ".", "DNSKEY"),
        (TLD, "test.", "DNSKEY"),
        (CHILD, "signed.test.", "DNSKEY"),
    ]


def test_minimising_can_be_turned_off():
    net = Internet()
    assert gist(ask(net.resolver(qname_minimisation=False), "www.signed.test.")) == WWW
    assert net.log[0] == (ROOT, "www.signed.test.", "A")


@pytest.mark.parametrize("rcode", ["NXDOMAIN", "REFUSED"])
def test_a_server_that_mishandles_empty_non_terminals_gets_the_whole_name(rcode):
    def mishandle(_, response):
        if str(response.question[0].name) == "c.plain.test.":
            response.set_rcode(dns.rcode.from_text(rcode))

    net = Internet()
    net.hooks.append(mishandle)
    assert gist(ask(net.resolver(), "a.b.c.plain.test.")) == "NOERROR 203.0.113.3"


def test_a_long_name_takes_a_bounded_number_of_minimised_queries():
    net = Internet()
    assert gist(ask(net.resolver(anchors=[]), "x." * 100 + "wild.plain.test.")) == "NOERROR 203.0.113.4"
    assert len(net.log) <= limits.MINIMISED_QUERIES.value + 1


@pytest.mark.parametrize("minimises", [True, False])
def test_a_ds_is_asked_of_the_parent_even_when_the_child_is_known(minimises):
    net = Internet()
    resolver = net.resolver(qname_minimisation=minimises)
    ask(resolver, "www.plain.test.")
    net.now += 10
    assert net.asked_during(lambda: ask(resolver, "plain.test.", "DS")) == [(TLD, "plain.test.", "DS")]
    assert gist(ask(resolver, "signed.test.", "DS")).startswith(f"NOERROR AD {key_of('signed.test.').tag} ")


def test_a_glueless_delegation_is_followed_by_ipv6_too():
    net = Internet("far NS host.plain.test.", "host AAAA 2001:db8::53")
    net.serve("2001:db8::53", zone("far.test.", HOSTS, keys=()))
    assert gist(ask(net.resolver(), "www.far.test.")) == "NOERROR 203.0.113.1"


def test_delegations_that_need_each_other_fail_quickly():
    net = Internet("one NS ns.two\ntwo NS ns.one")
    response = ask(net.resolver(), "www.one.test.")
    assert (gist(response), errors(response)[0][0]) == ("SERVFAIL", 22)
    assert len(net.log) < 10


def test_a_delegation_to_many_names_that_do_not_exist_causes_few_queries():
    net = Internet("".join(f"trap NS x{number}.plain\n" for number in range(40)))
    assert gist(ask(net.resolver(), "www.trap.test.")) == "SERVFAIL"
    assert sum(address == CHILD for address, *_ in net.log) == 2 * limits.HOSTS_PER_DELEGATION.value


def test_a_tree_of_glueless_delegations_stops_at_the_limit():
    zones = ["z" + "".join(path) for depth in range(4) for path in product("abcd", repeat=depth)]
    net = Internet("".join(f"{label} NS ns.{label}{branch}\n" for label in zones for branch in "abcd"))
    assert limits.NAME_SERVER_LOOKUPS.name in errors(ask(net.resolver(), "www.z.test."))[0][1]


def test_only_so_many_addresses_of_a_delegation_are_tried():
    net = Internet(delegation("many.test.", *(f"198.51.100.{n}" for n in range(1, 50)), is_signed=False))
    ask(net.resolver(), "www.many.test.")
    assert len({address for address, *_ in net.log} - {ROOT, TLD}) == limits.ADDRESSES_PER_DELEGATION.value


@pytest.mark.parametrize("other", ["silent", "refusing", "referring upwards", "without signatures", "expired"])
def test_a_bad_server_beside_a_good_one_does_no_harm(other):
    for _ in range(8):  # Which is asked first is random.
        net = Internet(f"ns.signed A {SPARE}")
        zones = {
            "refusing": [],
            "referring upwards": [zone(".", delegation("test.", TLD))],
            "without signatures": [zone("signed.test.", HOSTS, keys=())],
            "expired": [zone("signed.test.", HOSTS, now=net.now - 40 * 86400)],
        }
        if other in zones:
            net.serve(SPARE, *zones[other])
        assert gist(ask(net.resolver(), "www.signed.test.")) == WWW


def test_only_so_many_servers_are_asked_for_data_that_is_bogus():
    spares = [f"198.51.100.{n}" for n in range(1, 20)]
    net = Internet("".join(f"ns.signed A {address}\n" for address in spares))
    net.servers |= dict.fromkeys(spares, net.servers[CHILD])
    net.hooks.append(lambda _, response: response.question[0].rdtype == 1 and without("RRSIG")(response))
    assert gist(ask(net.resolver(), "www.signed.test.")) == "SERVFAIL"
    assert sum(entry[1:] == ("www.signed.test.", "A") for entry in net.log) == limits.SERVERS_PER_ANSWER.value


@pytest.mark.parametrize("silent", [CHILD, SPARE])
def test_a_silent_server_is_left_for_the_one_that_answers(silent):
    """The first choice is random. With neither server up at first, both are sure to be tried."""
    net = Internet(f"ns.plain A {SPARE}")
    authority = net.servers.pop(CHILD)
    resolver = net.resolver(anchors=[])
    assert gist(ask(resolver, "www.plain.test.")) == "SERVFAIL"
    net.servers[SPARE if silent == CHILD else CHILD] = authority
    net.now += 60
    assert gist(ask(resolver, "first.wild.plain.test.")) == "NOERROR 203.0.113.4"
    net.log.clear()
    for number in range(30):
        assert gist(ask(resolver, f"{number}.wild.plain.test.")) == "NOERROR 203.0.113.4"
    assert silent not in {address for address, *_ in net.log}


def test_a_truncated_response_is_fetched_again_over_tcp():
    net = Internet(child="".join(f'big TXT "{number:0200}"\n' for number in range(10)))
    answer = net.resolver().lookup_blocking("big.signed.test.", "TXT")
    assert (answer.security, len(answer.rrset)) == ("secure", 10)


@pytest.mark.parametrize(
    "address",
    [
        "127.0.0.1",
        "127.9.9.9",
        "::1",
        "169.254.0.9",
        "fe80::1",
        "224.0.0.1",
        "ff02::1",
        "0.0.0.0",
        "::",
        "::ffff:7f00:1",
    ],
)
def test_glue_never_leads_to_this_machine_or_its_link(address):
    """No socket is involved: the transport only takes notes."""
    kind = "AAAA" if ":" in address else "A"
    net = Internet(delegation("in.test.", address, is_signed=False) + "out NS host.plain", f"host {kind} {address}")
    for name in ("www.in.test.", "www.out.test."):
        assert gist(ask(net.resolver(), name)) == "SERVFAIL"
    assert {address for address, *_ in net.log} == {ROOT, TLD, CHILD}


def test_glue_may_be_on_loopback_if_the_root_is():
    net = Internet(delegation("in.test.", "127.0.0.9", is_signed=False))
    net.serve("127.0.0.9", zone("in.test.", HOSTS, keys=()))
    net.servers["127.0.0.2"] = net.servers[ROOT]
    assert gist(ask(net.resolver(root_servers=["127.0.0.2"]), "www.in.test.")) == "NOERROR 203.0.113.1"


def test_a_server_is_not_believed_about_other_zones():
    def add_lies(address, response):
        if str(response.question[0].name) == "away.plain.test.":
            response.answer.append(records("www.signed.test.", "A", "198.51.100.66"))
            response.authority.append(records("test.", "NS", "evil.plain.test."))
            response.additional.append(records("ns.signed.test.", "A", "198.51.100.66"))

    net = Internet(child="away CNAME www.signed.test.")
    net.hooks.append(add_lies)
    assert gist(ask(net.resolver(anchors=[]), "away.plain.test.")) == "NOERROR www.signed.test. 203.0.113.1"
    assert {address for address, *_ in net.log} == {ROOT, TLD, CHILD}


def test_glue_from_outside_the_parents_zone_is_not_used():
    def add_glue(address, response):
        if address == TLD and not response.flags & dns.flags.AA:
            response.additional.append(records("ns.elsewhere.", "A", SPARE))

    net = Internet("far NS ns.elsewhere.")
    net.hooks.append(add_glue)
    assert gist(ask(net.resolver(), "www.far.test.")) == "SERVFAIL"
    assert SPARE not in {address for address, *_ in net.log}


@pytest.mark.parametrize("field", ["id", "question"])
def test_a_response_to_another_query_is_not_used(field):
    net = Internet()
    wrong = {"id": lambda r: r.id ^ 1, "question": lambda _: [records("other.", "A")]}[field]
    net.hooks.append(lambda _, response: setattr(response, field, wrong(response)))
    with pytest.raises(IndeterminateError, match="another question"):
        net.resolver().lookup_blocking("www.plain.test.")


def test_a_zone_that_its_parent_dropped_is_gone_when_the_delegation_expires():
    net = Internet()
    resolver = net.resolver(anchors=[])
    for _ in range(3):
        assert gist(ask(resolver, "short.plain.test.")) == "NOERROR 203.0.113.2"
        ask(resolver, "plain.test.", "NS")
        net.serve(TLD, zone("test."))
        net.now += 1201
    assert gist(ask(resolver, "short.plain.test.")) == "NXDOMAIN"


@pytest.mark.parametrize("kind", ["stub", "forward"])
def test_a_configured_zone_is_asked_of_its_own_servers_even_at_the_end_of_a_cname(kind):
    net = Internet(child="inward CNAME www.corp\nwww.corp A 198.51.100.66")
    net.serve(SPARE, zone("corp.plain.test.", HOSTS, keys=()))
    resolver = net.resolver(**{kind: {"corp.plain.test.": [SPARE]}})
    assert gist(ask(resolver, "inward.plain.test.")) == "NOERROR www.corp.plain.test. 203.0.113.1"


@pytest.mark.parametrize("primes", [True, False])
def test_the_shipped_hints_are_primed_and_serve_as_they_are_if_that_fails(primes):
    """No socket is involved: the transport answers for these addresses."""

    def refuse_priming(_, response):
        if not primes and response.question[0].rdtype.name == "NS":
            response.set_rcode(dns.rcode.REFUSED)

    net = Internet()
    net.servers |= dict.fromkeys([*hints.ROOT_SERVERS, "192.0.2.9"], net.servers[ROOT])
    net.hooks.append(refuse_priming)
    assert gist(ask(net.resolver(root_servers=None), "www.signed.test.")) == WWW
    assert net.log[0][1:] == (".", "NS")
    assert ("192.0.2.9", "test.", "A") in net.log if primes else "192.0.2.9" not in {entry[0] for entry in net.log}


def test_like_queries_in_flight_go_upstream_once():
    net = Internet()
    resolver = net.resolver()

    async def many():
        return await asyncio.gather(*(resolver.lookup(f"{n % 3}.wild.signed.test.") for n in range(60)))

    assert {answer.security for answer in simulated_time.run(many())} == {"secure"}
    assert len(net.log) == len(set(net.log))


def test_when_the_first_caller_gives_up_the_others_still_get_their_answer():
    net = Internet()
    resolver = net.resolver()

    async def scenario():
        net.gate = asyncio.Event()
        first, second = (asyncio.create_task(resolver.lookup("www.signed.test.")) for _ in range(2))
        while not net.log:
            await asyncio.sleep(0)
        first.cancel()
        net.gate.set()
        return await second

    assert simulated_time.run(scenario()).security == "secure"
