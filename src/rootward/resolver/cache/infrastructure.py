"""The infrastructure cache: how quickly each server answers, and how it has failed (RFC 1035 §7.2, RFC 9520 §3).

It only ranks servers and sets waits. A failure is charged to the narrowest thing that it shows:

- A lost packet or a SERVFAIL may be about that one question. It is forgotten with the server's next answer.
- A failure over TCP, a path that drops large datagrams and a lack of EDNS change only how the server is asked.
- Lameness and bogus data count for that zone alone.
- A query that could not leave this machine counts against no server.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

from msgspec import Struct

from rootward.cache import Cache
from rootward.resolver.upstream import ENCRYPTED, USUAL, QueryMode, Server
from rootward.validator.chain import Clock

SERVER_TIMEOUT = 0.4
"""By default, the shortest wait before a question is sent again."""
_FORGET_AFTER = 600
_BAND = 0.03
"""Servers this close to the quickest share the load, and a forger cannot tell which will be asked."""
_UNKNOWN = 0.1
"""A new server is taken to be this much slower than this machine's link, which is little enough to be tried."""
_LARGEST_ALLOWANCE = 0.5
"""The most that is added to a wait for a round trip that varies. It can be small, since a late answer is still used."""
_LONGEST_WAIT = 5.0
_LONGEST_FIRST_WAIT = 1
"""The longest wait while no server at all has answered yet."""
_SUSPECT_AFTER = 3
"""Questions in a row, about one zone, that went unanswered."""
_NO_ROUTE_TTL = 60
_PROBE_INTERVAL = 2

# What is added to a server's round trip when servers are compared, in seconds.
_SILENCE_PENALTY = 0.4
_SILENCE_HALF_LIFE = 60
_LAME_PENALTY = 10
_BOGUS_PENALTY = 20
_DEAD_PENALTY = 40
_NO_ROUTE_PENALTY = 80


class Host(Struct, gc=False):
    """What is known of one address, whatever the zone."""

    changed: float
    """When this was last updated. It is forgotten `_FORGET_AFTER` seconds later."""
    round_trip: float | None = None
    """The smoothed round-trip time, in seconds."""
    variation: float = 0
    timeouts: int = 0
    """How many there have been since its last answer."""
    events: int = 0
    """It counts answers and timeouts, so that a query can tell what has happened since it was sent."""
    mode: QueryMode = USUAL
    mode_until: float = 0
    no_tcp_until: float = 0


class ZoneServer(Struct):
    """What is known of one server for one zone."""

    changed: float
    misses: int = 0
    """How many questions in a row it has not answered."""
    lame_until: float = 0
    bogus_until: float = 0
    is_dead: bool = False
    """It has been silent to a control question as well. It now gets one query of a type at a time, as a probe."""
    probed_types: set[int] = set()
    probed_at: float = -math.inf

    @property
    def is_suspect(self) -> bool:
        return self.misses >= _SUSPECT_AFTER


