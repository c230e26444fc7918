"""BIND, Knot and NSD follow a catalog that only their key may query."""

import os
import signal

import pytest

from support import peers
from support.commands import daemon, wait_until
from support.serving import SECRETS, key_block, look_up, write_config
from support.zones import zone_text


def secondary(peer, directory, port, primary):
    if peer == "bind":
        zone = f'zone "cat" {{ type secondary; primaries {{ 127.0.0.1 port {primary} key xfr; }}; }};'
        return peers.named(directory, key_block("xfr") + zone, port)
    if peer == "knot":
        more = f"""
key:
  - id: xfr
    algorithm: hmac-sha256
    secret: {SECRETS["xfr"]}
remote:
  - id: ours
    address: 127.0.0.1@{primary}
    key: xfr
acl:
  - id: notify
    key: xfr
    action: notify
zone:
  - domain: cat
    master: ours
    acl: notify
"""
        return peers.knot(directory, more, port)
    more = f"""
key:
    name: xfr
    algorithm: hmac-sha256
    secret: "{SECRETS["xfr"]}"
zone:
    name: cat
    request-xfr: 127.0.0.1@{primary} xfr
    allow-notify: 127.0.0.1 xfr
"""
    return peers.nsd({}, port=port, more=more)


@pytest.mark.parametrize("peer", ["bind", "knot", "nsd"])
def test_a_secondary_follows_the_changes_of_a_closed_catalog(tmp_path, peer):
    port = peers.free_port()
    (tmp_path / "example.zone").write_text(zone_text())
    catalog = f'[[zone]]\nname = "cat"\ncatalog = "produce"\ntransfer-keys = ["xfr"]\nnotify = ["127.0.0.1:{port}"]\n'
    with daemon("serve", "--config", write_config(tmp_path / "ours", catalog)) as ours:
        first = wait_until(lambda: look_up(ours.port, "cat.", "SOA"))
        with secondary(peer, tmp_path, port, ours.port):
            wait_until(lambda: look_up(port, "cat.", "SOA") == first)
            write_config(tmp_path / "ours", catalog + '[[zone]]\nfile = "../example.zone"')
            os.kill(ours.pid, signal.SIGHUP)
            wait_until(lambda: look_up(port, "cat.", "SOA") not in (first, []))
            assert look_up(port, "version.cat.", "TXT") == ['"2"']
            assert look_up(ours.port, "version.cat.", "TXT") == []
