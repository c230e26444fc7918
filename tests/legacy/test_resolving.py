"""Resolving in the legacy dialects."""

import asyncio
import contextlib
import json
from dataclasses import replace

import dns.flags
import dns.rcode
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

import rootward
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import as_records, make
from rootward.signer.settings import Timing
from rootward.wire import message, rdata
from rootward.wire.compose import Composer
from rootward.wire.rrset import RRset
from support import commands, peers
from support.legacy import (
    ADDRESSES,
    BODY,
    DIALECTS,
    World,
    certificate,
    delegation,
    gist,
    key,
    key_data,
    plain,
    pubkey,
    signed,
    zones,
)
from support.signing import DAY, NOW, STAMP, without

WWW = "secure NOERROR 192.0.2.80"
RFC2065 = "rfc2065"
OUTCOMES = {
    "www.one.test. A": WWW,
    "alias.one.test. A": WWW,
    "x.wild.one.test. A": "secure NOERROR 192.0.2.2",
    "near.wild.one.test. TXT": 'secure NOERROR "near"',
    "nothing.one.test. A": "secure NXDOMAIN",
    "zz.one.test. A": "secure NXDOMAIN",
    "www.one.test. MX": "secure NOERROR",
    "empty.one.test. A": "secure NOERROR",
    "alias.one.test. KEY": "secure NOERROR",
    "www.plain.test. A": "insecure NOERROR 192.0.2.80",
    "nothing.plain.test. A": "insecure NXDOMAIN",
    "www.bad.test. A": "bad signature-invalid",
}


@pytest.fixture(params=DIALECTS)
def world(request):
    return World(request.param)


def test_a_hierarchy_gives_authenticated_insecure_and_bad_results(world):
    resolver = world.resolver()
    assert {question: gist(resolver, *question.split()) for question in OUTCOMES} == OUTCOMES
    assert [resolver.lookup_blocking(f"www.{zone}.test").distance for zone in ("one", "plain")] == [2, 514]
    assert all(query.flags & dns.flags.CD for query in world.log)


def test_sigs_and_nxts_are_fetched_from_a_server_that_does_not_know_them(world):
    world.unaware = {ADDRESSES["one.test."]}
    resolver = world.resolver()
    asked = {q: o for q, o in OUTCOMES.items() if ".one." in q and not q.startswith("alias")}
    assert {question: gist(resolver, *question.split()) for question in asked} == asked
    assert gist(resolver, "alias.one.test.") == WWW


def test_the_subzones_key_is_taken_from_a_referral():
    def as_referral(response):
        if response.question[0].rdtype == 25 and response.answer:
            response.additional, response.answer = response.answer, []

    (world := World(RFC2065)).hook = as_referral
    assert gist(world.resolver(), "www.one.test.") == WWW


def test_there_is_no_step_into_an_unsigned_zone_without_its_parents_word(world):
    world.zones["one.test."] = plain("one.test.")
    assert gist(world.resolver(), "www.one.test.").startswith("bad")
    delegation_type, text = "KEY" if world.dialect == RFC2065 else "DS", world.zones["test."].to_text()
    world.zones["test."] = rootward.Zone.from_text(
        without(without(text, delegation_type, "one.test."), f"SIG {delegation_type}", "one.test.")
    )
    assert gist(world.resolver(), "www.one.test.") == "bad signature-missing"
    world.zones["test."] = rootward.Zone.from_text(without(text, "SIG", "plain.test."))
    assert gist(world.resolver(), "www.plain.test.") == "bad signature-missing"


@pytest.mark.parametrize(
    ("child_key", "expected"),
    [("8448 0 1 {}", "insecure"), ("256 0 253", "insecure"), ("49152 0 0", "insecure"), ("256 0 1 {}", "bad")],
)
def test_an_experimental_or_expiry_only_key_lets_data_be_unsigned(child_key, expected):
    world, material = World(RFC2065), key_data(key("one.test.", RFC2065)).split()[-1]
    world.zones["test."] = signed(
        "test.", RFC2065, f"{delegation('one.test.', RFC2065, is_signed=False)}one KEY {child_key.format(material)}"
    )
    assert gist(world.resolver(), "www.one.test.").split()[0] == ("secure" if "{}" in child_key else "insecure")
    world.zones["one.test."] = plain("one.test.")
    assert gist(world.resolver(), "www.one.test.").split()[0] == expected


