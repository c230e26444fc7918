"""Zones flow both ways with BIND, Knot and NSD, under TSIG; and their clients update ours."""

import os
import signal

import dns.message
import dns.query
import pytest

from rootward import Key, Zone, sign_zone
from support import peers
from support.commands import daemon, rootward, wait_until
from support.internet import gist
from support.serving import GRANT, SECRETS, key_block, look_up, over_tcp, transferred, update, write_config
from support.zones import AWKWARD, zone_text

KNOT_KEY = f"key:\n  - id: xfr\n    algorithm: hmac-sha256\n    secret: {SECRETS['xfr']}\n"
NSD_KEY = f'key:\n    name: xfr\n    algorithm: hmac-sha256\n    secret: "{SECRETS["xfr"]}"\n'
BODY = AWKWARD + "".join(f"host{number} A 192.0.2.1\n" for number in range(300))
EACH_PEER = pytest.mark.parametrize("peer", ["bind", "knot", "nsd"])


def peer_with(peer, directory, port, other, *, is_primary):
    """The peer at `port`, as the primary or the secondary of the server at the port `other`."""
    if peer == "bind":
        remote = f"{{ 127.0.0.1 port {other} key xfr; }};"
        role = (
            f"type primary; ixfr-from-differences yes; also-notify {remote}"
            if is_primary
            else f"type secondary; primaries {remote}"
        )
        zone = f'zone "example" {{ {role} file "example.zone"; check-names ignore; allow-transfer {{ key xfr; }};'
        return peers.named(
            directory, key_block("xfr") + zone + (" check-integrity no; };" if is_primary else " };"), port
        )
    if peer == "knot":
        role = "notify: other\n    zonefile-load: difference" if is_primary else "master: other"
        more = (
            f"remote:\n  - id: other\n    address: 127.0.0.1@{other}\n"
            "    key: xfr\nacl:\n  - id: xfr\n    key: xfr\n    action: [transfer, notify]\n"
        )
        return peers.knot(directory, f"{KNOT_KEY}{more}zone:\n  - domain: example\n    acl: xfr\n    {role}\n", port)
    role = (
        f"notify: 127.0.0.1@{other} xfr\nstore-ixfr: yes\ncreate-ixfr: yes"
        if is_primary
        else f"request-xfr: 127.0.0.1@{other} xfr\nallow-notify: 127.0.0.1 xfr"
    )
    zone = f'zone:\nname: example\nzonefile: "{directory}/example.zone"\nprovide-xfr: 127.0.0.1 xfr\n{role}\n'
    return peers.nsd({}, port=port, more=f"server:\nxfrd-reload-timeout: 0\n{NSD_KEY}{zone}")


def same_zone(port, other):
    return transferred(port, key="xfr").to_text().lower() == transferred(other, key="xfr").to_text().lower()


def our_secondary(directory, port, primary, more=""):
    text = (
        f'[[zone]]\nname = "example"\nprimaries = ["127.0.0.1:{primary}"]\n'
        f'primary-key = "xfr"\ntransfer-keys = ["xfr"]\n{more}'
    )
    return daemon("serve", "--config", write_config(directory, text), listen=[f"127.0.0.1:{port}"])


@EACH_PEER
def test_a_peer_follows_our_primary_by_axfr_and_then_by_ixfr(tmp_path, peer):
    port = peers.free_port()
    config = write_config(
        tmp_path / "ours",
        (
            '[[zone]]\nfile = "z"\nsign = true\ndenial = "opt-out"\n'
            f'transfer-keys = ["xfr"]\nnotify = ["127.0.0.1:{port}"]\n{GRANT}'
        ),
    )
    (tmp_path / "ours/z").write_text(zone_text(BODY))
    with daemon("serve", "--config", config) as ours, peer_with(peer, tmp_path, port, ours.port, is_primary=False):
        ours.said("sent serial 1 by AXFR")
        wait_until(lambda: look_up(port, "www.example."))
        over_tcp(ours.port, update("add a.new 60 A 192.0.2.9", "delete secure", "add www 70 A 192.0.2.82"))
        ours.said("sent serial 2 by IXFR")
        wait_until(lambda: look_up(port, "a.new.example."))
        assert same_zone(port, ours.port)


@EACH_PEER
def test_our_secondary_follows_a_peer_by_axfr_and_then_by_ixfr(tmp_path, peer):
    key, port, theirs = Key.generate("example."), peers.free_port(), peers.free_port()
    nsec3 = peer != "nsd"  # NSD 4.6 cannot make an IXFR from a zone in which an NSEC3 record lists no types.
    first = sign_zone(Zone.from_text(zone_text(BODY)), [key], nsec3=nsec3)
    first.to_file(tmp_path / "example.zone")
    with peer_with(peer, tmp_path, theirs, port, is_primary=True) as primary:
        wait_until(lambda: look_up(theirs, "www.example."))
        with our_secondary(tmp_path / "ours", port, theirs) as ours:
            ours.said("took serial 1 by AXFR")
            edited = Zone.from_text(zone_text(BODY.replace("dangling CNAME nowhere", "new A 192.0.2.9")))
            sign_zone(edited, [key], nsec3=nsec3, previous=first).to_file(tmp_path / "example.zone")
            os.kill(primary.pid, signal.SIGHUP)
            assert "by IXFR" in ours.said("took serial 2")
            assert same_zone(port, theirs)


