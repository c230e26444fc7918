"""One step along a chain of trust: from a zone's keys to a DS, and from a DS to the child's keys (RFC 4035 §5.2)."""

from collections.abc import Sequence

from msgspec import Struct, structs

from rootward.dnssec import anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.keys.policy import AlgorithmPolicy, describe_algorithm
from rootward.validator.budget import Budget
from rootward.validator.denial import Denial
from rootward.validator.proof import is_parent_side
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authenticator
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Ds, Rrsig
from rootward.wire.rrset import subject


class Trust(Struct, frozen=True):
    """What is known of the zone that holds a name. `keys` is set exactly when the verdict is secure."""

    verdict: Verdict
    keys: KeySet | None
    expires: float

    @property
    def memory(self) -> int:
        keys = [key for group in self.keys.by_name.values() for key in group] if self.keys else []
        return 1000 + self.verdict.memory + sum(400 + len(key.public_key) for key in keys)

    def lost(self, security: Security, findings: Sequence[Finding], expires: float) -> "Trust":
        return Trust(Verdict(security, tuple(findings), self.verdict.chain), None, min(self.expires, expires))

    def after(self, step: Step, expires: float, keys: KeySet | None = None) -> "Trust":
        verdict = structs.replace(self.verdict, chain=(*self.verdict.chain, step))
        return Trust(verdict, keys or self.keys, min(self.expires, expires))


def judge_ds(
    parent: Trust, keys: KeySet, reply: Reply, authenticator: Authenticator, now: int, budget: Budget
) -> tuple[Trust, list[Ds]]:
    """The DS records to follow. With none, the trust is final: insecure at a cut, and else the parent's."""
    name, zone = names.to_text(reply.name), names.to_text(keys.zone)
    if reply.kind is Kind.ANSWER:
        authentic = authenticator.authenticate_exactly(reply.answer[0], keys, now, budget)
        records, expires = [Ds.from_wire(data) for data in authentic.rrset.rdatas], now + authentic.rrset.ttl
        if authentic.weakness:
            return parent.lost(Security.INSECURE, [authentic.weakness], expires), []
        detail = f"names key {_tags(records)}; signed by key {authentic.key_tag} of {zone}"
        return parent.after(Step(name, "DS", detail), expires), records
    if not reply.is_negative:  # A name that is an alias is no zone cut.
        alias = authenticator.authenticate(reply.answer[0], keys, now, budget)
        expires, doubt = now + alias.rrset.ttl, None
        if alias.encloser:
            denial = Denial(reply.authority, keys, authenticator, now, budget)
            doubt = denial.no_closer_match(alias.rrset.owner, rtypes.DS, alias.encloser).doubt
        if doubt:
            return parent.lost(Security.INSECURE, [doubt], expires), []
        return structs.replace(parent, expires=min(parent.expires, expires)), []
    denial = Denial(reply.authority, keys, authenticator, now, budget)
    try:
        proven = denial.no_data(reply.name, rtypes.DS)
    except BogusError:
        if reply.kind is not Kind.NO_NAME:
            raise
        proven = denial.no_name(reply.name, rtypes.DS)
    expires = now + min(rrset.ttl for rrset in denial.rrsets)
    if is_parent_side(proven.types) or proven.doubt:
        reason = proven.doubt or resolving.UNSIGNED_DELEGATION(name, "DS", parent=zone)
        step = Step(name, "DS", f"there is none, by an {rtypes.to_text(denial.rrsets[0].rtype)} record of {zone}")
        return parent.after(step, expires).lost(Security.INSECURE, [reason], expires), []
    return structs.replace(parent, expires=min(parent.expires, expires)), []


def unsupported(zone: bytes, records: Sequence[Ds], policy: AlgorithmPolicy) -> Finding:
    """Why none of the DS records can be followed (RFC 6840 §5.2)."""
    where = subject(zone, rtypes.DS)
    if digests := sorted({record.digest_type for record in records if record.algorithm in policy.algorithms}):
        return resolving.DIGEST_UNSUPPORTED(*where, digests=", ".join(map(str, digests)))
    algorithms = ", ".join(sorted({algorithm_numbers.to_text(record.algorithm) for record in records}))
    return resolving.ALGORITHM_UNSUPPORTED(*where, algorithms=algorithms, policy=policy.name)


def judge_dnskey(
    above: Trust,
    records: Sequence[Ds],
    source: str,
    reply: Reply,
    authenticator: Authenticator,
    now: int,
    budget: Budget,
) -> Trust:
    """RFC 4035 §5.2: a key that the DS names must have signed the DNSKEY RRset."""
    zone, where, policy = reply.name, subject(reply.name, rtypes.DNSKEY), authenticator.policy
    if reply.kind is not Kind.ANSWER:
        raise BogusError(resolving.DNSKEY_MISSING(*where, source=source))
    rrset = reply.answer[0]
    keys = [Dnskey.from_wire(data) for data in rrset.rdatas]
    entry = anchors.entry_keys(zone, records, keys)
    entry_set = KeySet(zone, [key for key in entry if policy.allows(key)] or entry)
    if not entry or (
        rrset.signatures and not any(entry_set.named_by(Rrsig.from_wire(data)) for data in rrset.signatures)
    ):
        raise BogusError(signing.ANCHOR_MISMATCH(*where, source=source, expected=_tags(records), found=_tags(keys)))
    authentic = authenticator.authenticate_exactly(rrset, entry_set, now, budget)
    expires = now + authentic.rrset.ttl
    if authentic.weakness:
        return above.lost(Security.INSECURE, [authentic.weakness], expires)
    usable = [key for key in keys if key.algorithm in policy.algorithms and not key.is_revoked]
    signer = next(key for key in entry if key.tag == authentic.key_tag)
    detail = f"signed by key {signer.tag} ({describe_algorithm(signer)}), which matches {source}"
    return above.after(Step(*where, detail), expires, KeySet(zone, usable))


def _tags(records: Sequence[Ds] | Sequence[Dnskey]) -> str:
    tags = [record.key_tag if isinstance(record, Ds) else record.tag for record in records[:10]]
    return ", ".join(map(str, dict.fromkeys(tags)))
