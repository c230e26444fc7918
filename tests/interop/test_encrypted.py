"""DNS over TLS and HTTPS with dig, kdig and Unbound, and transfers over TLS with BIND."""

import asyncio

import dns.message
import pytest

import rootward
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from support import peers
from support.certificates import NAME
from support.commands import daemon, wait_until
from support.serving import GRANT, look_up, over_tcp, update, write_config
from support.tree import tree
from support.zones import AWKWARD, zone_text


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree")) as running:
        yield running


def test_dig_and_kdig_get_validated_answers(served, issuer):
    with daemon(
        "recursor", *served.flags, *issuer.flags(), listen=["tls://127.0.0.1:0", "https://127.0.0.1:0"]
    ) as ours:
        for program in ("dig", "kdig"):
            for way, port in (("+tls", ours.ports[0]), ("+https", ours.ports[1]), ("+https-get", ours.ports[1])):
                checks = [f"+tls-ca={issuer.ca}", f"+tls-hostname={NAME}", "+dnssec"]
                done = peers.run(program, "@127.0.0.1", "-p", port, way, *checks, "www.secure.test.")
                assert "192.0.2.80" in done.stdout and " ad;" in done.stdout, (program, way, done.stdout)


@pytest.mark.parametrize("scheme", ["tls", "https"])
def test_we_validate_through_unbound(served, issuer, scheme):
    (certificate, key), port = issuer.issue(), peers.free_port()
    options = [f"{scheme}-port: {port}", f'tls-service-pem: "{certificate}"', f'tls-service-key: "{key}"']
    with peers.unbound(served.stubs, [served.anchor], port=port, options=[*options, 'local-zone: "test." nodefault']):
        resolver = rootward.Resolver(
            anchors=[served.anchor], forward=[f"{scheme}://127.0.0.1:{port}#{NAME}"], tls_ca=issuer.ca
        )
        found = [resolver.lookup_blocking(f"www.{zone}.test").security for zone in ("secure", "unsigned", "optout")]
        assert found == ["secure", "insecure", "secure"]


@pytest.mark.parametrize("scheme", ["tls", "https"])
def test_no_query_is_lost_to_an_unbound_that_drops_idle_connections_and_allows_few_streams(served, issuer, scheme):
    certificate, key = issuer.issue()
    port = peers.free_port()
    options = [f"{scheme}-port: {port}", f'tls-service-pem: "{certificate}"', f'tls-service-key: "{key}"']
    options += ["tcp-idle-timeout: 200", "http-max-streams: 2", 'local-data: "here.test. A 192.0.2.1"']
    dialer = Dialer(Tls(issuer.ca))

    async def ask(ident):
        query = dns.message.make_query("here.test.", "A", id=ident).to_wire()
        return dns.message.from_wire(await dialer(query, f"{scheme}://127.0.0.1:{port}", port, tcp=True))

    async def ask_in_bursts():
        for pause in (0.19, 0.2, 0.21, 0):  # Each burst races Unbound's timer.
            assert all(response.answer for response in await asyncio.gather(*map(ask, range(50))))
            await asyncio.sleep(pause)

    with peers.unbound(served.stubs, port=port, options=options):
        asyncio.run(asyncio.wait_for(ask_in_bursts(), 60))


def bind_tls(issuer, name, more=""):
    certificate, key = issuer.issue(name)
    return f'tls ours {{ cert-file "{certificate}"; key-file "{key}"; ca-file "{issuer.ca}"; {more} }};\n'


def test_bind_and_the_digs_transfer_from_us_with_their_certificates(issuer, tmp_path):
    port = peers.free_port()
    zone = f'[[zone]]\nfile = "z"\nsign = true\ntransfer-certificates = ["ns2.test"]\nnotify = ["127.0.0.1:{port}"]\n'
    flags = ["--config", write_config(tmp_path / "ours", zone + GRANT), *issuer.flags(), "--tls-ca", issuer.ca]
    (tmp_path / "ours/z").write_text(zone_text(AWKWARD))
    with daemon("serve", *flags, listen=["127.0.0.1:0", "tls://127.0.0.1:0"]) as ours:
        more = bind_tls(issuer, "ns2.test", f'remote-hostname "{NAME}";')
        more += f"""zone example {{ type secondary; primaries {{ 127.0.0.1 port {ours.ports[1]} tls ours; }};
            check-names ignore; }};"""
        with peers.named(tmp_path, more, port):
            ours.said("by AXFR to 127.0.0.1 over TLS")
            wait_until(lambda: look_up(port, "www.example."))
            over_tcp(ours.port, update("add new 60 A 192.0.2.9"))
            ours.said("by IXFR to 127.0.0.1 over TLS")
            wait_until(lambda: look_up(port, "new.example."))
        own = [f"+tls-{kind}file={path}" for kind, path in zip(("cert", "key"), issuer.issue("ns2.test"), strict=True)]
        for program in ("dig", "kdig"):
            secured = ["-p", ours.ports[1], "+tls", f"+tls-ca={issuer.ca}", f"+tls-hostname={NAME}", *own]
            assert "192.0.2.9" in peers.run(program, "@127.0.0.1", *secured, "example.", "AXFR").stdout


def test_we_transfer_from_bind_with_our_certificate(issuer, tmp_path):
    port = peers.free_port()
    (tmp_path / "z").write_text(zone_text("www A 192.0.2.80"))
    zone = f'zone example {{ type primary; file "z"; allow-transfer port {port} transport tls {{ any; }}; }};'
    listen = f"listen-on port {port} tls ours {{ 127.0.0.1; }};"
    config = write_config(
        tmp_path / "ours", f'[[zone]]\nname = "example"\nprimaries = ["tls://127.0.0.1:{port}#{NAME}"]'
    )
    with (
        peers.named(tmp_path, bind_tls(issuer, NAME) + zone, options=listen),
        daemon("serve", "--config", config, "--tls-ca", issuer.ca, *issuer.flags("ns2.test")) as ours,
    ):
        wait_until(lambda: look_up(ours.port, "www.example.") == ["192.0.2.80"])
