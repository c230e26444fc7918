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
_ZONE_ONLY_TYPES = frozenset({rtypes.KEY, rtypes.NXT, rtypes.SOA, rtypes.NS, rtypes.DNAME, rtypes.AXFR})
"""The types that shape a zone, which no signatory may sign."""
UNVERIFIABLE = frozenset({legacy.EXPIRY_ONLY.code, legacy.SIGNATURE_UNCHECKED.code})
"""The finding codes of a SIG that has nothing wrong with it, apart from its algorithm."""
_NOT_CHECKED = frozenset({legacy.SIGNATURE_UNCHECKED.code, resolving.VALIDATION_LIMIT.code})
Scope = Callable[[bytes, int], bool]
"""Says whether the RRset of an owner, in lower case, and a type may be signed."""


def attached(node: Node) -> Node:
    """The node, with each SIG attached to the RRset that it covers, and without RRSIGs.

    The AXFR SIG hangs on an empty RRset of that type.
    """
    result = {rtype: rrset.signed_by(()) for rtype, rrset in node.items() if rrset.rdatas}
    if sigs := result.pop(rtypes.SIG, None):
        for data in sigs.rdatas:
            covered = type_covered(data)
            rrset = result.get(covered) or RRset(sigs.owner, covered, sigs.ttl, ())
            result[covered] = rrset.signed_by((*rrset.signatures, data))
    return result


def detached(node: Node) -> Node:
    """The reverse of `attached`: the node, with all its SIGs in one RRset."""
    result = {rtype: rrset.signed_by(()) for rtype, rrset in node.items() if rrset.rdatas}
    if signed := [rrset for rrset in node.values() if rrset.signatures]:
        sigs = distinct(rtypes.SIG, (data for rrset in signed for data in rrset.signatures))
        result[rtypes.SIG] = RRset(signed[0].owner, rtypes.SIG, min(rrset.ttl for rrset in signed), sigs)
    return result


def as_records(rrsets: Iterable[RRset]) -> Iterator[RRset]:
    """The RRsets as they go in a message: each RRset, and then its SIGs (RFC 2065 §4.1.1)."""
    for rrset in rrsets:
        if rrset.rdatas:
            yield rrset.signed_by(())
        if rrset.signatures:
            yield RRset(rrset.owner, rtypes.SIG, rrset.ttl, rrset.signatures)


def signer_of(sig: bytes) -> bytes:
    return Rrsig.from_wire(sig).signer.lower()


def only_by(signer: bytes, rrset: RRset) -> RRset:
    """The RRset, with only the SIGs that have this signer's name."""
    return rrset.signed_by(tuple(data for data in rrset.signatures if signer_of(data) == signer))


def make(key: Key, rrset: RRset, timing: Timing, dialect: Dialect, records: bytes | None = None) -> bytes:
    """Make the data of a SIG record over the RRset, or over `records` if those are given."""
    signer = KeySigner(key)
    inception = times.to_serial(timing.inception)
    expiration = times.to_serial(timing.expiration)
    head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), inception, expiration)
    if records is not None:
        data = head + records
    signature = signer.sign(data)
    if dialect == Dialect.RFC2065 and key.algorithm == _RSAMD5:  # §4.1.2 forbids leading zeros.
        signature = signature.lstrip(b"\0")
    return head + signature


def can_check(key: Dnskey, dialect: Dialect) -> bool:
    """Whether SIGs by this key can be verified here, and would authenticate anything."""
    if dialect == Dialect.RFC2065 and key.algorithm == key_records.EXPIRY_ONLY:
        return False
    return key.algorithm in ALGORITHMS or private_algorithms.is_registered(key)


def _why_unknown(key: Dnskey) -> str:
    if identifier := private_algorithms.identifier_of(key):
        return f"its private algorithm {identifier} is not registered"
    return f"{algorithm_numbers.to_text(key.algorithm)} is not implemented"


def state_after(failures: Iterable[Finding]) -> Security:
    """The state of data whose SIGs met these failures.

    Data is Bad only if "all SIG checks have explicitly failed" (RFC 2065 §6). Otherwise it is still Pending.
    """
    has_unchecked_sig = any(finding.code in _NOT_CHECKED for finding in failures)
    return Security.INDETERMINATE if has_unchecked_sig else Security.BOGUS


def entity_scope(entity: bytes) -> Scope:
    """What a signatory may sign: its own name, or the names in its wildcard's scope (RFC 2065 §3.3)."""

    def scope(owner: bytes, rtype: int) -> bool:
        if rtype in _ZONE_ONLY_TYPES:
            return False
        if names.is_wildcard(entity):
            return names.is_below(owner, names.parent(entity))
        return owner == entity

    return scope


