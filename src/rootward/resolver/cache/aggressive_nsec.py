"""Answer from validated NSEC and NSEC3 records and wildcards that are already held (RFC 8198).

This only picks the records. Whether they prove anything is left to the validator's own provers.
"""

import threading
from bisect import bisect_left, bisect_right, insort

from msgspec import Struct

from rootward.cache import Cache
from rootward.dnssec import nsec3
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.nsec import NsecProver
from rootward.validator.nsec3 import Nsec3Prover, usable_records
from rootward.validator.proof import NotProven, Prover
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import Judged, denial_step
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset, memory_of

_DEEPEST = 8
"""Labels below the apex. A longer name is not worth its hashes."""
_NEVER_EXPANDED = (rtypes.NSEC, rtypes.NSEC3)
_NARROW_SPAN = 1 << 64
"""No two real names have hashes this close."""
_JUST_AFTER = (b"\0", b"!")
_JUST_BEFORE = (b"\xff", b"~")
"""How the labels end that online signers make up, to stand next to the name that they deny."""
_Key = tuple[bytes, int, bytes]
"""The zone, the type, and the record's place in its chain or else its owner."""


class _Chain(Struct):
    parameters: Nsec3Param | None
    steps: tuple[Step, ...]
    places: list[bytes] = []


class AggressiveNsecCache:
    def __init__(self, capacity: int, most_iterations: int) -> None:
        self._most_iterations = most_iterations
        self.records: Cache[_Key, tuple[RRset, float]] = Cache(capacity, self._unlist)
        self._chains: dict[bytes, _Chain] = {}
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._chains)

    def learn(self, link: Judged, ttl: int, now: float) -> None:
        """From a secure reply. RFC 9077 §3.4: `ttl` is capped by the SOA's."""
        reply = link.reply
        with self._lock:
            for rrset in reply.authority:
                if rrset.rtype == rtypes.SOA:
                    self._put((reply.zone, rtypes.SOA, reply.zone), rrset, now + ttl)
                elif not reply.is_compact and len(rrset.rdatas) == 1 and not _is_made_to_order(reply.zone, rrset):
                    self._list(reply.zone, rrset, link.verdict.chain[:-1], now + ttl)
            if link.wildcard and len(reply.answer) == 1 and reply.answer[0].rtype not in _NEVER_EXPANDED:
                self._put((reply.zone, reply.answer[0].rtype, link.wildcard), reply.answer[0], now + ttl)

    def _put(self, key: _Key, rrset: RRset, expires: float) -> None:
        self.records.put(key, (rrset, expires), 200 + memory_of([rrset]))

    def _list(self, zone: bytes, rrset: RRset, steps: tuple[Step, ...], expires: float) -> None:
        parameters, place = None, names.sort_key(rrset.owner)
        if rrset.rtype == rtypes.NSEC3:
            record, place = Nsec3.from_wire(rrset.rdatas[0]), nsec3.hash_in_owner(rrset.owner, zone) or b""
            if record.flags or not place:  # RFC 8198 §5.2: an opt-out span proves nothing.
                return
            parameters = record.parameters
            # A secure reply may carry records that its proof did not use, and that no validator would hash for.
            if parameters.hash_algorithm != nsec3.SHA1 or parameters.iterations > self._most_iterations:
                return
        chain = self._chains.get(zone)
        if chain is None or chain.parameters != parameters:
            chain = self._chains[zone] = _Chain(parameters, steps)
        index = bisect_left(chain.places, place)
        if chain.places[index : index + 1] != [place]:
            insort(chain.places, place)
        self._put((zone, rtypes.NSEC, place), rrset, expires)

    def _unlist(self, key: _Key) -> None:
        zone, rtype, place = key
        if rtype == rtypes.NSEC and (chain := self._chains.get(zone)):
            index = bisect_left(chain.places, place)
            if chain.places[index : index + 1] == [place]:
                del chain.places[index]
            if not chain.places:
                del self._chains[zone]

    def answer(self, name: bytes, rtype: int, zone: bytes, now: float) -> Judged | None:
        """`zone` is the closest one that is known to hold the name."""
        with self._lock:
            chain = self._chains.get(zone)
            if chain is None or rtype in (rtypes.ANY, rtypes.RRSIG, rtypes.NSEC):
                return None
            try:
                return self._synthesize(name, rtype, zone, chain, now)
            except (NotProven, OverBudget):
                return None

    def _synthesize(self, name: bytes, rtype: int, zone: bytes, chain: _Chain, now: float) -> Judged:
        proof, encloser = self._about(name, zone, chain, now)
        wildcard = names.wildcard(encloser) if encloser != name else None
        if wildcard:
            source = self._held((zone, rtype, wildcard), now) or self._held((zone, rtypes.CNAME, wildcard), now)
            if source and rtype != rtypes.DS:
                _prover(name, zone, chain, proof).no_closer_match(name, encloser)
                return _expanded(name, rtype, zone, source, proof, chain)
            proof.append(self._at_or_before(wildcard, zone, chain, now))
        if not (soa := self._held((zone, rtypes.SOA, zone), now)):
            raise NotProven
        prover = _prover(name, zone, chain, proof)
        try:
            kind, proven = Kind.NO_NAME, prover.no_name(name)
        except NotProven:
            kind, proven = Kind.NO_DATA, prover.no_data(name, rtype)
        kind = Kind.NO_DATA if proven.is_empty_non_terminal else kind
        if proven.doubt or rtypes.NXNAME in proven.types:
            raise NotProven
        reply = Reply(name, rtype, kind, (), (soa, *dict.fromkeys(proof)), zone)
        return Judged(reply, Verdict(Security.SECURE, (), (*chain.steps, denial_step(reply))))

    def _about(self, name: bytes, zone: bytes, chain: _Chain, now: float) -> tuple[list[RRset], bytes]:
        """The records that should show the closest name that exists, and that name."""
        if chain.parameters is None:
            nsec = self._at_or_before(name, zone, chain, now)
            ends = nsec.owner, Nsec.from_wire(nsec.rdatas[0]).next_name
            return [nsec], max([names.common_ancestor(name, end) for end in ends], key=len)
        below: list[RRset] = []
        for candidate in [zone, *names.descent(zone, name)][::-1][:_DEEPEST]:
            digest = nsec3.hash_name(candidate, chain.parameters)
            if rrset := self._held((zone, rtypes.NSEC, digest), now):
                return [rrset, *below], candidate
            below = [rrset] if (rrset := self._before(digest, zone, chain, now)) else []
        raise NotProven

    def _at_or_before(self, name: bytes, zone: bytes, chain: _Chain, now: float) -> RRset:
        place = nsec3.hash_name(name, chain.parameters) if chain.parameters else names.sort_key(name)
        if rrset := self._before(place, zone, chain, now):
            return rrset
        raise NotProven

    def _before(self, place: bytes, zone: bytes, chain: _Chain, now: float) -> RRset | None:
        return self._held((zone, rtypes.NSEC, chain.places[bisect_right(chain.places, place) - 1]), now)

    def _held(self, key: _Key, now: float) -> RRset | None:
        entry = self.records.get(key)
        return entry[0].with_ttl(int(entry[1] - now)) if entry and now < entry[1] else None