def test_a_denial_in_a_wildcards_scope_is_authenticated_only_in_the_later_dialect(world):
    expected = "insecure NOERROR" if world.dialect == RFC2065 else "secure NOERROR"
    assert [gist(world.resolver(), f"{label}.wild.one.test.", "MX") for label in ("x", "near")] == [expected] * 2


def test_a_wildcard_cannot_stand_in_for_a_name_that_exists_in_the_later_dialect():
    world = World("rfc2535")
    world.zones["one.test."] = rootward.Zone.from_text(
        without(world.zones["one.test."].to_text(), None, "near.wild.one.test.")
    )
    assert gist(world.resolver(), "near.wild.one.test.") == "bad proof-invalid"


def test_both_nxts_at_a_cut_are_authenticated(world):
    async def one_server(query, address, port, *, tcp):
        return rootward.Authority(world.zones.values(), clock=lambda: NOW).handle(query, tcp=tcp)

    world.transport = one_server
    answer = world.resolver().lookup_blocking("one.test.", "NXT")
    assert (answer.security, len(answer.rrsets)) == ("secure", 2)
    assert gist(world.resolver(), "www.plain.test.") == OUTCOMES["www.plain.test. A"]


def climbing(tmp_path):
    world = World(RFC2065)
    for signer, name in (("one.test.", "test."), ("test.", ".")):
        (path := tmp_path / f"{signer}keyfile").write_text(certificate(signer, name))
        world.keyfiles[ADDRESSES[signer]] = [path]
    return world


def test_a_chain_goes_up_from_a_leafs_key_and_across_to_a_sibling(tmp_path):
    resolver = climbing(tmp_path).resolver(pubkey("one.test.", RFC2065))
    assert {question: gist(resolver, *question.split()) for question in OUTCOMES} == OUTCOMES
    assert [resolver.lookup_blocking(name).distance for name in ("www.one.test", "ns.test", "www.two.test", "ns")] == [
        0,
        1,
        2,
        2,
    ]


def test_without_the_superzones_key_a_sibling_stays_pending_and_with_a_forged_one_it_is_bad(tmp_path):
    assert gist(World(RFC2065).resolver(pubkey("one.test.", RFC2065)), "www.two.test.") == "pending superzone-unknown"
    world, path = climbing(tmp_path), tmp_path / "one.test.keyfile"
    path.write_text(path.read_text().replace(key_data(key("test.", RFC2065)), key_data(key("two.test.", RFC2065))))
    assert gist(world.resolver(pubkey("one.test.", RFC2065)), "www.two.test.") == "bad signature-invalid"


def test_the_nearer_key_wins(tmp_path):
    world, impostor = climbing(tmp_path), replace(key("other.", RFC2065), owner=b"\3two\4test\0")
    assert world.resolver(pubkey(".", RFC2065), pubkey("test.", RFC2065)).lookup_blocking("www.two.test").distance == 1
    assert gist(
        world.resolver(pubkey(".", RFC2065), f"pubkey two.test. {key_data(impostor)}"), "www.two.test."
    ).startswith("bad")
    world.zones["two.test."] = rootward.sign_zone(plain("two.test."), [impostor], dialect=RFC2065, now=NOW)
    assert gist(world.resolver(pubkey(".", RFC2065), f"pubkey two.test. {key_data(impostor)}"), "www.two.test.") == WWW


def test_a_keyfile_certifies_another_zone_while_its_sig_lasts(tmp_path):
    (path := tmp_path / "cross").write_text(certificate("one.test.", "two.test.", NOW - 13 * DAY))
    world, boot = World(RFC2065), f"primary one.test one.zone\n{pubkey('one.test.', RFC2065)} ; ours\nkeyfile {path}"
    assert world.resolver(boot).lookup_blocking("www.two.test").distance == 1
    world.now += 2 * DAY
    assert gist(world.resolver(boot), "www.two.test.") == "bad signature-expired"