class Signers(KeySet):
    """The keys of one name, and what they may sign. For a signatory too, that name is the attribute `zone`."""

    def __init__(self, owner: bytes, keys: Iterable[Dnskey], dialect: Dialect, scope: Scope) -> None:
        super().__init__(owner, keys)
        self._dialect = dialect
        self._scope = scope

    @staticmethod
    def of_zone(apex: bytes, keys: Iterable[Dnskey], dialect: Dialect) -> "Signers":
        """The zone keys among `keys`, which may sign anything in the zone."""
        zone_keys = [key for key in keys if key_records.signs_zone(key, dialect)]
        return Signers(apex, zone_keys, dialect, lambda owner, _: names.is_within(owner, apex))

    @staticmethod
    def of_entity(keys: RRset) -> "Signers":
        """The signatory keys in a KEY RRset, which may sign what `entity_scope` allows."""
        owner = keys.owner.lower()
        signatory_keys = filter(key_records.is_signatory, map(Dnskey.from_wire, keys.rdatas))
        return Signers(owner, signatory_keys, Dialect.RFC2065, entity_scope(owner))

    @property
    def keys(self) -> list[Dnskey]:
        return [key for group in self.by_name.values() for key in group]

    @property
    def can_authenticate(self) -> bool:
        return any(can_check(key, self._dialect) for key in self.keys)

    @property
    def is_experimental(self) -> bool:
        """Whether all the keys are experimental. One key without that flag makes SIGs mandatory (RFC 2065 §3.3)."""
        flags = [key.flags & key_records.EXPERIMENTAL for key in self.keys]
        return self._dialect is Dialect.RFC2065 and bool(flags) and all(flags)

    def own_sigs(self, rrset: RRset) -> RRset:
        """The RRset with just the SIGs that name one of these keys."""
        by_name = only_by(self.zone, rrset).signatures
        return rrset.signed_by(tuple(data for data in by_name if self.named_by(Rrsig.from_wire(data))))

    def cannot_authenticate(self, rrset: RRset) -> Finding:
        """The finding for an RRset that is Insecure because none of these keys can authenticate."""
        algorithms = sorted({algorithm_numbers.to_text(key.algorithm) for key in self.keys})
        listed = ", ".join(algorithms) or "no key"
        return legacy.NOT_AUTHENTICATED(*rrset.subject, signer=names.to_text(self.zone), algorithms=listed)

    def certifying(self, name: bytes) -> "Signers":
        """The same keys, allowed to sign only the KEY of a superzone or of another name (RFC 2065 §6.2 and §6.3)."""
        return Signers(self.zone, self.keys, self._dialect, lambda owner, rtype: owner == name and rtype == rtypes.KEY)

    def check(self, rrset: RRset, rrsig: Rrsig, now: int, attempt: Attempt | None = None, skew: int = 0) -> Dnskey:
        """Check one SIG, and give the key that made it (RFC 2065 §4.1 and §4.3; draft §3.1). Raises BogusError."""
        where = rrset.subject
        owner = rrset.owner.lower()
        if rrsig.signer.lower() != self.zone or not self._scope(owner, rrset.rtype):
            raise BogusError(signing.SIGNER_WRONG(*where, tag=rrsig.key_tag, signer=names.to_text(rrsig.signer)))
        extra_labels = names.label_count(owner) - rrsig.labels
        if extra_labels < 0 or (extra_labels and not self._may_sign_wildcard(owner, rrsig.labels, rrset.rtype)):
            raise BogusError(signing.SIGNATURE_LABELS(*where, tag=rrsig.key_tag, labels=rrsig.labels))
        signatures.check_validity_period(rrset, rrsig, now, skew)
        if self._dialect == Dialect.RFC2065 and rrsig.algorithm == key_records.EXPIRY_ONLY:
            raise BogusError(legacy.EXPIRY_ONLY(*where))
        named = self.named_by(rrsig)
        if named and not any(can_check(key, self._dialect) for key in named):
            raise BogusError(legacy.SIGNATURE_UNCHECKED(*where, tag=rrsig.key_tag, cause=_why_unknown(named[0])))
        return self._check_signature(rrset, rrsig, attempt or signatures.matches)

    def _may_sign_wildcard(self, owner: bytes, labels: int, rtype: int) -> bool:
        """Whether these keys may sign the wildcard from which a SIG with so few labels says that the RRset was made."""
        return self._scope(names.wildcard(names.suffix(owner, labels)), rtype)

    def valid_sigs(self, rrset: RRset, now: int) -> Iterator[bytes]:
        """Those of the RRset's SIGs that pass `check`."""
        for data in rrset.signatures:
            with contextlib.suppress(BogusError):
                self.check(rrset, Rrsig.from_wire(data), now)
                yield data

    def matches(self, sig: Rrsig, data: bytes) -> bool:
        """Whether a SIG verifies over this data. It is for the AXFR SIG, which is not over one RRset."""
        for key in self.named_by(sig)[: limits.KEYS_PER_TAG.value]:
            with contextlib.suppress(UnusableKey):
                if can_check(key, self._dialect) and signatures.matches(self._verifier(key), sig.signature, data):
                    return True
        return False

    def _may_sign(self, key: Dnskey) -> bool:
        """Every key may, since `of_zone` and `of_entity` have applied the dialect's own rules."""
        return True

    def _verifier(self, key: Dnskey) -> Verify:
        if key.algorithm in private_algorithms.NUMBERS:
            return private_algorithms.verifier_for(key)
        verify = super()._verifier(key)
        if not HISTORIC.allows(key):  # RFC 2065 §4.1.2
            raise UnusableKey(f"it has fewer than {HISTORIC.min_bits} bits")
        return verify