def _is_made_to_order(zone: bytes, rrset: RRset) -> bool:
    """Whether a server has signed it for one denial (RFC 4470, RFC 9824). Its types may be untrue of the name."""
    if rrset.rtype == rtypes.NSEC3:
        start = nsec3.hash_in_owner(rrset.owner, zone) or b""
        end = Nsec3.from_wire(rrset.rdatas[0]).next_hash
        return 0 < int.from_bytes(end) - int.from_bytes(start) < _NARROW_SPAN
    following = Nsec.from_wire(rrset.rdatas[0]).next_name
    return names.first_label(following).endswith(_JUST_AFTER) or names.first_label(rrset.owner).endswith(_JUST_BEFORE)


def _prover(name: bytes, zone: bytes, chain: _Chain, proof: list[RRset]) -> Prover:
    if any((rrset.rtype == rtypes.NSEC3) != bool(chain.parameters) for rrset in proof):
        raise NotProven
    if chain.parameters is None:
        return NsecProver(zone, proof)
    return Nsec3Prover(zone, usable_records(zone, proof), Budget(name, rtypes.NSEC3))


def _expanded(name: bytes, rtype: int, zone: bytes, source: RRset, proof: list[RRset], chain: _Chain) -> Judged:
    target = source.rdatas[0].lower() if source.rtype != rtype else None
    rrset = source.with_owner(name)
    reply = Reply(name, rtype, Kind.ALIAS if target else Kind.ANSWER, (rrset,), tuple(proof[-1:]), zone, target)
    step = Step(*rrset.subject, "made from a validated wildcard, with proof that no name is closer")
    return Judged(reply, Verdict(Security.SECURE, (), (*chain.steps, step)))
