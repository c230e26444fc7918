"""The real `recursor` and `lookup` commands, on real sockets."""

import asyncio
import dataclasses
import json
import os
import signal

import dns.message
import dns.query
import pytest

from rootward import limits
from rootward.client import assembly
from rootward.recursor.worker import Worker
from rootward.resolver.settings import Settings
from support import manual, peers
from support.commands import children_of, daemon, metrics_of, rootward, wait_until
from support.internet import CHILD, ROOT, Internet, errors, gist
from support.tree import tree

WWW = "NOERROR AD 192.0.2.80"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree")) as running:
        yield running


def ask(process, name="www.secure.test.", *, by=dns.query.udp, **options):
    return by(dns.message.make_query(name, "A", want_dnssec=True), "127.0.0.1", 60, process.port, **options)


def test_it_answers_counts_keeps_state_and_stops_cleanly(served, tmp_path):
    with daemon("recursor", *served.flags, "--state", tmp_path, "--workers=2", "--metrics=127.0.0.1:0") as process:
        assert {gist(ask(process, by=by)) for by in [dns.query.udp, dns.query.tcp] * 5} == {WWW}
        assert gist(ask(process, "www.unsigned.test.")) == "NOERROR 192.0.2.80"
        assert [errors(ask(process, f"www.{zone}.test."))[0][0] for zone in ("expired", "wrongds")] == [7, 9]
        wait_until(lambda: metrics_of(process)["rootward_queries_total"] == 13)
        assert metrics_of(process)['rootward_verdicts_total{security="bogus"}'] == 2
        assert metrics_of(process)["rootward_cache_hits_total"] >= 8
        process.terminate()
        assert (process.wait(60), "ERROR" in process.stderr.read()) == (0, False)


def test_only_the_clients_that_are_allowed_are_answered(served):
    with daemon("recursor", *served.flags, "--allow", "127.0.0.1/32") as process:
        assert gist(ask(process)) == WWW
        response = ask(process, source=peers.usable("127.0.0.9"))
        assert (gist(response), errors(response)[0][0]) == ("REFUSED", 18)


def test_a_worker_that_dies_is_replaced_and_none_outlives_the_supervisor(served):
    with daemon("recursor", *served.flags) as process:
        (first,) = children_of(process)
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: children_of(process) not in ([], [first]))
        assert gist(ask(process)) == WWW
        process.kill()
        assert "is replaced" in process.stderr.read()  # The pipe closes only when the worker has gone too.


def test_a_second_server_on_the_same_port_is_refused(served):
    with daemon("recursor", *served.flags, "--workers=2") as process:
        done = rootward("recursor", *served.flags, "--workers=2", "--listen", process.endpoints[0], expect=2)
    assert "in use" in done.stderr


def test_the_manuals_configuration_runs(served, tmp_path):
    """The settings for a network and those for private zones, as one file. Its addresses are moved to loopback."""
    (for_a_network,) = manual.blocks("docs/resolving/recursor.md", "toml")
    for_private_zones = manual.blocks("docs/resolving/forwarding.md", "toml")[-1]
    text = for_a_network + for_private_zones
    text = text.replace("192.0.2.10", f"127.0.0.4:{served.port}").replace("192.0.2.20", "127.0.0.1:9")
    (tmp_path / "recursor.toml").write_text(text.replace(":9153", ":0"))
    with daemon("recursor", "--config", tmp_path / "recursor.toml", *served.flags) as process:
        assert gist(ask(process)) == WWW
        assert str(served.port) in errors(ask(process, "www.corp.example."))[0][1]
        assert json.loads(process.log.splitlines()[0])["level"] == "info"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cache_size = 1", "cache_size: there is no such setting\n         Fix: write cache-size"),
        ('cache-size = "big"', 'cache-size: "big" is not a size'),
        ("cache-size = 5", "cache-size: each worker needs"),
        ('allow = ["10.0.0.0/8", "lan"]', "allow[1]: 'lan'"),
        ('listen = "127.0.0.1"', "listen: it must be a list"),
        ('[forward]\n"." = []', 'forward.".": it has no server'),
        ('[stub]\na = ["::1"]\n[forward]\nA = ["::1"]', "both a forward zone and a stub zone"),
        ("workers =", "line 1"),
    ],
)
def test_a_mistake_in_the_configuration_is_named(tmp_path, text, words):
    (tmp_path / "r.toml").write_text(text + "\n")
    assert words in rootward("recursor", "--config", tmp_path / "r.toml", "--check", expect=1).stderr


def test_it_needs_no_configuration():
    assert "valid" in rootward("recursor", "--check").stdout


def test_a_wrong_flag_is_wrong_usage():
    assert "--allow" in rootward("recursor", "--allow", "lan", "--check", expect=2).stderr


@pytest.mark.parametrize(
    ("zone", "status", "security"), [("secure", 0, "secure"), ("unsigned", 0, "insecure"), ("expired", 1, "bogus")]
)
def test_lookup_iterates_from_root_hints(served, zone, status, security):
    done = rootward("lookup", f"www.{zone}.test", *served.flags, "--json", expect=status)
    assert json.loads(done.stdout)["security"] == security


def test_queries_for_a_dead_zone_give_way_and_hold_up_no_others(monkeypatch):
    monkeypatch.setattr(limits, "PENDING_QUERIES", dataclasses.replace(limits.PENDING_QUERIES, value=10))
    net = Internet()

    async def transport(query, address, port, *, tcp):
        if address == CHILD:
            await asyncio.Event().wait()
        return await net.transport(query, address, port, tcp=tcp)

    def send(name):
        return asyncio.ensure_future(
            worker.handle(dns.message.make_query(name, "A", use_edns=0).to_wire(), "::1", False)
        )

    async def scenario():
        stuck = [send(f"{number}.plain.test.") for number in range(30)]
        answer, displaced = await send("ns.test."), await asyncio.gather(*stuck[:21])
        return answer, displaced, sum(not task.done() for task in stuck)

    worker = Worker(assembly.engine(Settings(assembly.routes([ROOT])), [], transport=transport), ["::1"])
    answer, displaced, waiting = asyncio.run(scenario())
    assert (gist(dns.message.from_wire(answer)), waiting) == ("NOERROR 192.0.2.9", 9)
    assert all("pending-queries" in errors(dns.message.from_wire(wire))[0][1] for wire in displaced)
