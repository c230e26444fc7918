"""One step along a chain of trust: from a zone's keys to a DS, and from a DS to the child's keys (RFC 4035 §5.2)."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msgspec import Struct, structs

from rootward.dnssec import anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.keys.algorithms import UnusableKey, Verify
from rootward.keys.policy import AlgorithmPolicy, describe_algorithm
from rootward.validator.budget import Budget
from rootward.validator.denial import Denial
from rootward.validator.proof import is_parent_side
from rootward.validator.reply import LONGEST_NEGATIVE_TTL, Kind, Reply
from rootward.validator.rrsets import Authenticator
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Ds, Rrsig
from rootward.wire.rrset import negative_ttl, subject

_TAGS_SHOWN = 10


class Trust(Struct, frozen=True):
    """What is known of the zone that holds a name. `keys` is set exactly when the verdict is secure."""

    verdict: Verdict
    keys: KeySet | None
    expires: float
    weakness: Finding | None = None
    """Set if a step was signed only by too small a key. Data below must still validate, and is then insecure."""

    @property
    def memory(self) -> int:
        """Its rough size in bytes."""
        size = 1000 + self.verdict.memory
        if self.keys:
            for group in self.keys.by_name.values():
                size += sum(400 + len(key.public_key) for key in group)
        return size

    def lost(self, security: Security, findings: Sequence[Finding], expires: float) -> "Trust":
        """The end of this chain: no keys are trusted below it, for the reasons in `findings`."""
        return Trust(Verdict(security, tuple(findings), self.verdict.chain), None, min(self.expires, expires))

    def after(self, step: Step, expires: float, weakness: Finding | None = None) -> "Trust":
        """This chain with one more step."""
        verdict = structs.replace(self.verdict, chain=(*self.verdict.chain, step))
        return Trust(verdict, self.keys, min(self.expires, expires), self.weakness or weakness)

    def until(self, expires: float) -> "Trust":
        """This trust, expiring at `expires` if not sooner."""
        return structs.replace(self, expires=min(self.expires, expires))


class Delegation(NamedTuple):
    """What a parent says of a name's DS."""

    trust: Trust
    records: Sequence[Ds] = ()
    """The DS records to follow. With none, the trust is final: insecure at a zone cut, and else the parent's."""


class SecureEntry(NamedTuple):
    """What a zone's DNSKEY RRset is validated against: its DS records or its trust anchors."""

    records: Sequence[Ds]
    source: str
    """In words: a DS, or a trust anchor."""
    is_revoked: Callable[[Dnskey], bool]


class _ZoneKeys(KeySet):
    """An authenticated DNSKEY RRset. A signature by one of the `barred` keys is refused, with the reason."""

    def __init__(self, zone: bytes, keys: Iterable[Dnskey], barred: dict[Dnskey, str]) -> None:
        super().__init__(zone, keys)
        self._barred = barred

    def _verifier(self, key: Dnskey) -> Verify:
        if key in self._barred:
            raise UnusableKey(self._barred[key])
        return super()._verifier(key)


def validate_ds(
    parent: Trust, keys: KeySet, reply: Reply, authenticator: Authenticator, now: int, budget: Budget
) -> Delegation:
    """Validate the reply to a DS query with the parent's `keys`. Raises BogusError."""
    if reply.is_negative:
        denial = Denial(reply.authority, keys, authenticator, now, budget)
        return Delegation(_without_ds(parent, keys.zone, reply, denial, now))
    if reply.kind is Kind.ANSWER:
        authentic = authenticator.authenticate_exactly(reply.answer[0], keys, now, budget)
        records = [Ds.from_wire(data) for data in authentic.rrset.rdatas]
        detail = f"names key {_tags(records)}; signed by key {authentic.key_tag} of {names.to_text(keys.zone)}"
        step = Step(*subject(reply.name, rtypes.DS), detail)
        return Delegation(parent.after(step, now + authentic.rrset.ttl, authentic.weakness), records)
    # A name with a CNAME or under a DNAME is no zone cut, unless a wildcard matched it within an opt-out span.
    authentic = authenticator.authenticate_answer(reply.answer[0], keys, now, budget)
    expires = now + authentic.rrset.ttl
    if authentic.encloser:
        denial = Denial(reply.authority, keys, authenticator, now, budget)
        proven = denial.no_closer_match(authentic.rrset.owner, rtypes.DS, authentic.encloser)
        expires = min(expires, now + _denial_ttl(reply, denial))
        if proven.is_opted_out and proven.insecure_reason:
            return Delegation(parent.lost(Security.INSECURE, [proven.insecure_reason], expires))
    return Delegation(parent.until(expires))


