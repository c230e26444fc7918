"""Answer from validated NSEC and NSEC3 records and wildcards that are already cached (RFC 8198).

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
from rootward.validator.validator import ValidationResult, denial_step
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset, memory_of

_DEEPEST = 8
"""How many of a name's ancestors are tried as its closest encloser. A longer name is not worth its hashes."""
_NEVER_EXPANDED = (rtypes.NSEC, rtypes.NSEC3)
_NARROW_SPAN = 1 << 64
"""No two real names have hashes this close."""
_JUST_AFTER = (b"\0", b"!")
_JUST_BEFORE = (b"\xff", b"~")
"""How the labels end that online signers make up, to stand next to the name that they deny."""
_Key = tuple[bytes, int, bytes]
"""The zone, the type, and the record's position in its chain or else its owner. NSEC3 is filed under the type NSEC."""


class _Chain(Struct):
    """The index of what is cached of one zone's NSEC or NSEC3 chain."""

    parameters: Nsec3Param | None
    """None for an NSEC chain."""
    steps: tuple[Step, ...]
    """The chain of trust down to the zone."""
    positions: list[bytes] = []
    """In ascending order: the sort keys of the NSEC records' owners, or the hashes of the NSEC3 records' owners."""


class AggressiveNsecCache:
    """Caches secure NSEC, NSEC3, SOA and wildcard records, and synthesizes replies from them."""

    def __init__(self, capacity: int, max_iterations: int) -> None:
        self._most_iterations = max_iterations
        self.records: Cache[_Key, tuple[RRset, float]] = Cache(capacity, self._remove_from_chain)
        self._chains: dict[bytes, _Chain] = {}
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._chains)

    def learn(self, result: ValidationResult, ttl: int, now: float) -> None:
        """Keep the useful records of a secure reply. `ttl` is already capped by the SOA's (RFC 9077 §3.4)."""
        reply = result.reply
        with self._lock:
            for rrset in reply.authority:
                if rrset.rtype == rtypes.SOA:
                    self._put((reply.zone, rtypes.SOA, reply.zone), rrset, now + ttl)
                elif not reply.is_compact and len(rrset.rdatas) == 1 and not _is_minimally_covering(reply.zone, rrset):
                    self._add_to_chain(reply.zone, rrset, result.verdict.chain[:-1], now + ttl)
            if result.wildcard and len(reply.answer) == 1 and reply.answer[0].rtype not in _NEVER_EXPANDED:
                self._put((reply.zone, reply.answer[0].rtype, result.wildcard), reply.answer[0], now + ttl)

    def _put(self, key: _Key, rrset: RRset, expires: float) -> None:
        self.records.put(key, (rrset, expires), 200 + memory_of([rrset]))

    def _add_to_chain(self, zone: bytes, rrset: RRset, steps: tuple[Step, ...], expires: float) -> None:
        parameters = None
        position = names.sort_key(rrset.owner)
        if rrset.rtype == rtypes.NSEC3:
            record = Nsec3.from_wire(rrset.rdatas[0])
            position = nsec3.hash_in_owner(rrset.owner, zone) or b""
            if record.flags or not position:  # RFC 8198 §5.2: an opt-out span proves nothing.
                return
            parameters = record.parameters
            # A secure reply may carry records that its proof did not use, and that no validator would hash for.
            if parameters.hash_algorithm != nsec3.SHA1 or parameters.iterations > self._most_iterations:
                return
        chain = self._chains.get(zone)
        if chain is None or chain.parameters != parameters:
            chain = self._chains[zone] = _Chain(parameters, steps)
        index = bisect_left(chain.positions, position)
        if chain.positions[index : index + 1] != [position]:
            insort(chain.positions, position)
        self._put((zone, rtypes.NSEC, position), rrset, expires)

    def _remove_from_chain(self, key: _Key) -> None:
        """Drop a record that the cache has evicted from its chain's index."""
        zone, rtype, position = key
        chain = self._chains.get(zone)
        if rtype != rtypes.NSEC or chain is None:
            return
        index = bisect_left(chain.positions, position)
        if chain.positions[index : index + 1] == [position]:
            del chain.positions[index]
        if not chain.positions:
            del self._chains[zone]

    def answer(self, name: bytes, rtype: int, zone: bytes, now: float) -> ValidationResult | None:
        """A secure reply, if the cached records prove one. `zone` is the closest that is known to hold the name."""
        with self._lock:
            chain = self._chains.get(zone)
            if chain is None or rtype in (rtypes.ANY, rtypes.RRSIG, rtypes.NSEC):
                return None
            try:
                return self._synthesize(name, rtype, zone, chain, now)
            except (NotProven, OverBudget):
                return None

    def _synthesize(self, name: bytes, rtype: int, zone: bytes, chain: _Chain, now: float) -> ValidationResult:
        """A wildcard's answer, NXDOMAIN or NODATA. Raises NotProven and OverBudget."""
        proof, encloser = self._encloser_proof(name, zone, chain, now)
        if encloser != name:
            wildcard = names.wildcard(encloser)
            source = self._fresh_rrset((zone, rtype, wildcard), now)
            if not source:
                source = self._fresh_rrset((zone, rtypes.CNAME, wildcard), now)
            if source and rtype != rtypes.DS:
                _prover(name, zone, chain, proof).no_closer_match(name, encloser)
                return _expanded(name, rtype, zone, source, proof, chain)
            proof.append(self._at_or_before(wildcard, zone, chain, now))
        soa = self._fresh_rrset((zone, rtypes.SOA, zone), now)
        if not soa:
            raise NotProven
        prover = _prover(name, zone, chain, proof)
        try:
            proven = prover.no_name(name)
            kind = Kind.NXDOMAIN
        except NotProven:
            proven = prover.no_data(name, rtype)
            kind = Kind.NODATA
        if proven.is_empty_non_terminal:
            kind = Kind.NODATA
        if proven.insecure_reason or rtypes.NXNAME in proven.types:
            raise NotProven
        reply = Reply(name, rtype, kind, (), (soa, *dict.fromkeys(proof)), zone)
        return ValidationResult(reply, Verdict(Security.SECURE, (), (*chain.steps, denial_step(reply))))

    def _encloser_proof(self, name: bytes, zone: bytes, chain: _Chain, now: float) -> tuple[list[RRset], bytes]:
        """The records that should prove the name's closest encloser, and that encloser. Raises NotProven."""
        if chain.parameters is None:
            nsec = self._at_or_before(name, zone, chain, now)
            ends = nsec.owner, Nsec.from_wire(nsec.rdatas[0]).next_name
            encloser = max([names.common_ancestor(name, end) for end in ends], key=len)
            return [nsec], encloser
        deepest_first = [zone, *names.descent(zone, name)][::-1]
        covering = None
        for candidate in deepest_first[:_DEEPEST]:
            digest = nsec3.hash_name(candidate, chain.parameters)
            if matching := self._fresh_rrset((zone, rtypes.NSEC, digest), now):
                proof = [matching, covering] if covering else [matching]
                return proof, candidate
            covering = self._before(digest, zone, chain, now)
        raise NotProven

    def _at_or_before(self, name: bytes, zone: bytes, chain: _Chain, now: float) -> RRset:
        """The cached record that should match or cover the name. Raises NotProven."""
        position = nsec3.hash_name(name, chain.parameters) if chain.parameters else names.sort_key(name)
        if rrset := self._before(position, zone, chain, now):
            return rrset
        raise NotProven

    def _before(self, position: bytes, zone: bytes, chain: _Chain, now: float) -> RRset | None:
        """The cached record at or before a position. Before the first comes the last, since the chain is a ring."""
        index = bisect_right(chain.positions, position) - 1
        return self._fresh_rrset((zone, rtypes.NSEC, chain.positions[index]), now)

    def _fresh_rrset(self, key: _Key, now: float) -> RRset | None:
        """The cached RRset with what is left of its TTL, unless it has expired."""
        if entry := self.records.get(key):
            rrset, expires = entry
            if now < expires:
                return rrset.with_ttl(int(expires - now))
        return None


def _is_minimally_covering(zone: bytes, rrset: RRset) -> bool:
    """Whether an online signer made the record for one denial (RFC 4470, RFC 9824).

    The types in such a record may be untrue of the name.
    """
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


def _expanded(
    name: bytes, rtype: int, zone: bytes, source: RRset, proof: list[RRset], chain: _Chain
) -> ValidationResult:
    """The reply that the wildcard RRset `source` gives for the name."""
    if source.rtype == rtype:
        kind = Kind.ANSWER
        target = None
    else:
        kind = Kind.CNAME_OR_DNAME
        target = source.rdatas[0].lower()
    rrset = source.with_owner(name)
    reply = Reply(name, rtype, kind, (rrset,), tuple(proof[-1:]), zone, target)
    step = Step(*rrset.subject, "made from a validated wildcard, with proof that no name is closer")
    return ValidationResult(reply, Verdict(Security.SECURE, (), (*chain.steps, step)))
