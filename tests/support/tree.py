"""A three-level hierarchy on real sockets. Its children are secure, unsigned, opt-out, expired and wrongly linked."""

import contextlib
import time
from types import SimpleNamespace

from rootward import Zone, sign_zone
from support import peers
from support.commands import daemon
from support.hierarchy import DAY, key_of

ADDRESSES = ("127.0.0.2", "127.0.0.3", "127.0.0.4")
CHILDREN = ("secure", "unsigned", "optout", "expired", "wrongds")
CONTENT = """
www A 192.0.2.80
www TXT "text"
@ MX 1 www
alias CNAME www
dangling CNAME nowhere
*.wild A 192.0.2.2
deep.empty A 192.0.2.3
moved DNAME secure.test.
""" + "".join(f"to-{child} CNAME www.{child}.test.\n" for child in CHILDREN)


def _name(label, origin):
    return f"{label}.{origin.lstrip('.')}"


def _zone(origin, address, body):
    head = f"$ORIGIN {origin}\n$TTL 3600\n@ SOA ns hostmaster 1 7200 3600 1209600 300\n@ NS ns\nns A {address}\n"
    return Zone.from_text(head + body)


def _delegation(origin, address, ds):
    return f"{origin} NS {_name('ns', origin)}\n{_name('ns', origin)} A {address}\n{ds}\n"


def _levels(extra):
    top, middle, bottom = ADDRESSES
    options = {"optout": {"opt_out": True}, "expired": {"now": time.time() - 20 * DAY}}
    children, delegations = {}, ""
    for child in CHILDREN:
        origin = f"{child}.test."
        zone, key = _zone(origin, bottom, CONTENT + extra), key_of(origin, "ECDSAP256SHA256")
        children[origin] = zone if child == "unsigned" else sign_zone(zone, [key], **options.get(child, {}))
        ds = {"unsigned": "", "wrongds": key_of(origin).ds()}.get(child, key.ds())
        delegations += _delegation(origin, bottom, ds)
    root = sign_zone(_zone(".", top, _delegation("test.", middle, key_of("test.").ds())), [key_of(".")])
    return (
        {".": root},
        {"test.": sign_zone(_zone("test.", middle, delegations), [key_of("test.")], nsec3=True)},
        children,
    )


@contextlib.contextmanager
def tree(directory, *, by_nsd=False, extra=""):
    """It has `flags` for our commands, `options` for a Resolver, and `stubs` and `anchor` for Unbound."""
    port, stubs = peers.free_port(*map(peers.usable, ADDRESSES)), {}
    with contextlib.ExitStack() as servers:
        for address, zones in zip(ADDRESSES, _levels(extra), strict=True):
            files = {origin: directory / f"{origin.rstrip('.') or 'root'}.zone" for origin in zones}
            for origin, zone in zones.items():
                zone.to_file(files[origin])
                stubs[origin] = address, port
            ours = daemon("serve", *files.values(), listen=[f"{address}:{port}"])
            servers.enter_context(peers.nsd(files, address, port) if by_nsd else ours)
        anchor = key_of(".").ds()
        (directory / "root.ds").write_text(anchor)
        (directory / "root.hints").write_text(f". 3600000 NS ns.\nns. 3600000 A {ADDRESSES[0]}\n")
        yield SimpleNamespace(
            directory=directory,
            port=port,
            stubs=stubs,
            anchor=anchor,
            flags=[
                "--anchor",
                directory / "root.ds",
                "--root-hints",
                directory / "root.hints",
                "--upstream-port",
                port,
            ],
            options={"anchors": [anchor], "root_servers": [ADDRESSES[0]], "upstream_port": port},
        )
