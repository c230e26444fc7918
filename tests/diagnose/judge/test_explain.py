"""`explain`: the root cause comes first, with who must act."""

import asyncio
import json
import time
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rootward
from rootward.diagnose import saved
from rootward.diagnose.collect.collector import Collector
from rootward.diagnose.judge import diagnosis as judge
from rootward.diagnose.render import page, tree
from rootward.diagnose.render.graph import Graph
from rootward.diagnose.survey import VERSION, Survey
from rootward.dnssec import anchors
from rootward.keys.policy import CURRENT
from rootward.lab.faults import FAULTS
from rootward.lab.site import SECOND
from rootward.net import client
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.upstream import Server
from rootward.wire import names, times
from support import peers
from support.commands import daemon
from support.zones import AWKWARD, zone_text

BOGUS = {"expired", "not-yet-valid", "bad-signature", "no-signature", "wrong-ds", "no-dnskey"}
INSECURE = {"unsigned", "no-ds", "old-algorithm"}
OF_THE_REGISTRAR = {"wrong-ds", "old-digest", "no-ds", "cds-ignored", "ns-differ"}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_of_the_lab_is_named_first(explain, fault):
    report, code = explain(f"www.{fault}.lab"), FAULTS[fault].code
    assert report["security"] == ("bogus" if fault in BOGUS else "insecure" if fault in INSECURE else "secure")
    assert report["codes"][:1] == ([code] if code else [])
    for first in report["findings"][:1]:
        assert (first["zone"], first["who"]) == (
            f"{fault}.lab.",
            "registrar" if fault in OF_THE_REGISTRAR else "operator",
        )
        assert report["summary"].startswith(f"www.{fault}.lab. A is {report['security']}")
        assert report["summary"].endswith(first["fix"])


@pytest.mark.parametrize(("fault", "code"), [("no-proof", "proof-missing"), ("wrong-proof", "proof-invalid")])
def test_a_denial_that_fails_is_bogus(explain, fault, code):
    report = explain(f"nothing.{fault}.lab")
    assert (report["security"], report["codes"], report["findings"][0]["name"]) == (
        "bogus",
        [code],
        f"nothing.{fault}.lab.",
    )


def test_the_ds_in_the_fix_is_the_one_that_fixes_the_zone(explain, lab):
    fix = explain("www.wrong-ds.lab")["findings"][0]["fix"]
    anchor = fix.removeprefix("replace the DS with ").partition(",")[0]
    assert rootward.lookup("www.wrong-ds.lab", server=lab.recursor, anchors=[anchor]).security == "secure"


def test_a_healthy_name_goes_bogus_exactly_when_it_says(explain, run):
    end = times.parse_moment(explain("www.nsec3.lab", "--save", "saved")["bogus_at"])
    for moment, security in ((end, "secure"), (end + 1, "bogus")):
        done = run("explain", "--load", "saved", "--now", times.format_timestamp(moment), expect=None)
        assert done.stdout.startswith(f"www.nsec3.lab. A is {security}")


def test_the_clock_is_blamed_when_every_zone_seems_to_have_expired(explain):
    first = explain("www.healthy.lab", "--now", times.format_timestamp(int(time.time()) + 99 * times.DAY))["findings"][
        0
    ]
    assert (first["code"], first["who"]) == ("signature-expired", "clock")


def test_a_fault_in_the_parent_comes_before_what_follows_from_it(explain, dnssec_lab):
    inside = dnssec_lab({"shop.example": "www A 192.0.2.1"}, {"example": "expired", "shop.example": "lame"})
    report = explain("www.shop.example", inside=inside)
    assert [(one["code"], one["who"]) for one in report["findings"]] == [
        ("signature-expired", "parent"),
        ("server-lame", "operator"),
    ]


def test_the_network_is_blamed_when_no_root_server_answers(explain, lab, tmp_path):
    report = explain("www.healthy.lab", flags=[*lab.flags(tmp_path)[:-1], peers.free_port()])
    assert (report["security"], report["findings"][0]["who"]) == ("indeterminate", "network")


