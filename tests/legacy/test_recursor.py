"""The security-aware caching server (RFC 2065 §6.1 and §8.1)."""

import asyncio
import contextlib
from pathlib import Path

import dns.rcode
import pytest

import rootward
from rootward.client import assembly
from rootward.legacy import boot
from rootward.legacy.dialects import Dialect
from rootward.legacy.frontend import Frontend
from rootward.net.client import exchange
from rootward.resolver.settings import Settings
from rootward.wire import message
from support import commands, simulated_time
from support.legacy import (
    ADDRESSES,
    BODY,
    DIALECTS,
    World,
    edited,
    gist,
    key,
    key_data,
    lacking,
    pubkey,
    query_for,
    signed,
    summary,
)
from support.signing import DAY, NOW, STAMP

RFC2065 = "rfc2065"


class Recursor:
    def __init__(self, world, **settings):
        self.world = world
        chosen = Settings(assembly.routes([ADDRESSES["."]]), **settings)
        trusted = boot.read_texts([pubkey(".", world.dialect)])
        engine = assembly.legacy_engine(chosen, trusted, Dialect(world.dialect), world.transport, lambda: world.now)
        self.frontend = Frontend(engine)

    async def transport(self, query, address=None, port=None, *, tcp=True):
        response = self.frontend.handle(query, tcp)
        return response if isinstance(response, bytes) else await response

    def wire(self, name, rdtype="A", flags="RD", *, dnssec=False, tcp=True):
        return simulated_time.run(self.transport(query_for(name, rdtype, flags, dnssec=dnssec), tcp=tcp))

    def ask(self, *question, **options):
        return summary(self.wire(*question, **options))


@pytest.fixture
def recursor():
    world, host = World(RFC2065), key_data(key("k.", RFC2065, "host"))
    more = f"pc A 192.0.2.7\npc KEY {host}\n*.pool A 192.0.2.9\n*.pool KEY {host}\nout CNAME www.plain.test."
    world.zones["one.test."] = signed("one.test.", RFC2065, BODY + more)
    return Recursor(world)


def test_authenticated_data_has_ad_and_sigs_and_insecure_data_only_ad(recursor):
    expected = {
        "www.one.test. A": "NOERROR AD | A SIG(A)",
        "alias.one.test. A": "NOERROR AD | CNAME SIG(CNAME) A SIG(A)",
        "alias.one.test. NXT": "NOERROR AD | NXT SIG(NXT)",
        "nothing.one.test. A": "NXDOMAIN AD |  | SOA SIG(SOA) NXT SIG(NXT)",
        "www.plain.test. A": "NOERROR AD | A",
        "out.one.test. A": "NOERROR AD | CNAME SIG(CNAME) A",
        "x.wild.one.test. MX": "NOERROR AD |  | SOA",
        "short.one.test. SIG": "NOERROR | SIG(A) SIG(NXT)",
    }
    assert {question: recursor.ask(*question.split()) for question in expected} == expected
    assert recursor.ask("x.wild.one.test.", "MX", "RD CD") == "NOERROR |  | SOA SIG(SOA) NXT SIG(NXT)"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_bad_data_is_never_returned_and_not_retained(dialect):
    recursor = Recursor(world := World(dialect))
    assert [recursor.ask("www.bad.test.", "A", flags) for flags in ("RD CD", "RD")] == ["SERVFAIL"] * 2
    world.zones["bad.test."] = edited(world.zones["bad.test."], "203.0.113.66", "192.0.2.80")
    world.now += 5
    assert recursor.ask("www.bad.test.").startswith("NOERROR")


def test_pending_data_goes_only_to_a_client_with_cd_and_has_no_ad(recursor):
    def no_sigs_by_type(response):
        if response.question[0].rdtype == 24:
            response.answer = []
            response.set_rcode(dns.rcode.SERVFAIL)

    world = recursor.world
    world.zones["one.test."] = lacking(world.zones["one.test."], ("SIG A", "www.one.test."))
    world.hook = no_sigs_by_type
    assert [recursor.ask("www.one.test.", "A", flags) for flags in ("RD CD", "RD")] == ["NOERROR | A", "SERVFAIL"]


def test_keys_go_with_addresses_and_name_servers(recursor):
    assert recursor.ask("pc.one.test.") == "NOERROR AD | A SIG(A) |  | KEY SIG(KEY)"
    assert recursor.ask("a.pool.one.test.") == "NOERROR AD | A SIG(A) |  | KEY SIG(KEY)"
    assert recursor.ask("one.test.", "NS") == "NOERROR AD | NS SIG(NS) |  | KEY SIG(KEY)"
    assert recursor.ask("plain.test.", "NS") == "NOERROR AD | NS |  | KEY SIG(KEY)"


