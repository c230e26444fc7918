"""Our servers with each other, and with a primary that misbehaves."""

import contextlib
import signal
import socketserver
import threading

import dns.message
import dns.rrset
import pytest

from rootward import Key, Zone, ZoneError, sign_zone, verify_zone
from rootward.authoritative import catalog
from support import manual, peers
from support.commands import daemon, metrics_of, rootward, wait_until
from support.serving import GRANT, KEYS, code, key_block, look_up, over_tcp, transferred, update, write_config
from support.zones import AWKWARD, zone_text


def served(directory, text, port=0):
    return daemon("serve", "--config", write_config(directory, text), listen=[f"127.0.0.1:{port}"])


def test_the_manuals_primary_signer_and_secondary_work_together(tmp_path):
    """Their addresses are moved to loopback."""
    ports = {f"192.0.2.{number}": peers.free_port() for number in (1, 2, 3)}
    (tmp_path / "example.com.zone").write_text(zone_text(AWKWARD, "example.com."))
    (tmp_path / "example.net.zone").write_text(zone_text("", "example.net."))
    for name in ("xfr", "acme"):
        (tmp_path / f"{name}.key").write_text(key_block(name))
    with contextlib.ExitStack() as running:
        for number, (text, port) in enumerate(
            zip(manual.blocks("docs/serving/hidden-signer.md", "toml")[-3:], ports.values(), strict=True)
        ):
            for address, moved in ports.items():
                text = text.replace(f'"{address}/32"', '"127.0.0.1"').replace(f'"{address}"', f'"127.0.0.1:{moved}"')
            (path := tmp_path / f"{number}.toml").write_text(text)
            flags = ["--config", path, "--state", tmp_path / str(number)]
            assert "valid" in rootward("serve", *flags, "--check").stdout
            running.enter_context(daemon("serve", *flags, listen=[f"127.0.0.1:{port}"]))
        primary, signer, secondary = ports.values()
        assert (
            code(over_tcp(primary, update("add _acme-challenge 60 TXT token", key="acme", zone="example.com.")))
            == "NOERROR"
        )
        wait_until(lambda: look_up(secondary, "_acme-challenge.example.com.", "TXT"))
        wait_until(lambda: look_up(secondary, "example.net.", "DNSKEY"))
        assert verify_zone(transferred(signer, "example.com.", "xfr")).ok


OPAQUE = r"""
x TXT \# 1 05
x CAA \# 3 000105
x TALINK \# 3 c00c00
x CDS \# 1 05
x DNSKEY \# 1 05
sub NS ns
sub DS 1 13 2 abcd
"""


def test_opaque_data_reaches_our_secondary_and_transfer_byte_for_byte(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text(OPAQUE))
    common = 'allow-transfer = ["127.0.0.1"]\nsuit-secondaries = false\n'
    with served(tmp_path / "primary", f'[[zone]]\nfile = "../example.zone"\nsign = true\n{common}') as primary:
        text = f'[[zone]]\nname = "example"\nprimaries = ["127.0.0.1:{primary.port}"]\nverify = true\n{common}'
        with served(tmp_path / "secondary", text) as secondary:
            wait_until(lambda: look_up(secondary.port, "ns.example."), 20)
            done = rootward("transfer", "example", f"@127.0.0.1:{secondary.port}")
    copy = done.stdout
    assert "refused-record-data" in done.stderr
    assert set(Zone.from_text(zone_text(OPAQUE)).to_text().splitlines()[1:]) <= set(copy.splitlines())
    assert verify_zone(Zone.from_text(copy)).ok


