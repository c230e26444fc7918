"""The checks of test_link_local.py, which runs this inside a network namespace and an empty directory."""

import asyncio
import itertools
import socket
import subprocess
import sys
from pathlib import Path

import dns.message
import uvloop

from rootward.net import batches
from rootward.net.addresses import parse_url
from rootward.net.encrypted import Dialer
from rootward.net.listen import Listener, bind, bind_shared
from rootward.net.tls import ALPN, Tls
from support.certificates import Issuer
from support.commands import daemon, rootward
from support.serving import key_block
from support.zones import zone_text

ADDRESS = "fe80::53"
SCOPED = f"{ADDRESS}%lo"
QUERY = dns.message.make_query("example.", "A").to_wire()


async def check_transports(issuer, listened):
    """A handler sees its peer's interface, and answers at once or later."""

    def handle(wire, address, _):
        response = wire + address.encode()
        return asyncio.sleep(0, response) if is_deferred else response

    listener = Listener(handle)
    plain = bind(listened, 0)
    await listener.start(plain)
    servers = [(address, plain.udp.getsockname()[1]) for address in (SCOPED, f"{ADDRESS}%1")]
    identity = Tls(None, *issuer.issue(address=ADDRESS))
    for scheme, scope in (("tls", "%lo"), ("https", "%25lo")):
        (endpoint,) = bind_shared(listened, 0, 1, parse_url(f"{scheme}://[::]"))
        listener.start_secured(endpoint, lambda scheme: identity.for_listening(ALPN[scheme]))
        servers.append((f"{scheme}://[{ADDRESS}{scope}]:{endpoint.tcp.getsockname()[1]}", 0))
    dialer = Dialer(Tls(issuer.ca))
    for server, tcp, is_deferred in itertools.product(servers, (False, True), (False, True)):
        response = await asyncio.wait_for(dialer(QUERY, *server, tcp=tcp), 60)
        assert response == QUERY + SCOPED.encode(), (server, tcp, is_deferred, response)
    listener.close()


def check_replication(issuer):
    """An update reaches a secondary by NOTIFY and a transfer, and a recursor gives it."""
    Path("example.zone").write_text(zone_text())
    Path("admin.key").write_text(key_block("admin"))
    Path("secondary.toml").write_text(f'[[zone]]\nname = "example"\nprimaries = ["tls://[{ADDRESS}%1]"]\n')
    Path("script").write_text(f"server {SCOPED}\nzone example\nupdate add new.example 60 A 192.0.2.9\nsend\n")
    primary = ["serve", "example.zone", "--sign", "--state=one", "--update-key=admin.key", f"--metrics={SCOPED}"]
    primary += [f"--allow-transfer={ADDRESS}%lo/64", f"--notify=[{SCOPED}]:5302", *issuer.flags(address=ADDRESS)]
    secondary = ["serve", "--config=secondary.toml", "--state=two", "--tls-ca", issuer.ca]
    recursor = ["recursor", "--config=recursor.toml", "--state=three", "--allow=fe80::/10"]
    Path("recursor.toml").write_text(f'insecure = ["example"]\n[stub]\nexample = ["[{SCOPED}]:5302"]\n')
    Path("anchor").write_text(f"other. 60 DS 1 13 2 {'ab' * 32}\n")
    with (
        daemon(*primary, listen=[f"[{SCOPED}]:53", f"tls://[{SCOPED}]"]) as first,
        daemon(*secondary, listen=[f"[{SCOPED}]:5302"]) as second,
        daemon(*recursor, "--anchor=anchor", listen=[f"[{SCOPED}]:5303"]),
    ):
        assert first.endpoints == [f"[{SCOPED}]:53", f"tls://[{SCOPED}]:853"]
        if "by AXFR" not in second.log:
            second.said("by AXFR")
        rootward("update", "script", "--key", "admin.key")
        second.said("by IXFR")
        assert "192.0.2.9" in rootward("transfer", "example", f"@{SCOPED}").stdout
        found = rootward("lookup", "new.example", f"@{SCOPED}#5303", "--anchor=anchor", expect=None)
        assert "192.0.2.9" in found.stdout, found
        socket.create_connection((SCOPED, 9153)).close()


def check_unknown_interface():
    server = f"{ADDRESS}%nowhere0"
    Path("script").write_text(f"server {server}\nzone example\nupdate delete new.example\nsend\n")
    for arguments in (
        ["lookup", "example", f"@{server}"],
        ["lookup", "example", f"@tls://[{server}]"],
        ["transfer", "example", f"@{server}"],
        ["update", "script"],
    ):
        done = rootward(*arguments, expect=None)
        said = " ".join((done.stdout + done.stderr).split())
        assert done.returncode and 'there is no network interface "nowhere0"' in said, done


def main(ip):
    assert socket.if_nameindex()[0] == (1, "lo")
    subprocess.run([ip, "link", "set", "lo", "up"], check=True)
    subprocess.run([ip, "address", "add", f"{ADDRESS}/64", "dev", "lo", "nodad"], check=True)
    issuer = Issuer(Path("ca"))
    loops = (asyncio.new_event_loop, uvloop.new_event_loop)
    for is_batched, factory, listened in itertools.product({batches.IS_AVAILABLE, False}, loops, (SCOPED, "::")):
        batches.IS_AVAILABLE = is_batched
        with asyncio.Runner(loop_factory=factory) as runner:
            runner.run(check_transports(issuer, listened))
    check_replication(issuer)
    check_unknown_interface()


if __name__ == "__main__":
    main(sys.argv[1])
