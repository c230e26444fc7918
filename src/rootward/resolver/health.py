"""Which servers answer, and how quickly (RFC 1035 §7.2, RFC 9520 §3)."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from rootward.cache import Cache
from rootward.resolver.upstream import Server
from rootward.validator.chain import Clock

_UNKNOWN = 0.1
"""The round trip assumed of a new server, which is low enough for it to be tried."""
_BAND = 0.03
"""Servers this close to the quickest share the load, and a forger cannot tell which will be asked."""
_FORGET_AFTER = 600
_DOWN_AFTER = 6
"""Failures in a row. One question causes at most three, so it cannot take a server down."""
_LAME_PENALTY = 1.0
_SHORTEST_WAIT, _FIRST_WAIT, _LONGEST_WAIT = 0.4, 0.8, 3.0


class _Record(Struct, gc=False):
    round_trip: float
    changed: float
    failures: int = 0
    down_until: float = 0
    has_answered: bool = False


class Health:
    def __init__(self, capacity: int, clock: Clock, random: Callable[[], int]) -> None:
        self._clock, self._random = clock, random
        self.records: Cache[Server, _Record] = Cache(capacity)
        self.lame: Cache[tuple[Server, bytes], float] = Cache(capacity)

    def is_down(self, server: Server) -> bool:
        return self._clock() < self._record(server).down_until

    def choose(self, servers: Sequence[Server], zone: bytes) -> Server:
        if len(servers) == 1:
            return servers[0]
        now = self._clock()
        costs = [
            self._record(server).round_trip + _LAME_PENALTY * (now < (self.lame.get((server, zone)) or 0))
            for server in servers
        ]
        limit = min(costs) + _BAND
        best = [server for server, cost in zip(servers, costs, strict=True) if cost <= limit]
        return best[self._random() % len(best)]

    def patience(self, server: Server) -> float:
        record = self._record(server)
        return min(max(3 * record.round_trip, _SHORTEST_WAIT), _LONGEST_WAIT) if record.has_answered else _FIRST_WAIT

    def answered(self, server: Server, took: float) -> None:
        record = self._record(server)
        smoothed = 0.7 * record.round_trip + 0.3 * took if record.has_answered and not record.failures else took
        self.records.put(server, _Record(smoothed, self._clock(), has_answered=True), 200)

    def failed(self, server: Server, asked: float) -> None:
        """Queries that were lost together count once, and not at all if a later one was answered."""
        record, now = self._record(server), self._clock()
        if record.changed <= asked:
            record.failures += 1
            record.round_trip, record.changed = min(2 * max(record.round_trip, _UNKNOWN), _LONGEST_WAIT), now
            if record.failures >= _DOWN_AFTER:
                record.down_until = now + 5 * 2 ** min(record.failures - _DOWN_AFTER, 4)
            self.records.put(server, record, 200)

    def was_lame(self, server: Server, zone: bytes) -> None:
        """It is still asked if no other will do."""
        self.lame.put((server, zone), self._clock() + _FORGET_AFTER, 300)

    def _record(self, server: Server) -> _Record:
        record = self.records.get(server)
        return record if record and self._clock() < record.changed + _FORGET_AFTER else _Record(_UNKNOWN, 0)