def test_a_cut_has_the_superzones_key_and_both_nxts(recursor):
    recursor.ask("www.one.test.")  # From now on, questions about one.test. go to its own servers.
    _, sig = message.parse(recursor.wire("one.test.", "KEY")).answer
    assert sig.rdata[18:].startswith(b"\4test\0")
    assert recursor.ask("one.test.", "NXT") == "NOERROR AD | NXT SIG(NXT) NXT SIG(NXT)"
    assert recursor.ask("plain.test.", "NXT") == "NOERROR AD | NXT SIG(NXT)"


def test_the_cache_counts_down_and_ends_with_the_sig(recursor):
    world = recursor.world
    world.now = NOW + 14 * DAY - 100
    assert recursor.ask("www.one.test.", "A", "") == "REFUSED"
    recursor.ask("www.one.test.")
    world.now, world.log = world.now + 40, []
    assert [record.ttl for record in message.parse(recursor.wire("www.one.test.", "A", "")).answer] == [60, 60]
    assert (world.log, recursor.frontend.hits) == ([], 1)
    world.now += 61
    assert recursor.ask("www.one.test.") == "SERVFAIL"


def test_the_later_dialect_gives_sigs_and_ad_by_the_do_bit():
    recursor = Recursor(World("rfc2535"))
    assert recursor.ask("www.one.test.") == "NOERROR | A"
    assert recursor.ask("www.one.test.", dnssec=True) == "NOERROR AD | A SIG(A)"
    assert recursor.ask("nothing.one.test.") == "NXDOMAIN |  | SOA"
    assert recursor.ask("www.plain.test.", dnssec=True) == "NOERROR | A"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_resolver_validates_for_itself_through_the_caching_server(dialect):
    transport = Recursor(World(dialect)).transport
    resolver = rootward.LegacyResolver(
        dialect, anchors=[pubkey(".", dialect)], forward=["127.0.0.1"], transport=transport, clock=lambda: NOW
    )
    expected = {
        "alias.one.test. A": "secure NOERROR 192.0.2.80",
        "x.wild.one.test. A": "secure NOERROR 192.0.2.2",
        "x.wild.one.test. MX": "insecure NOERROR" if dialect == RFC2065 else "secure NOERROR",
        "nothing.one.test. A": "secure NXDOMAIN",
        "www.plain.test. A": "insecure NOERROR 192.0.2.80",
        "www.bad.test. A": "pending no-server-answered",
    }
    assert {question: gist(resolver, *question.split()) for question in expected} == expected


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_negative_anchor_holds_until_it_ends(dialect):
    recursor = Recursor(world := World(dialect), insecure={b"\3bad\4test\0": NOW + 100})
    assert recursor.ask("www.bad.test.").endswith("| A")
    world.now += 100
    assert recursor.ask("www.bad.test.") == "SERVFAIL"


@pytest.mark.parametrize(("skew", "expected"), [(0, "SERVFAIL"), (60, "NOERROR AD | A SIG(A)")])
def test_the_clock_skew_is_the_configured_one(skew, expected):
    (world := World(RFC2065)).now = NOW - 3600 - 30
    assert Recursor(world, clock_skew=skew).ask("www.one.test.") == expected


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "dialect: it needs anchors"),
        ('anchors = ["boot"]\nserve-stale = 60', "serve-stale: "),
        ('anchors = ["boot"]\n[shared-cache]\nurl = "redis://127.0.0.1"', "shared-cache: "),
        ('anchors = ["boot"]\n[local-root]\nfile = "root.zone"', "local-root: "),
    ],
)
def test_a_setting_that_a_dialect_cannot_have_is_refused(run, text, named):
    Path("c.toml").write_text(f'dialect = "rfc2065"\nstub = {{"test" = ["127.0.0.1"]}}\n{text}')
    assert named in run("recursor", "--config", "c.toml", "--check", expect=1).stderr


def test_the_command_serves_on_loopback(tmp_path):
    signed("example.", RFC2065).to_file(tmp_path / "example.zone")
    (tmp_path / "boot").write_text(pubkey("example.", RFC2065))
    with contextlib.ExitStack() as servers:
        authority = servers.enter_context(commands.daemon("serve", tmp_path / "example.zone", "--now", STAMP))
        flags = "--dialect", RFC2065, "--anchor", tmp_path / "boot", "--now", STAMP, "--metrics", "127.0.0.1:0"
        server = servers.enter_context(commands.daemon("recursor", "--forward", f"127.0.0.1:{authority.port}", *flags))
        for _ in range(2):
            wire = asyncio.run(exchange(query_for("www.example.", "A", "RD"), "127.0.0.1", server.port, tcp=False))
            assert summary(wire) == "NOERROR AD | A SIG(A)"
        if "metrics are at" not in server.log:
            server.said("metrics are at")
        commands.wait_until(lambda: commands.metrics_of(server)["rootward_cache_hits_total"] == 1)
