"""The real commands and the library, over TLS and HTTPS."""

import json
import signal
import socket
import ssl
import sys

import dns.edns
import dns.message
import dns.query
import pytest

import rootward
from rootward.authoritative.transfer_in import Incoming
from rootward.wire import message
from support.certificates import NAME, Issuer
from support.commands import daemon, wait_until
from support.serving import key_block, look_up, write_config
from support.tree import tree
from support.zones import zone_text

LISTEN = ["tls://127.0.0.1:0", "https://127.0.0.1:0", "127.0.0.1:0"]
EACH_URL = pytest.mark.parametrize("which", [0, 1], ids=["tls", "https"])


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree")) as running:
        yield running


@pytest.fixture(scope="module")
def recursor(served, issuer):
    with daemon("recursor", *served.flags, *issuer.flags(), "--workers=2", listen=LISTEN) as process:
        yield process


@EACH_URL
def test_lookup_and_the_library_validate_through_it(run, served, issuer, recursor, which):
    url, options = f"{recursor.endpoints[which]}#{NAME}", {"anchors": [served.anchor], "tls_ca": issuer.ca}
    done = run("lookup", "www.secure.test", f"@{url}", *served.flags[:2], "--tls-ca", issuer.ca, "--json")
    assert json.loads(done.stdout)["security"] == "secure"
    assert rootward.lookup("www.unsigned.test", server=url, **options).security == "insecure"
    with pytest.raises(rootward.BogusError):
        rootward.Resolver(forward=[url], **options).lookup_blocking("www.expired.test")


@EACH_URL
def test_a_recursor_forwards_through_it(served, issuer, recursor, which):
    with daemon("recursor", *served.flags[:2], "--forward", recursor.endpoints[which], "--tls-ca", issuer.ca) as second:
        assert look_up(second.port, "www.secure.test") == ["192.0.2.80"]


@EACH_URL
def test_there_is_no_falling_back_to_clear_text(run, served, recursor, which):
    url = recursor.endpoints[which]
    done = run("lookup", "www.secure.test", f"@{url}", *served.flags[:2], expect=1)
    assert "certificate is not trusted" in done.stdout + done.stderr
    in_the_clear = url.replace(f":{recursor.ports[which]}", f":{recursor.ports[2]}")
    with pytest.raises(rootward.IndeterminateError):
        rootward.lookup("www.secure.test", server=in_the_clear, anchors=[served.anchor])


def test_a_padded_query_gets_a_padded_response(issuer, recursor):
    query = dns.message.make_query("www.secure.test", "A", use_edns=0, pad=128)
    response = dns.query.tls(query, "127.0.0.1", 60, recursor.port, server_hostname=NAME, verify=str(issuer.ca))
    assert len(response.wire) == 468 and response.answer


def test_sighup_takes_up_a_new_certificate_and_survives_a_broken_one(served, tmp_path):
    def shown():
        return ssl.get_server_certificate(("127.0.0.1", process.port))

    issuer = Issuer(tmp_path)
    with daemon("recursor", *served.flags, *issuer.flags(), listen=LISTEN[:1]) as process:
        certificate, key = issuer.issue()
        new = certificate.read_text()
        assert shown() != new
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: shown() == new)
        key.write_text("broken")
        process.send_signal(signal.SIGHUP)
        process.said("the certificate stays as it was")
        assert shown() == new


def test_a_missing_extra_or_certificate_is_named(run, issuer, monkeypatch):
    assert "give tls-cert" in run("recursor", "--check", "--listen", "tls://127.0.0.1", expect=1).stderr
    monkeypatch.setitem(sys.modules, "rootward.net.http2", None)
    assert "rootward[doh]" in run("lookup", "example.", "@https://127.0.0.1:9", expect=1).stderr
    assert (
        "rootward[doh]" in run("recursor", "--check", "--listen", "https://127.0.0.1", *issuer.flags(), expect=1).stderr
    )


def primary(directory, issuer, grant):
    config = write_config(directory, f'[[zone]]\nfile = "z"\n{grant}')
    (directory / "z").write_text(zone_text("www A 192.0.2.80"))
    return daemon("serve", "--config", config, *issuer.flags("ns1.test"), "--tls-ca", issuer.ca, listen=LISTEN[::2])


def test_a_certificate_can_be_what_grants_a_transfer(run, issuer, tmp_path):
    with primary(tmp_path / "p", issuer, 'transfer-certificates = ["ns2.test."]') as server:
        secured = ["transfer", "example.", f"@{server.endpoints[0]}#ns1.test", "--tls-ca", issuer.ca]
        assert "192.0.2.80" in run(*secured, *issuer.flags("ns2.test")).stdout
        for flags in ([], issuer.flags("ns3.test")):
            assert "REFUSED" in run(*secured, *flags, expect=1).stderr
        assert not run(*secured, *Issuer(tmp_path / "other").flags("ns2.test"), expect=1).stdout
        assert "REFUSED" in run("transfer", "example.", f"@{server.endpoints[1]}", expect=1).stderr
        server.said("only over TLS")
        config = write_config(
            tmp_path / "s", f'[[zone]]\nname = "example"\nprimaries = ["{server.endpoints[0]}#ns1.test"]'
        )
        with daemon("serve", "--config", config, "--tls-ca", issuer.ca, *issuer.flags("ns2.test")) as secondary:
            wait_until(lambda: look_up(secondary.port, "www.example.") == ["192.0.2.80"])


def test_transfers_take_tls_1_3_and_its_protocol_name(issuer, tmp_path):
    def axfr(protocols, version):
        context = ssl.create_default_context(cafile=issuer.ca)
        context.maximum_version = version
        context.set_alpn_protocols(protocols)
        with context.wrap_socket(
            socket.create_connection(("127.0.0.1", server.port)), server_hostname="ns1.test"
        ) as sock:
            dns.query.send_tcp(sock, dns.message.make_query("example.", "AXFR"))
            return dns.query.receive_tcp(sock)[0].rcode().name

    with primary(tmp_path, issuer, 'allow-transfer = ["127.0.0.1"]') as server:
        assert [axfr(names, ssl.TLSVersion.TLSv1_3) for names in (["dot"], [])] == ["NOERROR", "REFUSED"]
        with pytest.raises(OSError):
            axfr(["dot"], ssl.TLSVersion.TLSv1_2)


def test_a_zone_that_is_only_for_tls_needs_a_strong_grant(run, issuer, tmp_path):
    weak = 'transfer-tls-only = true\nallow-transfer = ["127.0.0.1"]\n'
    config = write_config(tmp_path, f'[[zone]]\nfile = "z"\n{weak}')
    assert "RFC 9103" in run("serve", "--config", config, "--listen", LISTEN[0], *issuer.flags(), expect=1).stderr
    (tmp_path / "xfr.key").write_text(key_block("xfr"))
    with primary(tmp_path, issuer, weak + 'transfer-keys = ["xfr"]') as server:
        run("transfer", "example.", f"@{server.endpoints[0]}", "--key", "xfr.key", "--tls-ca", issuer.ca)
        run("transfer", "example.", f"@{server.endpoints[1]}", "--key", "xfr.key", expect=1)


def test_messages_that_hold_only_padding_may_come_in_a_transfer():
    zone, incoming = rootward.Zone.from_text(zone_text()), Incoming(b"\7example\0", None, incremental=False)
    soa = message.parse(rootward.Authority([zone]).handle(dns.message.make_query("example.", "SOA").to_wire())).answer
    for records in (soa, [], [], soa):
        incoming.feed(records)
    assert incoming.is_complete and incoming.zone.serial == 1
