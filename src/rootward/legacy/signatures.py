"""SIG records, and who may make them.

A zone holds a name's SIGs as one RRset. To be worked on they are attached to what they cover, as RRSIGs are.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator

from rootward import limits
from rootward.dnssec import signatures
from rootward.dnssec.signatures import Attempt, KeySet, KeySigner
from rootward.findings import legacy, resolving, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.keys import private_algorithms
from rootward.keys.algorithms import ALGORITHMS, UnusableKey, Verify
from rootward.keys.key import Key
from rootward.keys.policy import HISTORIC
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect
from rootward.signer.settings import Timing
from rootward.validator.verdict import Security
from rootward.wire import algorithm_numbers, names, rtypes, times
from rootward.wire.records import Dnskey, Rrsig, type_covered
from rootward.wire.rrset import RRset, distinct
from rootward.zone.nodes import Node

_RSAMD5 = 1
_ONLY_THE_ZONES = frozenset({rtypes.KEY, rtypes.NXT, rtypes.SOA, rtypes.NS, rtypes.DNAME, rtypes.AXFR})
UNVERIFIABLE = frozenset({legacy.EXPIRY_ONLY.code, legacy.SIGNATURE_UNCHECKED.code})
"""The faults of a SIG that is in order, apart from its algorithm."""
_NOT_CHECKED = frozenset({legacy.SIGNATURE_UNCHECKED.code, resolving.VALIDATION_LIMIT.code})
Scope = Callable[[bytes, int], bool]
"""Whether the RRset of that owner, in lower case, and type may be signed."""


def attached(node: Node) -> Node:
    """RRSIGs are left out. The AXFR SIG hangs on an empty RRset of that type."""
    result = {rtype: rrset.signed_by(()) for rtype, rrset in node.items() if rrset.rdatas}
    if sigs := result.pop(rtypes.SIG, None):
        for data in sigs.rdatas:
            rrset = result.get(covered := type_covered(data)) or RRset(sigs.owner, covered, sigs.ttl, ())
            result[covered] = rrset.signed_by((*rrset.signatures, data))
    return result


def detached(node: Node) -> Node:
    result = {rtype: rrset.signed_by(()) for rtype, rrset in node.items() if rrset.rdatas}
    if signed := [rrset for rrset in node.values() if rrset.signatures]:
        sigs = distinct(rtypes.SIG, (data for rrset in signed for data in rrset.signatures))
        result[rtypes.SIG] = RRset(signed[0].owner, rtypes.SIG, min(rrset.ttl for rrset in signed), sigs)
    return result


def as_records(rrsets: Iterable[RRset]) -> Iterator[RRset]:
    """RFC 2065 §4.1.1: each RRset, and then its SIGs."""
    for rrset in rrsets:
        if rrset.rdatas:
            yield rrset.signed_by(())
        if rrset.signatures:
            yield RRset(rrset.owner, rtypes.SIG, rrset.ttl, rrset.signatures)


def signer_of(sig: bytes) -> bytes:
    return Rrsig.from_wire(sig).signer.lower()


def only_by(signer: bytes, rrset: RRset) -> RRset:
    return rrset.signed_by(tuple(data for data in rrset.signatures if signer_of(data) == signer))


def make(key: Key, rrset: RRset, timing: Timing, dialect: Dialect, records: bytes | None = None) -> bytes:
    """Over the RRset, unless other `records` are given. RFC 2065 §4.1.2 forbids leading zeros in RSA/MD5."""
    signer, moments = KeySigner(key), (times.to_serial(timing.inception), times.to_serial(timing.expiration))
    head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), *moments)
    signature = signer.sign(data if records is None else head + records)
    return head + (signature.lstrip(b"\0") if (dialect, key.algorithm) == (Dialect.RFC2065, _RSAMD5) else signature)


def can_check(key: Dnskey, dialect: Dialect) -> bool:
    if (dialect, key.algorithm) == (Dialect.RFC2065, key_records.EXPIRY_ONLY):
        return False
    return key.algorithm in ALGORITHMS or private_algorithms.is_registered(key)


def _why_unknown(key: Dnskey) -> str:
    if identifier := private_algorithms.identifier_of(key):
        return f"its private algorithm {identifier} is not registered"
    return f"{algorithm_numbers.to_text(key.algorithm)} is not implemented"


def state_after(failures: Iterable[Finding]) -> Security:
    """RFC 2065 §6: data is Bad only if "all SIG checks have explicitly failed". Otherwise it is still Pending."""
    is_open = any(finding.code in _NOT_CHECKED for finding in failures)
    return Security.INDETERMINATE if is_open else Security.BOGUS


def entity_scope(entity: bytes) -> Scope:
    """RFC 2065 §3.3: its own name, or the names in its wildcard's scope. What shapes the zone stays the zone's."""

    def scope(owner: bytes, rtype: int) -> bool:
        is_covered = names.is_below(owner, names.parent(entity)) if names.is_wildcard(entity) else owner == entity
        return is_covered and rtype not in _ONLY_THE_ZONES

    return scope


class Signers(KeySet):
    """The keys of one name, and what they may sign."""

    def __init__(self, owner: bytes, keys: Iterable[Dnskey], dialect: Dialect, scope: Scope) -> None:
        super().__init__(owner, keys)
        self._dialect, self._scope = dialect, scope

    @staticmethod
    def of_zone(apex: bytes, keys: Iterable[Dnskey], dialect: Dialect) -> "Signers":
        fit = [key for key in keys if key_records.signs_zone(key, dialect)]
        return Signers(apex, fit, dialect, lambda owner, _: names.is_within(owner, apex))

    @staticmethod
    def of_entity(keys: RRset) -> "Signers":
        fit, owner = filter(key_records.is_signatory, map(Dnskey.from_wire, keys.rdatas)), keys.owner.lower()
        return Signers(owner, fit, Dialect.RFC2065, entity_scope(owner))

    @property
    def keys(self) -> list[Dnskey]:
        return [key for group in self.by_name.values() for key in group]

    @property
    def can_authenticate(self) -> bool:
        return any(can_check(key, self._dialect) for key in self.keys)

    @property
    def is_experimental(self) -> bool:
        """RFC 2065 §3.3: one key without that flag makes signatures mandatory."""
        flags = [key.flags & key_records.EXPERIMENTAL for key in self.keys]
        return self._dialect is Dialect.RFC2065 and bool(flags) and all(flags)

    def own_sigs(self, rrset: RRset) -> RRset:
        """The RRset with just the SIGs that name one of these keys."""
        by_name = only_by(self.zone, rrset).signatures
        return rrset.signed_by(tuple(data for data in by_name if self.named_by(Rrsig.from_wire(data))))

    def cannot_authenticate(self, rrset: RRset) -> Finding:
        algorithms = sorted({algorithm_numbers.to_text(key.algorithm) for key in self.keys})
        listed = ", ".join(algorithms) or "no key"
        return legacy.NOT_AUTHENTICATED(*rrset.subject, signer=names.to_text(self.zone), algorithms=listed)

    def certifying(self, name: bytes) -> "Signers":
        """RFC 2065 §6.2 and §6.3: the same keys, as they vouch for the KEY of a superzone or of any other."""
        return Signers(self.zone, self.keys, self._dialect, lambda *rrset: rrset == (name, rtypes.KEY))

    def check(self, rrset: RRset, rrsig: Rrsig, now: int, attempt: Attempt | None = None, skew: int = 0) -> Dnskey:
        """RFC 2065 §4.1 and §4.3; draft §3.1."""
        where, owner = rrset.subject, rrset.owner.lower()
        if rrsig.signer.lower() != self.zone or not self._scope(owner, rrset.rtype):
            raise BogusError(signing.SIGNER_WRONG(*where, tag=rrsig.key_tag, signer=names.to_text(rrsig.signer)))
        extra = names.label_count(owner) - rrsig.labels
        if extra < 0 or (extra and not self._scope(names.wildcard(names.suffix(owner, rrsig.labels)), rrset.rtype)):
            raise BogusError(signing.SIGNATURE_LABELS(*where, tag=rrsig.key_tag, labels=rrsig.labels))
        signatures.check_validity_period(rrset, rrsig, now, skew)
        if (self._dialect, rrsig.algorithm) == (Dialect.RFC2065, key_records.EXPIRY_ONLY):
            raise BogusError(legacy.EXPIRY_ONLY(*where))
        named = self.named_by(rrsig)
        if named and not any(can_check(key, self._dialect) for key in named):
            raise BogusError(legacy.SIGNATURE_UNCHECKED(*where, tag=rrsig.key_tag, cause=_why_unknown(named[0])))
        return self._check_signature(rrset, rrsig, attempt or signatures.matches)

    def right_sigs(self, rrset: RRset, now: int) -> Iterator[bytes]:
        for data in rrset.signatures:
            with contextlib.suppress(BogusError):
                self.check(rrset, Rrsig.from_wire(data), now)
                yield data

    def matches(self, sig: Rrsig, data: bytes) -> bool:
        """For a SIG that is not over one RRset."""
        for key in self.named_by(sig)[: limits.KEYS_PER_TAG.value]:
            with contextlib.suppress(UnusableKey):
                if can_check(key, self._dialect) and signatures.matches(self._verifier(key), sig.signature, data):
                    return True
        return False

    def _may_sign(self, key: Dnskey) -> bool:
        return True

    def _verifier(self, key: Dnskey) -> Verify:
        if key.algorithm in private_algorithms.NUMBERS:
            return private_algorithms.verifier_for(key)
        verify = super()._verifier(key)
        if not HISTORIC.allows(key):  # RFC 2065 §4.1.2
            raise UnusableKey(f"it has fewer than {HISTORIC.fewest_bits} bits")
        return verify
