"""RFC 2065 §6's four states, in the authoritative server and in the resolver."""

import asyncio
import contextlib
import re

import dns.rcode
import pytest
from msgspec import structs

import rootward
from rootward import limits
from rootward.client import assembly
from rootward.legacy.source import Source
from rootward.resolver.settings import Settings
from rootward.validator.budget import Budget
from rootward.wire import names, rdata
from rootward.wire.rrset import RRset
from support.legacy import (
    ADDRESSES,
    BODY,
    DIALECTS,
    World,
    certificate,
    delegation,
    edited,
    gist,
    key,
    key_data,
    lacking,
    plain,
    pubkey,
    served,
    signed,
    with_flags,
)
from support.signing import DAY, NOW, codes

RFC2065 = "rfc2065"
WWW = "secure NOERROR 192.0.2.80"
SIG, KEY, NXT = 24, 25, 30
both = pytest.mark.parametrize("dialect", DIALECTS)
UNKNOWN = "256 0 200 AAAA"
UNKNOWN_TAG = 0x0100 + 200


def signed_with(origin, own, body=BODY):
    return rootward.sign_zone(plain(origin, body), [own], dialect=RFC2065, now=NOW)


def with_unknown_sig(zone, tag=UNKNOWN_TAG):
    """The address of www has only a SIG of an algorithm that nobody knows."""
    labels = zone.origin.count(".") + 1
    sig = f"www.{zone.origin} 3600 SIG A 200 {labels} 3600 20260110000000 20251231000000 {tag} {zone.origin} AAAA\n"
    return rootward.Zone.from_text(lacking(zone, ("SIG A", f"www.{zone.origin}")).to_text() + sig)


def failing(world, rdtype, name=None):
    def hook(response):
        question = response.question[0]
        if question.rdtype == rdtype and name in (None, question.name.to_text()):
            response.answer, response.authority, response.additional = [], [], []
            response.set_rcode(dns.rcode.SERVFAIL)

    world.hook = hook


def omitting_nxts(world, kept=0):
    def hook(response):
        nxts = [rrset for rrset in response.authority if rrset.rdtype == NXT][:kept]
        response.authority = [r for r in response.authority if r.rdtype != NXT or r in nxts]

    world.hook = hook


# The authoritative server


def test_insecure_data_is_served_with_ad_and_no_sigs_unless_the_client_checks():
    dated = signed_with("example.", key("example.", RFC2065, algorithm="253"))
    unknown = rootward.Zone.from_text(
        re.sub(r"(\tSIG\t\S+) 1 ", r"\1 200 ", signed("example.", RFC2065).to_text().replace("256 0 1 ", "256 0 200 "))
    )
    for zone in (dated, unknown):
        assert served(zone, "www.example.") == "NOERROR AD | A"
        assert served(zone, "nothing.example.").startswith("NXDOMAIN AD")
        assert served(zone, "www.example.", flags="CD") == "NOERROR | A SIG(A)"


def test_an_experimental_zone_may_lack_a_sig_but_not_have_a_wrong_one():
    zone = signed_with("example.", with_flags(key("example.", RFC2065), 0x2100))
    unsigned = lacking(zone, ("SIG A", "www.example."))
    assert served(unsigned, "www.example.") == "NOERROR AD | A"
    assert codes(rootward.verify_zone(unsigned, dialect=RFC2065, now=NOW), "error") == {"axfr-signature-wrong"}
    assert served(edited(zone, "192.0.2.80", "192.0.2.81"), "www.example.") == "SERVFAIL"


def test_pending_data_goes_only_to_a_client_that_checks():
    zone = with_unknown_sig(
        signed("example.", RFC2065, f"{BODY}@ KEY {UNKNOWN}\n@ KEY {key_data(key('example.', RFC2065))}")
    )
    assert served(zone, "www.example.") == "SERVFAIL"
    assert served(zone, "www.example.", flags="CD") == "NOERROR | A SIG(A)"


def test_bad_additional_data_is_left_out_and_the_answer_is_given():
    zone = edited(signed("example.", RFC2065, f"{BODY}@ MX 1 www"), "192.0.2.80", "192.0.2.81")
    assert served(zone, "example.", "MX") == "NOERROR AD | MX SIG(MX)"
    assert served(zone, "example.", "MX", "CD") == "NOERROR AD | MX SIG(MX)"


def test_pending_additional_data_goes_only_to_a_client_that_checks():
    keys = f"@ KEY {UNKNOWN}\n@ KEY {key_data(key('example.', RFC2065))}"
    zone = with_unknown_sig(signed("example.", RFC2065, f"{BODY}@ MX 1 www\n{keys}"))
    assert served(zone, "example.", "MX") == "NOERROR AD | MX SIG(MX)"
    assert served(zone, "example.", "MX", "CD") == "NOERROR | MX SIG(MX) |  | A SIG(A)"