def test_a_boot_files_mistake_is_named_by_its_line():
    with pytest.raises(rootward.Error, match=":2: "):
        World(RFC2065).resolver("cache . root.cache\npubkey test. 256 0 1 !!!")


def test_a_ds_can_be_the_anchor_and_a_name_outside_every_anchor_is_insecure():
    resolver = World("rfc2535").resolver(key("one.test.", "rfc2535").ds(1))
    assert [gist(resolver, f"www.{zone}.test.") for zone in ("one", "two")] == [WWW, "in" + WWW]


def test_ttls_are_trimmed_to_the_sig_and_count_down_in_the_cache(world):
    world.now, world.unaware = NOW + 14 * DAY - 100, {ADDRESSES["one.test."]}
    resolver = world.resolver()
    assert resolver.lookup_blocking("www.one.test").rrset.ttl == 100
    world.now, world.log = world.now + 40, []
    assert (resolver.lookup_blocking("www.one.test").rrset.ttl, world.log) == (60, [])
    world.now += 61
    assert gist(resolver, "www.one.test.") == "bad signature-expired"


def test_an_entitys_sig_counts_only_within_its_authority():
    world, entity = World(RFC2065), key("*.dyn.one.test.", RFC2065, "host", signatory=1)
    zone = world.zones["one.test."] = signed(
        "one.test.", RFC2065, f"{BODY}*.dyn KEY {key_data(entity)}\na.dyn A 192.0.2.7", [entity]
    )
    assert "of *.dyn.one.test." in world.resolver().lookup_blocking("a.dyn.one.test").chain[-1].detail
    www = RRset(b"\3www\3one\4test\0", 1, 3600, (bytes(4),))
    forged = as_records([www.signed_by((make(entity, www, Timing.choose(NOW), Dialect.RFC2065),))])
    rest = without(without(zone.to_text(), "A", "www.one.test."), "SIG A", "www.one.test.")
    world.zones["one.test."] = rootward.Zone.from_text(rest + "\n".join(line for r in forged for line in r.to_lines()))
    assert gist(world.resolver(), "www.one.test.") == "bad signer-wrong"


def test_keys_are_found_by_name_email_address_and_ip_address(world):
    user, machine = (key_data(key("k.", world.dialect, role)) for role in ("user", "host"))
    reverse = f"1.2.0.192.in-addr.arpa. KEY {machine}\n2.2.0.192.in-addr.arpa. PTR pc.one.test.\n"
    world.zones["."] = signed(".", world.dialect, delegation("test.", world.dialect) + reverse)
    body = f"j\\.user KEY {user}\nj\\.user KEY {machine}\npc KEY {machine}"
    world.zones["one.test."] = signed("one.test.", world.dialect, body)
    expected = {"J.User@one.test": [user], "pc.one.test": [machine], "192.0.2.1": [machine], "192.0.2.2": [machine]}
    for holder, keys in (expected | {"pc@one.test": [], "192.0.2.3": []}).items():
        answer = asyncio.run(world.resolver().keys_of(holder))
        results = [rdata.to_text(25, record.to_wire()) for record in answer.rrset or ()]
        assert (answer.security, results) == ("secure", keys), holder


