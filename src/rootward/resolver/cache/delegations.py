"""The delegation cache, which says whom to ask: the configured zones, and the delegations learnt from referrals.

Only the parent's NS records and glue are used, so a zone cannot keep itself alive after its parent has dropped it.
None of this is authenticated, and none of it is ever given to a client.
"""

import ipaddress
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from msgspec import Struct

from rootward import limits
from rootward.cache import Cache
from rootward.resolver.scrub import Referral
from rootward.resolver.upstream import Server
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes, times
from rootward.wire.message import Question
from rootward.wire.rrset import RRset

_THIS_NETWORK = ipaddress.ip_network("0.0.0.0/8")


class ZoneCut(Struct, frozen=True):
    """A zone and its servers. `is_recursive` marks a forward zone, whose servers are resolvers."""

    zone: bytes
    servers: tuple[Server, ...]
    hosts: tuple[bytes, ...] = ()
    """The name servers to look up if those addresses do not serve. Those without glue come first."""
    expires: float = math.inf
    is_recursive: bool = False

    def has_servers_of(self, other: "ZoneCut") -> bool:
        """Whether `other` has no address and no name server that this one lacks."""
        return set(other.servers) <= set(self.servers) and set(other.hosts) <= set(self.hosts)


AddressFamily = Literal["any", "ipv4", "ipv6"]
ADDRESS_TYPES: dict[AddressFamily, tuple[int, ...]] = {
    "any": (rtypes.A, rtypes.AAAA),
    "ipv4": (rtypes.A,),
    "ipv6": (rtypes.AAAA,),
}


class Routes(Struct, frozen=True):
    """Where the configuration sends queries.

    `forward` and `stub` have the servers for each zone. With the root in neither, iteration starts at `hints`.
    """

    hints: Sequence[Server]
    forward: Mapping[bytes, Sequence[Server]] = {}
    stub: Mapping[bytes, Sequence[Server]] = {}
    port: int = 53
    """The port of the servers that referrals name."""
    primes: bool = False
    """Whether to ask the hints for the current root servers (RFC 8109)."""
    minimises: bool = True
    """Whether to use QNAME minimisation (RFC 9156)."""
    family: AddressFamily = "any"
    """The family of the addresses that are learnt. The configured ones are used as they are."""


class DelegationCache:
    """The configured zones, and the zone cuts and glue that referrals have brought."""

    def __init__(self, routes: Routes, capacity: int, clock: Clock) -> None:
        self._port = routes.port
        self._clock = clock
        self.address_types = ADDRESS_TYPES[routes.family]
        self.hints = ZoneCut(names.ROOT, tuple(routes.hints))
        self._allows_loopback = any(ipaddress.ip_address(server.address).is_loopback for server in routes.hints)
        self._configured = {zone: ZoneCut(zone, tuple(servers)) for zone, servers in routes.stub.items()}
        for zone, forwarders in routes.forward.items():
            self._configured[zone] = ZoneCut(zone, tuple(forwarders), is_recursive=True)
        self._learnt: Cache[bytes, ZoneCut] = Cache(capacity * 2 // 3)
        self._glue: Cache[Question, tuple[tuple[Server, ...], float]] = Cache(capacity // 3)

    @property
    def memory(self) -> int:
        return self._learnt.size + self._glue.size

    def glue(self, lookup: Question) -> tuple[Server, ...]:
        """A host's addresses from the glue of any referral. They may work where the host's own zone does not."""
        if entry := self._glue.get(lookup):
            servers, expires = entry
            if self._clock() < expires:
                return servers
        return ()

    def closest(self, name: bytes) -> ZoneCut:
        """The closest known zone cut at or above the name, or else the root hints."""
        now = self._clock()
        for zone in names.ancestry(name):
            cut = self._configured.get(zone) or self._learnt.get(zone)
            if cut and now < cut.expires:
                return cut
        return self.hints

    def is_routed_away(self, name: bytes, zone: bytes) -> bool:
        """Whether the name lies in a configured zone below `zone`, whose servers alone may speak for it."""
        return any(step in self._configured for step in names.descent(zone, name))

    def learn(self, referral: Referral, parent: ZoneCut) -> ZoneCut:
        """Cache a referral's delegation and glue, for no longer than the parent's own delegation."""
        zone = referral.servers.owner
        hosts_with_glue = {rrset.owner for rrset in referral.glue}
        # Looking up a server inside the zone would only lead back to its glue.
        hosts = [host for host in map(bytes.lower, referral.servers.rdatas) if not names.is_within(host, zone)]
        hosts = sorted(hosts, key=hosts_with_glue.__contains__)[: limits.ADDRESSES_PER_DELEGATION.value]
        ttl = min([times.DAY, referral.servers.ttl, *(rrset.ttl for rrset in referral.glue)])
        cut = ZoneCut(zone, self.servers_at(referral.glue), tuple(hosts), min(parent.expires, self._clock() + ttl))
        self.remember(cut)
        for rrset in referral.glue[: limits.ADDRESSES_PER_DELEGATION.value]:
            servers = self.servers_at([rrset])
            self._glue.put(Question(rrset.owner, rrset.rtype), (servers, cut.expires), 300 + 150 * len(servers))
        return cut

    def remember(self, cut: ZoneCut) -> None:
        self._learnt.put(cut.zone, cut, 300 + 150 * len(cut.servers) + sum(50 + len(host) for host in cut.hosts))

    def is_learnt(self, cut: ZoneCut) -> bool:
        """Whether the zone cut came from a referral, and so has a parent that can be asked again."""
        return cut.zone != names.ROOT and cut.zone not in self._configured

    def forget(self, zone: bytes) -> None:
        self._learnt.pop(zone)

    def servers_at(self, addresses: Iterable[RRset]) -> tuple[Server, ...]:
        """The servers at those addresses in A and AAAA RRsets that may be asked."""
        rdatas: list[bytes] = []
        for rrset in addresses:
            if rrset.rtype in self.address_types:
                rdatas += rrset.rdatas
        distinct = dict.fromkeys(rdatas[: limits.ADDRESSES_PER_DELEGATION.value])
        usable = filter(self._may_ask, map(ipaddress.ip_address, distinct))
        return tuple(Server(str(address), self._port) for address in usable)

    def _may_ask(self, address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bool:
        """A zone must not be able to aim queries at this machine or at link-local addresses."""
        if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
            return False
        if address.is_loopback:
            return self._allows_loopback
        is_local = address.is_link_local or address.is_unspecified or address in _THIS_NETWORK
        return not (is_local or address.is_multicast or (address.version == 4 and address.is_reserved))
