"""Put a resolver together from what its user wrote."""

import math
import os
import re
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

import dns.name

from rootward.client.anchor_state import AnchorState
from rootward.dnssec import anchors as trust
from rootward.findings.model import Finding
from rootward.legacy.boot import Trusted
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import Engine as LegacyEngine
from rootward.net import extras, mixed_transports
from rootward.net.addresses import DNS_PORT, format_endpoint, parse_server, parse_url
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from rootward.resolver import hints
from rootward.resolver.cache.delegations import ADDRESS_TYPES, AddressFamily, Routes
from rootward.resolver.engine import Engine
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Server, Transport
from rootward.validator.chain import Clock
from rootward.validator.rrsets import Authenticator
from rootward.wire import names, times
from rootward.wire.errors import is_not

Name = str | dns.name.Name
Zones = Mapping[str, Iterable[str]]
_MISTAKES = {
    "an IP address": re.compile(r"\A[0-9]+(\.[0-9]+){3}\Z|\A[0-9A-Fa-f]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*\Z"),
    "a URL": re.compile(r"://"),
    "an email address": re.compile(r"(?<!\\)@"),
    "text with a control character": re.compile(r"[\x00-\x1f\x7f]"),
    "text that starts with a space": re.compile(r"\A\s"),
    "a name with something after it": re.compile(r"(?<!\\)[\s/:,;'\"?#][^.]*\Z"),
}
"""Such characters do stand in some names, as in DNS-SD and RFC 2317, but not in a top-level domain."""


def name_of(name: Name) -> bytes:
    """The name in wire form and lower case. A relative name is taken as absolute: there is no search list.

    What is surely a mistake is refused, since the DNS would securely deny that such a name exists.
    """
    if not isinstance(name, str | dns.name.Name):
        raise TypeError(f"a name is a str or a dns.name.Name, and not {type(name).__name__}")
    text = name if isinstance(name, str) else name.to_text()
    if text in ("", "@"):
        raise is_not(text, "a name", 'write "." for the root.')
    if isinstance(name, str):
        for mistake, pattern in _MISTAKES.items():
            if pattern.search(text):
                fix = "give the bare name, with any odd character written as \\DDD."
                raise is_not(text, f"a name, but {mistake}", fix)
    return names.from_text(text).lower()


def routes(
    root_servers: Iterable[str] | None = None,
    forward: Iterable[str] | Zones = (),
    stub: Zones | None = None,
    *,
    port: int = DNS_PORT,
    minimises: bool = True,
    family: AddressFamily = "any",
) -> Routes:
    """Check and parse the root hints, the forward zones and the stub zones. Raises ValueError.

    Only the built-in hints are primed. Hints that are given may be of a root whose glue leads elsewhere.
    """
    if not isinstance(forward, Mapping):
        forwarders = _listed(forward)
        forward = {".": forwarders} if forwarders else {}
    forwarded = {name_of(zone): _servers(servers, DNS_PORT) for zone, servers in forward.items()}
    stubs = {name_of(zone): _servers(servers, port) for zone, servers in (stub or {}).items()}
    if both := forwarded.keys() & stubs.keys():
        raise ValueError(f"{names.to_text(min(both))} cannot be both a forward zone and a stub zone")
    roots = _servers(hints.ROOT_SERVERS if root_servers is None else root_servers, port)
    if any(server.is_encrypted for server in roots):
        raise ValueError("a root server is an address; an encrypted one can be a stub zone's")
    if family not in ADDRESS_TYPES:
        raise ValueError(f"{family!r} is not an address family; they are {', '.join(ADDRESS_TYPES)}")
    if family != "any":
        roots = [server for server in roots if (":" in server.address) == (family == "ipv6")]
    if not roots and names.ROOT not in forwarded | stubs:
        raise ValueError(f"address-family: no root server has an {family} address")
    return Routes(roots, forwarded, stubs, port, primes=root_servers is None, minimises=minimises, family=family)


def mixed_lists(configured: Routes) -> list[Finding]:
    """A warning for each zone that has both encrypted and plain servers."""
    findings: list[Finding] = []
    for setting, zones in (("forward", configured.forward), ("stub", configured.stub)):
        for zone, servers in zones.items():
            written = [_as_written(server) for server in servers]
            findings += mixed_transports.check(f'{setting}."{names.to_text(zone)}"', written)
    return findings


def _as_written(server: Server) -> str:
    if server.is_encrypted or server.port == DNS_PORT:
        return server.address
    return format_endpoint(*server)


def _listed(texts: Iterable[str]) -> list[str]:
    """The texts as a list. A single text counts as a list of one."""
    if isinstance(texts, bytes | bytearray):
        raise TypeError("names and servers are given as str, and not as bytes")
    if isinstance(texts, str | dns.name.Name):
        return [texts]
    return list(texts)


def _servers(texts: Iterable[str], port: int) -> list[Server]:
    servers = [Server(*parse_server(text, port)) for text in _listed(texts)]
    if not servers:
        raise ValueError("a list of servers cannot be empty")
    if any(server.is_encrypted and parse_url(server.address).scheme == "https" for server in servers):
        extras.require("doh")
    return servers


def dialer(tls_ca: str | os.PathLike[str] | None) -> Dialer:
    """The transport on real sockets. `tls_ca` replaces the system's certificate authorities."""
    return Dialer(Tls(Path(tls_ca) if tls_ca else None))


def negative_anchors(insecure: Iterable[str] | Mapping[str, datetime | float]) -> dict[bytes, float]:
    """Each negative trust anchor, and the moment when it ends."""
    if isinstance(insecure, Mapping):
        return {name_of(name): times.to_seconds(end) for name, end in insecure.items()}
    return dict.fromkeys(map(name_of, _listed(insecure)), math.inf)


def engine(
    settings: Settings,
    anchors: Sequence[trust.Anchor],
    state: Path | None = None,
    transport: Transport | None = None,
    clock: Clock | None = None,
) -> Engine:
    """A resolver engine, by default on real sockets and the real clock. `state` is the RFC 5011 state directory."""
    static = {anchor.zone for anchor in anchors if anchor.is_static}
    clock = clock or time.time
    authenticator = Authenticator(settings.policy, settings.clock_skew)
    storage = AnchorState(state) if state else None
    tracker = AnchorTracker(trust.by_zone(anchors, settings.policy), authenticator, clock, storage, static)
    new_engine = Engine(settings, tracker, transport or Dialer(), clock, lambda: secrets.randbits(16))
    new_engine.anchor_warnings += trust.unusable(anchors, settings.policy)
    return new_engine


def legacy_engine(
    settings: Settings, trusted: Trusted, dialect: Dialect, transport: Transport | None, clock: Clock
) -> LegacyEngine:
    """A resolver engine for a KEY, SIG and NXT dialect."""
    return LegacyEngine(settings, trusted, dialect, transport or Dialer(), clock, lambda: secrets.randbits(16))