def test_sig_and_nxt_never_make_a_modern_answer_secure(world):
    def modern(anchor):
        return rootward.Resolver(
            anchors=[anchor],
            root_servers=[ADDRESSES["."]],
            algorithm_policy="historic",
            transport=world.transport,
            clock=lambda: NOW,
        )

    ours = key("one.test.", world.dialect)
    assert all(gist(modern(ours.ds()), f"{label}.one.test.").startswith("bad") for label in ("www", "nothing"))
    both = signed("one.test.", world.dialect).to_text()
    keys = rootward.sign_zone(plain("one.test.", ""), [new := rootward.Key.generate("one.test.")], now=NOW).to_text()
    world.zones["one.test."] = rootward.Zone.from_text(
        both + "".join(line for line in keys.splitlines(True) if "DNSKEY" in line and "NSEC" not in line)
    )
    assert gist(modern(new.ds()), "one.test.", "DNSKEY").startswith("secure")
    assert all(gist(modern(new.ds()), f"{label}.one.test.").startswith("bad") for label in ("www", "nothing"))


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(max_examples=120)
@given(st.sampled_from([q for q, o in OUTCOMES.items() if o.startswith("secure")]), st.randoms(use_true_random=True))
def test_no_change_to_the_replies_gives_another_usable_answer(dialect, question, chance):
    world = WORLDS[dialect]

    async def hostile(query, address, port, *, tcp):
        response = message.parse(await World.transport(world, query, address, port, tcp=True))
        composer, rcode = Composer(response.questions, None), response.rcode
        for section, listed in enumerate((response.answer, response.authority, response.additional), 1):
            for record in listed:
                if chance.random() < 0.04 and record.rtype in (1, 16, 24, 25, 30, 43):
                    record = structs.replace(record, rdata=record.rdata[:-1] + bytes([record.rdata[-1] ^ 1]))
                if chance.random() > 0.06:
                    composer.add_record(section, record)
        return composer.finish(
            response.id, response.flags & ~0xF, 3 - rcode if chance.random() < 0.05 and rcode in (0, 3) else rcode
        )

    world.transport = hostile
    outcome = gist(world.resolver(), *question.split())
    is_wildcards_price = (
        dialect == RFC2065 and ".wild." in question and outcome in ("insecure NOERROR", "insecure NXDOMAIN")
    )
    assert outcome == OUTCOMES[question] or outcome.startswith(("bad", "pending")) or is_wildcards_price


WORLDS = {dialect: World(dialect) for dialect in DIALECTS}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_commands_resolve_a_hierarchy_on_loopback(tmp_path, dialect):
    addresses, held = sorted(set(ADDRESSES.values())), zones(dialect)
    port = peers.free_port(*map(peers.usable, addresses))
    for origin, zone in held.items():
        zone.to_file(tmp_path / f"{origin}zone")
    (tmp_path / "hints").write_text(f". 1 NS ns.\nns. 1 A {addresses[0]}\n")
    starts, more = {".": 2}, {}
    if dialect == RFC2065:
        key("one.test.", RFC2065).save(tmp_path / "keys")
        flags = (
            "--superzone-key",
            key("test.", RFC2065).save(tmp_path),
            "--now",
            STAMP,
            "-f",
            tmp_path / "one.test.zone",
        )
        commands.rootward("sign", tmp_path / "one.test.zone", "--dialect", RFC2065, *flags)
        starts["one.test."], more[ADDRESSES["one.test."]] = 2, ["--keyfile", tmp_path / "one.test.zone.keyfile"]
    with contextlib.ExitStack() as servers:
        for address in addresses:
            files = [tmp_path / f"{origin}zone" for origin in held if ADDRESSES[origin] == address]
            servers.enter_context(
                commands.daemon("serve", *files, *more.get(address, ()), "--now", STAMP, listen=[f"{address}:{port}"])
            )
        for start, distance in starts.items():
            (tmp_path / "boot").write_text(pubkey(start, dialect))
            flags = (
                "--anchor",
                tmp_path / "boot",
                "--root-hints",
                tmp_path / "hints",
                "--upstream-port",
                port,
                "--now",
                STAMP,
            )
            results = [
                json.loads(
                    commands.rootward(
                        "lookup", f"www.{zone}.test", "--dialect", dialect, "--json", *flags, expect=int(zone == "bad")
                    ).stdout
                )
                for zone in ("two", "plain", "bad")
            ]
            assert [(one["state"], one["distance"]) for one in results] == [
                ("Authenticated", distance),
                ("Insecure", 514),
                ("Pending" if dialect == RFC2065 else "Bad", None),  # RFC 2065's server withholds what is Bad.
            ]
        assert (
            "two.test. has zone key"
            in commands.rootward("lookup", "two.test", "KEY", "--dialect", dialect, *flags).stdout
        )