def test_a_fleet_follows_its_catalog_and_keeps_its_members_over_a_restart(tmp_path):
    port = peers.free_port()

    def configure(*origins):
        text = (
            f'[defaults]\ntransfer-keys = ["xfr"]\nnotify = ["127.0.0.1:{port}"]\n'
            '[[zone]]\nname = "cat"\ncatalog = "produce"\n'
        )
        for origin in origins:
            (tmp_path / origin).write_text(zone_text("", origin))
            text += f'[[zone]]\nfile = "../{origin}"\n'
        return text

    with served(tmp_path / "producer", configure("one.", "own.")) as producer:
        (tmp_path / "mine").write_text(zone_text("mine A 192.0.2.9", "own."))
        text = (
            '[[zone]]\nfile = "../mine"\n[[zone]]\nname = "cat"\n'
            f'catalog = "consume"\nprimaries = ["127.0.0.1:{producer.port}"]\nprimary-key = "xfr"'
        )
        with served(tmp_path / "consumer", text, port) as consumer:
            consumer.said("own. is ignored")
            wait_until(lambda: look_up(port, "ns.one."))
            write_config(tmp_path / "producer", configure("two."))
            producer.send_signal(signal.SIGHUP)
            wait_until(lambda: look_up(port, "ns.two.") and not look_up(port, "ns.one."))
            assert look_up(port, "mine.own.")
    with served(tmp_path / "consumer", text, port):
        assert look_up(port, "ns.two.")


@pytest.mark.parametrize(
    "body",
    [
        "",
        'version TXT "1"',
        'version TXT "2"\na.zones PTR x.\na.zones PTR y.',
        'version TXT "2"\na.zones PTR x.\nb.zones PTR X.',
    ],
)
def test_a_broken_catalog_is_not_followed(body):
    with pytest.raises(ZoneError, match="not followed"):
        catalog.members_of(Zone.from_text(zone_text(body)))


def test_a_member_moves_to_another_catalog_only_when_its_own_says_so(tmp_path):
    port, listed = peers.free_port(), 'version TXT "2"\nm.zones PTR example.\n'
    for origin, body in (("old.", listed), ("new.", 'version TXT "2"'), ("example.", "")):
        (tmp_path / origin).write_text(zone_text(body, origin))
    text = f'[defaults]\nallow-transfer = ["127.0.0.1"]\nnotify = ["127.0.0.1:{port}"]\n'
    with served(
        tmp_path, text + "".join(f'[[zone]]\nfile = "{o}"\n{GRANT}' for o in ("old.", "new.", "example."))
    ) as primary:
        text = "".join(
            f'[[zone]]\nname = "{o}"\ncatalog = "consume"\nprimaries = ["127.0.0.1:{primary.port}"]\n'
            for o in ("old", "new")
        )
        with served(tmp_path / "consumer", text, port) as consumer:
            wait_until(lambda: look_up(port, "ns.example."))
            over_tcp(primary.port, update("add m.zones 0 PTR example.", zone="new."))
            consumer.said("new.: its member example. is ignored")
            over_tcp(primary.port, update("add coo.m.zones 0 PTR new.", zone="old."))
            consumer.said("new.: added its member example.")
            over_tcp(primary.port, update("delete m.zones", zone="old."))
            consumer.said("old.: took serial 3")
            assert look_up(port, "ns.example.")


@pytest.mark.parametrize("damage", ["signature", "digest"])
def test_a_secondary_that_verifies_refuses_a_bad_version_and_takes_the_next(tmp_path, damage):
    key, port, file = Key.generate("example."), peers.free_port(), tmp_path / "example.zone"

    def publish(previous, old="", new=""):
        zone = sign_zone(Zone.from_text(zone_text(AWKWARD)), [key], zonemd=True, previous=previous)
        file.write_text(zone.to_text().replace(old, new))
        return zone

    first = publish(None)
    with daemon("serve", file, "--allow-transfer=127.0.0.1", f"--notify=127.0.0.1:{port}") as primary:
        text = f'[[zone]]\nname = "example"\nprimaries = ["127.0.0.1:{primary.port}"]\nverify = true'
        with served(tmp_path / "secondary", text, port) as secondary:
            secondary.said("took serial 1 by AXFR")
            second = publish(first, "192.0.2.80" if damage == "signature" else "192.0.2.6\n", "192.0.2.66\n")
            primary.send_signal(signal.SIGHUP)
            secondary.said("signature-invalid" if damage == "signature" else "zonemd-mismatch")
            assert " 1 " in look_up(port, "example.", "SOA")[0]
            publish(second)
            primary.send_signal(signal.SIGHUP)
            secondary.said("took serial 3 by IXFR")