def test_an_unsigned_bind_through_us_to_knot_validates_in_unbound_and_an_edit_arrives(tmp_path):
    bind, port, knot = (peers.free_port() for _ in range(3))
    (tmp_path / "knot").mkdir()
    (tmp_path / "example.zone").write_text(zone_text(BODY))
    with (
        peer_with("bind", tmp_path, bind, port, is_primary=True) as primary,
        our_secondary(tmp_path / "ours", port, bind, f'sign = true\nnotify = ["127.0.0.1:{knot}"]') as ours,
    ):
        anchor = ours.said("give this DS").partition("registrar: ")[2]
        ours.said("took serial 1")
        with (
            peer_with("knot", tmp_path / "knot", knot, port, is_primary=False),
            peers.unbound({"example.": ("127.0.0.1", knot)}, [anchor]) as unbound,
        ):
            wait_until(lambda: look_up(knot, "www.example."))
            (tmp_path / "example.zone").write_text(
                zone_text(BODY + "new A 192.0.2.9").replace("master 1 ", "master 2 ")
            )
            os.kill(primary.pid, signal.SIGHUP)
            ours.said("took serial 2 by IXFR")
            wait_until(lambda: look_up(knot, "new.example."))
            answers = [
                over_tcp(unbound.port, dns.message.make_query(name, "A", want_dnssec=True))
                for name in ("new.example.", "nope.example.")
            ]
    assert list(map(gist, answers)) == ["NOERROR AD 192.0.2.9", "NXDOMAIN AD"]


def test_knot_follows_our_catalog(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    text = (
        '[defaults]\nallow-transfer = ["127.0.0.1"]\n'
        '[[zone]]\nname = "cat"\ncatalog = "produce"\n[[zone]]\nfile = "../example.zone"'
    )
    with daemon("serve", "--config", write_config(tmp_path / "ours", text)) as ours:
        wait_until(lambda: look_up(ours.port, "cat.", "SOA"))
        more = f"""
remote:
  - id: ours
    address: 127.0.0.1@{ours.port}
template:
  - id: member
    storage: "{tmp_path}/members"
    master: ours
zone:
  - domain: cat
    master: ours
    catalog-role: interpret
    catalog-template: member
"""
        with peers.knot(tmp_path, more) as knot:
            assert wait_until(lambda: look_up(knot.port, "ns.example.")) == ["192.0.2.1"]


def test_we_follow_knots_catalog(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    more = """
acl:
  - id: local
    address: 127.0.0.1
    action: transfer
zone:
  - domain: cat
    acl: local
    catalog-role: generate
  - domain: example
    acl: local
    catalog-role: member
    catalog-zone: cat
"""
    with peers.knot(tmp_path, more) as knot:
        wait_until(
            lambda: all(over_tcp(knot.port, dns.message.make_query(zone, "SOA")).answer for zone in ("cat", "example"))
        )
        text = f'[[zone]]\nname = "cat"\ncatalog = "consume"\nprimaries = ["{knot}"]'
        with daemon("serve", "--config", write_config(tmp_path / "ours", text)) as ours:
            assert wait_until(lambda: look_up(ours.port, "ns.example.")) == ["192.0.2.1"]


@pytest.mark.parametrize("algorithm", ["hmac-md5", "hmac-sha1", "hmac-sha256", "hmac-sha512"])
@pytest.mark.parametrize("client", ["nsupdate", "knsupdate"])
def test_their_clients_update_us_as_an_acme_client_does(tmp_path, client, algorithm):
    (tmp_path / "example.zone").write_text(zone_text())
    (key := tmp_path / "acme.key").write_text(peers.run("tsig-keygen", "-a", algorithm, "acme").stdout)
    signing = ["-k", key] if client == "nsupdate" else ["-y", f"{algorithm}:acme:{key.read_text().split(chr(34))[3]}"]
    with daemon(
        "serve", tmp_path / "example.zone", "--sign", "--update-key", key, "--state", tmp_path / "state"
    ) as ours:

        def send(line, *flags, expect=0):
            script = f"server 127.0.0.1 {ours.port}\nzone example.\n{line}\nsend\n"
            assert (peers.run(client, *flags, input=script, expect=None).returncode == 0) == (expect == 0)
            return look_up(ours.port, "_acme-challenge.example.", "TXT")

        line = "update add _acme-challenge.example. 60 TXT token"
        assert send(line, expect=1) == []
        assert send(line, *signing) == ['"token"']
        assert rootward("verify", "-", input=rootward("dump", "example", "--state", tmp_path / "state").stdout).stdout
        assert send("update delete _acme-challenge.example. TXT token", "-v", *signing) == []


def test_dig_gets_a_cookie_that_it_finds_good(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    with daemon("serve", tmp_path / "example.zone", "--allow-transfer=127.0.0.1") as ours:
        for question in (
            ["+comments", "example", "AXFR"],
            ["ns.example"],
            ["nope.example"],
            ["+header-only"],
            ["+tcp", "ns.example"],
        ):
            assert "(good)" in peers.run("dig", "@127.0.0.1", "-p", ours.port, *question).stdout