def test_a_resolver_that_strips_dnssec_is_found_beside_the_walk_and_in_its_way(explain, lab, tmp_path):
    stripping, only_anchor = f"@{lab.address}:{lab.stripping_port}", lab.flags(tmp_path)[:2]
    beside, through = explain("www.healthy.lab", stripping), explain("www.healthy.lab", stripping, flags=only_anchor)
    assert (beside["security"], beside["codes"]) == ("secure", ["resolver-strips-dnssec"])
    assert (through["security"], through["codes"][0], through["findings"][0]["who"]) == (
        "bogus",
        "resolver-strips-dnssec",
        "network",
    )
    for fault, codes in (("healthy", []), ("expired", ["signature-expired"])):
        assert explain(f"www.{fault}.lab", f"@{lab.recursor}", flags=only_anchor)["codes"] == codes


def test_a_cname_is_followed_into_the_zone_that_is_at_fault(explain, dnssec_lab):
    zones = {"a.example": "cdn CNAME x.old\nold DNAME b.test.", "b.test": "* A 192.0.2.7"}
    inside = dnssec_lab(zones)
    assert explain("cdn.a.example", inside=inside)["codes"] == []
    for fault, code in (("bad-signature", "signature-invalid"), ("bad-bitmap", "bitmap-denies-type")):
        inside.set_fault("b.test", fault)
        first = explain("cdn.a.example", inside=inside)["findings"][0]
        assert (first["code"], first["name"]) == (code, "x.b.test.")


def test_a_zone_file_is_tried_in_the_place_of_the_live_zone(explain, run, lab, tmp_path):
    Path("zone").write_text(zone_text("www A 192.0.2.99", origin="healthy.lab."))
    assert explain("www.healthy.lab", "--zone", "zone")["codes"][0] == "dnskey-missing"
    run("sign", "zone")
    assert explain("www.healthy.lab", "--zone", "zone.signed")["codes"][0] == "anchor-mismatch"
    Path("zone").write_text(zone_text("www A 192.0.2.99", origin="unsigned.lab."))
    assert explain("www.unsigned.lab", "--zone", "zone")["answer"] == ["www.unsigned.lab. 3600 IN A 192.0.2.99"]
    assert "no delegation" in run("explain", "www.healthy.lab", "--zone", "zone", *lab.flags(tmp_path), expect=2).stderr


def test_a_saved_diagnosis_is_judged_the_same_with_no_network(explain, run, monkeypatch):
    report = explain("www.stale-server.lab", "--save", "saved")
    monkeypatch.delattr(client, "exchange")
    assert (
        json.loads(run("explain", "--load", "saved", "--json", expect=1).stdout) | {"codes": report["codes"]} == report
    )
    for text in ('{"version": 2}', "<html>", Path("saved").read_text().replace('"apex": "AA=="', '"apex": "BQ=="')):
        Path("saved").write_text(text)
        assert "diagnosis-file" in run("explain", "--load", "saved", expect=1).stderr


def test_the_tree_reads_without_colour(run, lab, tmp_path):
    text = run("explain", "www.expired.lab", *lab.flags(tmp_path), expect=1).stdout
    assert text.isascii() and "\x1b" not in text and "`- XX  www.expired.lab. A: expired\n" in text


def surveyed(lab, name, transport, timeout=3):
    trusted = [(one.zone, one.ds) for one in anchors.read_texts(lab.anchors, 0)]
    survey = Survey(VERSION, names.from_text(name), 1, int(time.time()), trusted)
    routes = Routes([Server(lab.root_servers[0], lab.upstream_port)], port=lab.upstream_port)
    asyncio.run(Collector(survey, routes, transport, timeout).run([]))
    return survey


def test_a_dead_server_costs_one_timeout_however_many_zones_and_queries_it_is_for(dnssec_lab):
    inside, waits, waiting = (
        dnssec_lab({"a.test": "", "b.a.test": "www CNAME www.c.test.", "c.test": "www A 192.0.2.1"}),
        Counter(),
        [],
    )

    async def transport(query, address, port, *, tcp):
        if address == SECOND:
            waits["periods"] += not waiting
            waiting.append(query)
            try:
                await asyncio.Event().wait()
            finally:
                waiting.remove(query)
        return await client.exchange(query, address, port, tcp=tcp)

    causes = judge.judge(surveyed(inside, "www.b.a.test", transport, 2), CURRENT).causes
    assert waits["periods"] == 1 and [cause.finding.code for cause in causes] == ["server-lame"] * 3