def soa(serial, timers="1 1 3600"):
    return dns.rrset.from_text("example.", 60, "IN", "SOA", f"ns. h. {serial} {timers} 60")


NS = dns.rrset.from_text("example.", 60, "IN", "NS", "ns.test.")


def host(address):
    return dns.rrset.from_text("www.example.", 60, "IN", "A", address)


@contextlib.contextmanager
def scripted_primary():
    """It answers with `script`: for each message, its RRsets, and the key that signs it."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            query, context = (
                dns.message.from_wire(self.rfile.read(int.from_bytes(self.rfile.read(2))), KEYS["xfr"]),
                None,
            )
            for rrsets, key in server.script(query.question[0].rdtype.name):
                response = dns.message.make_response(query)
                response.answer, response.keyring, response.tsig = rrsets, key, response.tsig if key else None
                wire = response.to_wire(multi=True, tsig_ctx=context)
                context = response.tsig_ctx or context
                self.wfile.write(len(wire).to_bytes(2) + wire)

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        server.script, port = (
            lambda _: [([soa(1), NS, host("192.0.2.1"), soa(1)], KEYS["xfr"])],
            server.server_address[1],
        )
        server.config = (
            'metrics = "127.0.0.1:0"\n[[zone]]\nname = "example"\n'
            f'primaries = ["127.0.0.1:{port}"]\nprimary-key = "xfr"'
        )
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def test_a_transfer_that_breaks_off_or_is_not_authentic_changes_nothing(tmp_path):
    good, start = KEYS["xfr"], [soa(2), host("192.0.2.66")]
    scripts = {
        "closed early": [(start, good)],
        "the response is not signed": [(start, good), ([soa(2)], None)],
        "bad signature": [([*start, soa(2)], dns.tsig.Key("xfr", b"other"))],
        "last SOA differs": [([*start, soa(3)], good)],
        "does not start": [([host("192.0.2.66")], good)],
    }
    with scripted_primary() as primary, served(tmp_path, primary.config) as secondary:
        secondary.said("took serial 1")
        for words, script in scripts.items():
            primary.script = lambda _, script=script: script
            secondary.said(words)
            assert look_up(secondary.port, "www.example.") == ["192.0.2.1"]
        changes = [soa(2), soa(1), host("192.0.2.77"), soa(2), host("192.0.2.66"), soa(2)]
        primary.script = lambda kind: [(changes if kind == "IXFR" else [soa(2), NS, host("192.0.2.2"), soa(2)], good)]
        secondary.said("took serial 2 by AXFR")
        assert look_up(secondary.port, "www.example.") == ["192.0.2.2"]
        primary.script = lambda kind: [([soa(3)] if kind == "IXFR" else [soa(3), NS, soa(3)], good)]
        secondary.said("took serial 3 by AXFR")


def test_a_zone_expires_without_its_primary_and_comes_back_with_it(tmp_path):
    def is_served():
        return code(over_tcp(secondary.port, dns.message.make_query("www.example.", "A"))) != "SERVFAIL"

    with scripted_primary() as primary:
        alive = primary.script = lambda _: [([soa(1, "1 1 2"), NS, host("192.0.2.1"), soa(1, "1 1 2")], KEYS["xfr"])]
        with served(tmp_path, primary.config) as secondary:
            for _ in range(2):
                wait_until(is_served)
                primary.script = lambda _: []
                secondary.said("it has expired")
                assert (is_served(), metrics_of(secondary)['rootward_zone_served{zone="example."}']) == (False, 0)
                primary.script = alive


def test_a_notify_is_taken_only_from_a_primary(tmp_path):
    notify = dns.message.make_query("example.", "SOA", flags=4 << 11)
    with scripted_primary() as primary, served(tmp_path, primary.config) as secondary:
        sources = ["127.0.0.1", peers.usable("127.0.0.9")]
        assert [code(dns.query.udp(notify, "127.0.0.1", 60, secondary.port, source)) for source in sources] == [
            "NOERROR",
            "REFUSED",
        ]