def _without_ds(parent: Trust, zone: bytes, reply: Reply, denial: Denial, now: int) -> Trust:
    """The trust at a name whose DS is denied.

    RFC 4035 §5.2, RFC 5155 §8.9: only a proven delegation or an opt-out span ends the chain.
    """
    try:
        proven = denial.no_data(reply.name, rtypes.DS)
    except BogusError:
        if reply.kind is not Kind.NXDOMAIN:
            raise
        proven = denial.no_name(reply.name, rtypes.DS)
    expires = now + _denial_ttl(reply, denial)
    if not (is_parent_side(proven.types) or proven.is_opted_out):
        return parent.until(expires)
    where = subject(reply.name, rtypes.DS)
    reason = proven.insecure_reason or resolving.UNSIGNED_DELEGATION(*where, parent=names.to_text(zone))
    detail = f"there is none, by an {rtypes.to_text(denial.rrsets[0].rtype)} record of {names.to_text(zone)}"
    return parent.after(Step(*where, detail), expires).lost(Security.INSECURE, [reason], expires)


def _denial_ttl(reply: Reply, denial: Denial) -> int:
    """How long a denial holds (RFC 2308 §5, RFC 9077 §3.4). The SOA can only shorten that, so needs no signature."""
    soa_ttls = [negative_ttl(rrset) for rrset in reply.authority if rrset.rtype == rtypes.SOA]
    proof_ttls = [rrset.ttl for rrset in denial.rrsets]
    return min([LONGEST_NEGATIVE_TTL, *soa_ttls, *proof_ttls])


def unsupported(zone: bytes, records: Sequence[Ds], policy: AlgorithmPolicy) -> Finding:
    """Why none of the DS records can be followed (RFC 6840 §5.2)."""
    where = subject(zone, rtypes.DS)
    digests = sorted({record.digest_type for record in records if record.algorithm in policy.algorithms})
    if digests:
        return resolving.DIGEST_UNSUPPORTED(*where, digests=", ".join(map(str, digests)))
    algorithms = ", ".join(sorted({algorithm_numbers.to_text(record.algorithm) for record in records}))
    return resolving.ALGORITHM_UNSUPPORTED(*where, algorithms=algorithms, policy=policy.name)


def validate_dnskey(
    above: Trust, entry: SecureEntry, reply: Reply, authenticator: Authenticator, now: int, budget: Budget
) -> Trust:
    """Validate a zone's DNSKEY RRset, which a key that the DS names must have signed (RFC 4035 §5.2).

    Raises BogusError.
    """
    zone = reply.name
    where = subject(zone, rtypes.DNSKEY)
    policy = authenticator.policy
    if reply.kind is not Kind.ANSWER:
        raise BogusError(resolving.DNSKEY_MISSING(*where, source=entry.source))
    rrset = reply.answer[0]
    keys = [Dnskey.from_wire(data) for data in rrset.rdatas]
    named = anchors.entry_keys(zone, entry.records, keys)
    strong = [key for key in named if policy.allows(key)]
    entry_keys = _ZoneKeys(zone, strong or named, _revoked_among(named, entry))
    is_named_by_signature = any(entry_keys.named_by(Rrsig.from_wire(data)) for data in rrset.signatures)
    if not named or (rrset.signatures and not is_named_by_signature):
        raise BogusError(
            signing.ANCHOR_MISMATCH(*where, source=entry.source, expected=_tags(entry.records), found=_tags(keys))
        )
    authentic = authenticator.authenticate_exactly(rrset, entry_keys, now, budget)
    expires = now + authentic.rrset.ttl
    if authentic.weakness and not anchors.unmatched(zone, entry.records, named):
        # The DS records themselves show that the zone has no stronger secure entry point.
        return above.lost(Security.INSECURE, [authentic.weakness], expires)
    signer = next(key for key in named if key.tag == authentic.key_tag)
    detail = f"signed by key {signer.tag} ({describe_algorithm(signer)}), which matches {entry.source}"
    trust = above.after(Step(*where, detail), expires, authentic.weakness)
    return structs.replace(trust, keys=_signing_keys(zone, keys, entry, policy))


def _signing_keys(zone: bytes, keys: list[Dnskey], entry: SecureEntry, policy: AlgorithmPolicy) -> KeySet:
    """The keys that may sign the zone's data.

    Beside a ZSK of adequate size, too small a key counts for nothing. Otherwise stripping a signature would make data
    insecure.
    """
    usable = [key for key in keys if key.algorithm in policy.algorithms and key.is_zone_key and not key.is_revoked]
    barred = _revoked_among(usable, entry)
    if any(policy.allows(key) and not key.is_entry_point for key in usable):
        cause = "it is too small, and the zone has a stronger key that should have signed"
        barred |= {key: cause for key in usable if not policy.allows(key)}
    return _ZoneKeys(zone, usable, barred)


def _revoked_among(keys: list[Dnskey], entry: SecureEntry) -> dict[Dnskey, str]:
    """The keys that were seen revoked, each with the reason to refuse it.

    RFC 5011 §2.1: a revoked key serves no purpose, even where it comes back without its REVOKE bit.
    """
    return {key: "its owner has revoked it" for key in keys if entry.is_revoked(key)}


def _tags(records: Sequence[Ds] | Sequence[Dnskey]) -> str:
    """The key tags of the first few records, for a message."""
    tags = [record.key_tag if isinstance(record, Ds) else record.tag for record in records[:_TAGS_SHOWN]]
    return ", ".join(map(str, dict.fromkeys(tags)))