@pytest.mark.parametrize(
    ("question", "removed"),
    [
        (("www.example.", "MX"), [("NXT", "www.example."), ("SIG NXT", "www.example.")]),
        (("zz.example.", "A"), [("NXT", "www.example."), ("SIG NXT", "www.example.")]),
        (("www.example.", "TXT"), [("TXT", "www.example."), ("SIG TXT", "www.example.")]),
        (("short.example.", "A"), [(None, "short.example.")]),
    ],
)
def test_a_server_sets_no_ad_on_a_denial_that_no_nxt_proves(question, removed):
    zone = lacking(signed("example.", RFC2065), *removed)
    assert served(zone, *question) == "SERVFAIL"
    assert served(zone, *question, "CD").split(" | ")[0] in ("NOERROR", "NXDOMAIN")


def test_a_wildcards_address_comes_with_its_host_key():
    host = key_data(key("k.", RFC2065, "host"))
    zone = signed("example.", RFC2065, f"*.pool A 192.0.2.9\n*.pool KEY {host}\nto CNAME a.pool")
    assert served(zone, "a.pool.example.") == "NOERROR AD | A SIG(A) |  | KEY SIG(KEY)"
    assert served(zone, "to.example.").endswith("| KEY SIG(KEY)")
    assert served(zone, "A.pool.example.", "ANY").count("SIG(KEY)") == 1


def test_the_superzones_key_is_checked_before_it_is_served(tmp_path):
    (path := tmp_path / "keyfile").write_text(certificate("one.test.", "test."))
    zone = signed("one.test.", RFC2065)
    assert served(zone, "test.", "KEY", keyfiles=[path]) == "NOERROR AD | KEY SIG(KEY)"
    for flags in ("", "CD"):
        assert served(zone, "test.", "KEY", flags, keyfiles=[path], now=NOW + 15 * DAY) == "SERVFAIL"


# The resolver


@both
def test_data_whose_sigs_cannot_be_fetched_is_pending(dialect):
    world = World(dialect)
    world.zones["one.test."] = lacking(world.zones["one.test."], ("SIG A", "www.one.test."))
    assert gist(world.resolver(), "www.one.test.") == "bad signature-missing"
    failing(world, SIG)
    assert gist(world.resolver(), "www.one.test.") == "pending no-server-answered"


def test_data_under_a_key_that_cannot_be_fetched_is_pending():
    world, second = World(RFC2065), key("one.test.", RFC2065, algorithm="RSASHA1")
    zone = signed("one.test.", RFC2065, others=[second])
    text = re.sub(r"(?m)^www.*\tSIG\tA 1 .*\n", "", zone.to_text())
    world.zones["one.test."] = rootward.Zone.from_text(text)
    assert gist(world.resolver(pubkey("one.test.", RFC2065)), "www.one.test.") == WWW
    failing(world, KEY, "one.test.")
    assert gist(world.resolver(pubkey("one.test.", RFC2065)), "www.one.test.") == "pending no-server-answered"


def test_a_sig_of_an_unknown_algorithm_is_pending_only_if_the_zone_has_its_key():
    world = World(RFC2065)
    anchors = pubkey("one.test.", RFC2065), f"pubkey one.test. {UNKNOWN}"
    world.zones["one.test."] = with_unknown_sig(world.zones["one.test."])
    assert gist(world.resolver(*anchors), "www.one.test.") == "pending signature-unchecked"
    assert gist(world.resolver(anchors[0]), "www.one.test.") == "bad signature-key-unknown"


@both
def test_running_out_of_work_is_pending(dialect, monkeypatch):
    spent = limits.Limit("signature-checks", 1, "checks")
    monkeypatch.setattr(limits, "SIGNATURE_CHECKS", spent)
    assert gist(World(dialect).resolver(), "www.one.test.").startswith("pending")


@both
@pytest.mark.parametrize("kept", [0, 1])
def test_the_nxts_that_a_response_omits_are_fetched(dialect, kept):
    world = World(dialect)
    omitting_nxts(world, kept)
    expected = {
        "zz.one.test. A": "secure NXDOMAIN",
        "nothing.test. A": "secure NXDOMAIN",
        "www.one.test. MX": "secure NOERROR",
        "empty.one.test. A": "secure NOERROR",
        "x.wild.one.test. A": "secure NOERROR 192.0.2.2",
        "x.wild.one.test. MX": "insecure NOERROR" if dialect == RFC2065 else "secure NOERROR",
        "www.plain.test. A": "insecure NOERROR 192.0.2.80",
    }
    assert {question: gist(world.resolver(), *question.split()) for question in expected} == expected