class InfrastructureCache:
    """Keeps each server's round-trip time and failures, and chooses among servers by them."""

    def __init__(
        self, capacity: int, clock: Clock, random: Callable[[], int], shortest_wait: float = SERVER_TIMEOUT
    ) -> None:
        self._clock = clock
        self._random = random
        self._shortest_wait = shortest_wait
        self._hosts: Cache[Server, Host] = Cache(capacity // 2)
        self._zone_servers: Cache[tuple[Server, bytes], ZoneServer] = Cache(capacity // 2)
        self._recent_round_trips: deque[float] = deque(maxlen=16)
        self._timeouts_before_any_answer = 0
        self._no_route_until: dict[int, float] = {}
        """By address family."""

    @property
    def memory(self) -> int:
        return self._hosts.size + self._zone_servers.size

    @property
    def link_delay(self) -> float:
        """The quickest of the recent round trips, which is about what this machine's own link takes."""
        return min(self._recent_round_trips.copy(), default=0)

    def host(self, server: Server) -> Host:
        """What is known of the address. The record is blank if nothing is recent."""
        host = self._hosts.get(server)
        if host and self._clock() < host.changed + _FORGET_AFTER:
            return host
        return Host(0)

    def zone_server(self, server: Server, zone: bytes) -> ZoneServer:
        """What is known of the server for this zone. The record is blank if nothing is recent."""
        zone_server = self._zone_servers.get((server, zone))
        if zone_server and self._clock() < zone_server.changed + _FORGET_AFTER:
            return zone_server
        return ZoneServer(0)

    def choose(self, servers: Sequence[Server], zone: bytes) -> Server:
        """Server selection: pick at random among the servers whose cost is within `_BAND` of the lowest."""
        if len(servers) == 1:
            return servers[0]
        unknown = self.link_delay + _UNKNOWN
        costs = [self._cost(server, zone, unknown) for server in servers]
        limit = min(costs) + _BAND
        best = [server for server, cost in zip(servers, costs, strict=True) if cost <= limit]
        return best[self._random() % len(best)]

    def _cost(self, server: Server, zone: bytes, unknown: float) -> float:
        """The server's round trip, or `unknown` for a new server, plus a penalty for each recent failure."""
        now = self._clock()
        host = self.host(server)
        zone_server = self.zone_server(server, zone)
        cost = unknown if host.round_trip is None else host.round_trip
        if host.timeouts:  # The penalty fades, so that one lost packet does not demote a near server for long.
            half_lives = max(now - host.changed, 0) / _SILENCE_HALF_LIFE
            cost += _SILENCE_PENALTY * host.timeouts * 0.5**half_lives
        if zone_server.is_suspect:
            cost += _SILENCE_PENALTY
        if now < zone_server.lame_until:
            cost += _LAME_PENALTY
        if now < zone_server.bogus_until:
            cost += _BOGUS_PENALTY
        if zone_server.is_dead:
            cost += _DEAD_PENALTY
        if now < self._no_route_until.get(_family(server), 0):
            cost += _NO_ROUTE_PENALTY
        return cost

    def expected_wait(self, server: Server | None = None) -> float:
        """How long an answer may take before it is overdue (RFC 6298 §2).

        For a new server, the delay of this machine's link stands in for its round trip.
        """
        host = self.host(server) if server else Host(0)
        if host.round_trip is not None:
            allowance = min(4 * host.variation, _LARGEST_ALLOWANCE)
            wait = host.round_trip + max(allowance, host.round_trip / 2)
        elif self._recent_round_trips:
            wait = 2 * self.link_delay
        else:
            doublings = min(self._timeouts_before_any_answer, 2)
            wait = min(SERVER_TIMEOUT * 2**doublings, _LONGEST_FIRST_WAIT)
        return max(min(wait, _LONGEST_WAIT), self._shortest_wait)

    def mode_for(self, server: Server) -> QueryMode:
        """The mode in which to ask the server first."""
        if server.is_encrypted:
            return ENCRYPTED
        host = self.host(server)
        return host.mode if self._clock() < host.mode_until else USUAL

    def lacks_tcp(self, server: Server) -> bool:
        return self._clock() < self.host(server).no_tcp_until

    def responded(self, server: Server, zone: bytes, round_trip: float | None) -> None:
        """Note any response at all. A response over TCP has no round trip to compare with others."""
        host = self._changed_host(server)
        host.timeouts = 0
        host.events += 1
        if round_trip is not None:
            self._recent_round_trips.append(round_trip)
            _measure(host, round_trip)
        if zone_server := self._zone_servers.get((server, zone)):
            zone_server.misses = 0
            zone_server.is_dead = False
        self._no_route_until.pop(_family(server), None)

    def was_silent(self, server: Server, zone: bytes, events_when_asked: int, *, is_repeat: bool) -> None:
        """Note a timeout. Queries that were lost together count once, and not at all if a later one was answered."""
        self._timeouts_before_any_answer += 1
        if self.host(server).events != events_when_asked:
            return
        host = self._changed_host(server)
        host.timeouts += 1
        host.events += 1
        if not is_repeat:
            self._changed_zone_server(server, zone).misses += 1

    def failed_control_question(self, server: Server, zone: bytes) -> None:
        """Mark the server dead for the zone, unless it has answered something since its last timeout."""
        if self.host(server).timeouts:
            self._changed_zone_server(server, zone).is_dead = True

    def claim_probe(self, server: Server, zone: bytes) -> bool:
        """Whether a background probe of the server is due. If so, it is noted as sent."""
        zone_server = self._changed_zone_server(server, zone)
        if 0 <= self._clock() - zone_server.probed_at < _PROBE_INTERVAL:
            return False
        zone_server.probed_at = self._clock()
        return True

    def lacks_ipv4(self) -> bool:
        return self._clock() < self._no_route_until.get(4, 0)

    def had_no_route(self, server: Server) -> None:
        """Note that a query could not leave this machine. The other address family goes first for a while."""
        self._no_route_until[_family(server)] = self._clock() + _NO_ROUTE_TTL

    def failed_over_tcp(self, server: Server) -> None:
        host = self._changed_host(server)
        host.no_tcp_until = self._clock() + _FORGET_AFTER
        if host.mode.edns:
            host.mode = USUAL

    def needs(self, server: Server, mode: QueryMode) -> None:
        """Note that the server must be asked in this mode."""
        host = self._changed_host(server)
        host.mode = mode
        host.mode_until = self._clock() + _FORGET_AFTER

    def was_lame(self, server: Server, zone: bytes) -> None:
        """Note that the server gave no answer where another did. It is still asked if no other will do."""
        self._changed_zone_server(server, zone).lame_until = self._clock() + _FORGET_AFTER

    def was_useful(self, server: Server, zone: bytes) -> None:
        if zone_server := self._zone_servers.get((server, zone)):
            zone_server.lame_until = 0

    def gave_bogus_data(self, server: Server, zone: bytes) -> None:
        self._changed_zone_server(server, zone).bogus_until = self._clock() + _FORGET_AFTER

    def _changed_host(self, server: Server) -> Host:
        host = self.host(server)
        host.changed = self._clock()
        self._hosts.put(server, host, 200)
        return host

    def _changed_zone_server(self, server: Server, zone: bytes) -> ZoneServer:
        zone_server = self.zone_server(server, zone)
        zone_server.changed = self._clock()
        self._zone_servers.put((server, zone), zone_server, 400 + len(zone))
        return zone_server


def _measure(host: Host, round_trip: float) -> None:
    """Fold a new round trip into the host's smoothed figures.

    As in RFC 6298 §2, but with more weight on the new figure, since a server is asked less often than TCP sends.
    """
    if host.round_trip is None:
        host.round_trip = round_trip
        host.variation = round_trip / 4
    else:
        host.variation += (abs(round_trip - host.round_trip) - host.variation) / 4
        host.round_trip += (round_trip - host.round_trip) / 4


def _family(server: Server) -> int:
    """The IP version of the server's address. It is 0 for an encrypted server, whose URL may have a host name."""
    if server.is_encrypted:
        return 0
    return 6 if ":" in server.address else 4