@settings(max_examples=150)
@given(fault=st.sampled_from(["rollover", "nsec3", "cds-ignored"]), chance=st.randoms(use_true_random=True))
def test_no_damage_to_the_responses_stops_a_diagnosis(lab, tmp_path_factory, fault, chance):
    if not (path := tmp_path_factory.getbasetemp() / fault).exists():
        saved.save(surveyed(lab, f"www.{fault}.lab", client.exchange), path)
    survey = saved.load(path)
    for exchange in (one for zone in survey.zones for host in zone.hosts for one in host.exchanges):
        if chance.random() < 0.15:
            at = chance.randrange(len(exchange.response))
            exchange.response = exchange.response[:at] + chance.randbytes(1) + exchange.response[at + 1 :]
    graph = Graph(diagnosis := judge.judge(survey, CURRENT))
    assert page.document(diagnosis, graph) and all(
        line.isprintable() for line in tree.lines(graph, lambda text, _: text)
    )
    assert diagnosis.causes or diagnosis.resolution.verdict.security == "secure"


def by_bind(directory, more):
    for flags in (["-fk", "-a13"], ["-a13"], *more):
        peers.run("dnssec-keygen", *flags, "example", cwd=directory)
    peers.run("dnssec-signzone", "-S", "-P", "-o", "example", "zone", cwd=directory)


def by_ldns(directory, more):
    keys = [
        peers.run("ldns-keygen", "-a", "ECDSAP256SHA256", *flags, "example", cwd=directory).stdout.strip()
        for flags in (["-k"], [], *more)
    ]
    peers.run("ldns-signzone", "-n", "-t", "0", "zone", *keys, cwd=directory)


def by_knot(directory, more):
    (config := directory / "knot.conf").write_text(
        f'database:\n  storage: "{directory}"\n'
        f'zone:\n  - domain: example\n    file: "{directory}/zone"\n    dnssec-signing: on\n'
    )
    (directory / "out").mkdir()
    for flags in ([], *more):
        peers.run("kzonesign", "-c", config, "-o", directory / "out", *flags, "example")
    (directory / "out/zone").rename(directory / "zone.signed")


LATER = int(time.time()) + 31 * times.DAY
SIGNERS = {
    "BIND": (by_bind, []),
    "BIND, a ZSK published ahead": (by_bind, [["-a13", "-P", "now", "-A", "+9d"]]),
    "BIND, two KSKs and a retired ZSK": (by_bind, [["-fk", "-a13"], ["-a13", "-P", "-9d", "-A", "-9d", "-I", "-1d"]]),
    "BIND, a second algorithm": (by_bind, [["-fk", "-a15"], ["-a15"]]),
    "BIND, a revoked KSK": (by_bind, [["-fk", "-a13", "-P", "-9d", "-A", "-9d", "-R", "-1d"]]),
    "ldns": (by_ldns, []),
    "ldns, double signatures": (by_ldns, [[], ["-k"]]),
    "Knot": (by_knot, []),
    "Knot, a rollover": (by_knot, [["-r", "-t", LATER]]),
}


@pytest.mark.parametrize("signer", SIGNERS)
def test_a_healthy_zone_from_another_signer_gets_no_error(run, tmp_path, signer):
    (tmp_path / "zone").write_text(zone_text(f"{AWKWARD}\nplain A 192.0.2.1\n*.any A 192.0.2.1"))
    sign, more = SIGNERS[signer]
    sign(tmp_path, more)
    ds = run("ds", "zone.signed").stdout.splitlines()[0]
    root = rootward.Zone.from_text(f"$TTL 60\n. SOA a. b. 1 9 9 9 9\n. NS a.\nexample. NS ns.example.\n{ds}", ".")
    rootward.sign_zone(root, [key := rootward.Key.generate(".")], validity=99 * times.DAY).to_file("root")
    Path("anchor").write_text(key.ds())
    later = ["--now", times.format_timestamp(LATER)] if str(LATER) in str(more) else []
    with daemon("serve", "root", "zone.signed") as server:
        for question in ("plain.example", "x.y.any.example", "nothing.example", "plain.example MX", "example DS"):
            done = run("explain", *question.split(), f"@127.0.0.1:{server.port}", "--anchor", "anchor", *later)
            assert " is secure" in done.stdout.partition("\n")[0]