@both
def test_an_nxt_from_outside_the_zone_is_passed_over_for_the_zones_own(dialect):
    world = World(dialect)
    omitting_nxts(world)
    source = Source(Settings(assembly.routes([ADDRESSES["."]])), world.transport, lambda: NOW, lambda: 1)
    zone, name = names.from_text("one.test."), names.from_text("www.one.test.")
    stray = RRset(names.from_text("bad.test."), NXT, 300, (rdata.from_words(NXT, ["zz.test.", "NXT"], None),))

    async def first_set():
        budget = Budget(name, 15)
        reply = structs.replace(await source.fetch(name, 15, budget), authority=(stray,))
        async with contextlib.aclosing(source.nxt_sets(zone, reply, budget)) as sets:
            return await anext(sets)

    assert [rrset.owner for rrset in asyncio.run(first_set())] == [name]


def test_a_walk_that_runs_out_of_queries_is_pending_and_goes_on_the_next_time():
    world = World(RFC2065)
    world.zones["one.test."] = signed("one.test.", RFC2065, "$GENERATE 1-220 h$ A 192.0.2.1")
    omitting_nxts(world)
    resolver = world.resolver(pubkey("one.test.", RFC2065))
    assert [gist(resolver, "zz.one.test.") for _ in range(2)] == ["pending work-limit", "secure NXDOMAIN"]


@both
def test_what_an_unaware_server_hides_at_a_cut_leaves_a_denial_pending(dialect):
    world = World(dialect)
    world.unaware = {ADDRESSES["test."]}
    assert gist(world.resolver(), "zz.test.") == "pending record-unobtainable"


def test_a_subzone_may_hold_its_key_with_the_superzones_sig():
    world = World(RFC2065)
    world.unaware = {ADDRESSES["test."]}
    assert gist(world.resolver(), "www.one.test.") == "pending record-unobtainable"
    own = world.zones["one.test."].to_text()
    world.zones["one.test."] = rootward.Zone.from_text(own + certificate("test.", "one.test."))
    assert gist(world.resolver(), "www.one.test.") == WWW


def test_an_experimental_zone_that_is_served_unsigned_may_have_subzones():
    world = World(RFC2065)
    world.zones["test."] = plain("test.", delegation("plain.test.", RFC2065, is_signed=False))
    anchor = f"pubkey test. {key_data(with_flags(key('test.', RFC2065), 0x2100))}"
    assert gist(world.resolver(anchor), "www.plain.test.") == "insecure NOERROR 192.0.2.80"


# No-key KEYs


def superzone_with(no_key):
    """Its signer would add a KEY with the zone flag, so the KEY is signed apart from the delegation."""
    cut = signed("test.", RFC2065, delegation("plain.test.", RFC2065, is_signed=False))
    lines = signed("test.", RFC2065, f"plain KEY {no_key}").to_text().splitlines(True)
    keys = "".join(line for line in lines if re.match(r"plain.*\t(KEY\t|SIG\tKEY)", line))
    return rootward.Zone.from_text(lacking(cut, ("KEY", "plain.test."), ("SIG KEY", "plain.test.")).to_text() + keys)


@pytest.mark.parametrize(
    ("no_key", "certifies"),
    [
        ("49152 0 0", True),
        ("49408 0 0", True),
        ("49408 0 1", True),
        ("57344 0 0", True),
        ("49664 0 0", False),
        ("49280 0 0", False),
        ("49152 1 0", False),
        ("49152 0 1", False),
    ],
)
def test_a_no_key_key_certifies_an_unsigned_subzone_only_if_it_denies_a_zone_key(no_key, certifies):
    world = World(RFC2065)
    zone = world.zones["test."] = superzone_with(no_key)
    assert gist(world.resolver(), "www.plain.test.").split()[0] == ("insecure" if certifies else "bad")
    assert ("subzone-key-missing" in codes(rootward.verify_zone(zone, dialect=RFC2065, now=NOW))) is not certifies


@pytest.mark.parametrize("owner", ["www", "*"])
def test_a_plain_no_key_key_away_from_a_delegation_makes_nothing_insecure(owner):
    world = World(RFC2065)
    zone = world.zones["one.test."] = signed("one.test.", RFC2065, f"{BODY}{owner} KEY 49152 0 0")
    assert gist(world.resolver(), "www.one.test.") == WWW
    world.zones["one.test."] = lacking(zone, ("SIG A", "www.one.test."))
    assert gist(world.resolver(), "www.one.test.") == "bad signature-missing"


def test_a_forged_nxt_does_not_make_a_delegation_of_a_no_key_key():
    world = World(RFC2065)
    zone = signed("one.test.", RFC2065, f"{BODY}www KEY 49152 0 0")
    world.zones["one.test."] = edited(zone, "one.test. A TXT SIG KEY NXT", "one.test. A NS TXT SIG KEY NXT")
    assert gist(world.resolver(), "www.one.test.") == "bad signature-invalid"
