"""Check a zone's SIGs by what the zone itself holds: its own keys, and those of its entities."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.dnssec.signatures import Attempt, label_count
from rootward.findings import legacy, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import UNVERIFIABLE, Signers, attached, entity_scope, state_after
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.zone import ZoneView


class Judgement(NamedTuple):
    """One of RFC 2065 §6's four states, and the reasons."""

    state: Security
    findings: list[Finding]
    """What is wrong with the SIGs that are not right."""
    right: Sequence[Rrsig] = ()
    dated: Sequence[Rrsig] = ()
    """The expiry-only SIGs that are within their time."""
    lasts: int | None = None
    """For how many seconds it stays Authenticated."""


class _Authority(NamedTuple):
    signers: Signers
    lasts: int = times.MAX_TTL


class ZoneSigners:
    def __init__(
        self, zone: ZoneView, keys: Sequence[Dnskey], dialect: Dialect, attempt: Attempt | None = None
    ) -> None:
        self._zone, self._dialect, self._attempt = zone, dialect, attempt
        self.own = Signers.of_zone(zone.apex.lower(), keys, dialect)
        has_statement = self.own.keys or any(map(key_records.denies_zone_key, keys))
        self.is_insecure = bool(has_statement) and not self.own.can_authenticate
        """Whether the zone's own KEYs show that nothing in it can be authenticated."""

    def judge(self, rrset: RRset, now: int | None) -> Judgement:
        """Without `now`, each SIG is judged as of when it was made."""
        right, dated, lifetimes = [], [], []
        findings: list[Finding] = []
        keyless = self.own if self.is_insecure else None
        for sig in map(Rrsig.from_wire, rrset.signatures):
            moment = sig.inception if now is None else now
            signers, lasts = self._authority_for(rrset, sig, now)
            try:
                signers.check(rrset, sig, moment, self._attempt)
            except BogusError as error:
                findings += error.findings
                code = error.findings[0].code
                if code in UNVERIFIABLE and signers.named_by(sig) and not signers.can_authenticate:
                    keyless = signers
                    dated += [sig] * (code == legacy.EXPIRY_ONLY.code)
            else:
                right.append(sig)
                lifetimes.append(min(lasts, sig.original_ttl, times.unwrap(sig.expiration, moment) - moment))
        if right and not self.is_insecure:
            return Judgement(Security.SECURE, findings, right, lasts=max(lifetimes))
        if (right or dated) and keyless:
            others = [finding for finding in findings if finding.code != legacy.EXPIRY_ONLY.code]
            return Judgement(Security.INSECURE, [keyless.cannot_authenticate(rrset), *others], right, dated)
        if not rrset.signatures:
            return self.judge_unsigned(rrset)
        if keyless:
            return Judgement(Security.INSECURE, findings)
        return Judgement(state_after(findings) if self.own.keys else Security.INDETERMINATE, findings)

    def judge_unsigned(self, rrset: RRset) -> Judgement:
        zone = names.to_text(self.own.zone)
        if self.own.is_experimental:
            return Judgement(Security.INSECURE, [legacy.EXPERIMENTAL(*rrset.subject, zone=zone)])
        state = Security.INSECURE if self.is_insecure else Security.BOGUS
        return Judgement(state, [signing.SIGNATURE_MISSING(*rrset.subject, zone=zone)])

    def _authority_for(self, rrset: RRset, sig: Rrsig, now: int | None) -> _Authority:
        """RFC 2065 §3.3: an entity's authority holds only while the zone's SIG over its KEY does.

        A host at the apex has the zone's name (§3.2), so only the key's tag tells their SIGs apart.
        """
        entity = sig.signer.lower()
        is_zones = entity == self.own.zone and self.own.named_by(sig)
        if is_zones or self._dialect is not Dialect.RFC2065:
            return _Authority(self.own)
        keys = attached(self._zone.nodes.get(names.sort_key(entity)) or {}).get(rtypes.KEY)
        if keys and entity_scope(entity)(rrset.owner.lower(), rrset.rtype):
            certified = self.judge(self.own.own_sigs(keys), now)
            if any(other.labels == label_count(entity) for other in (*certified.right, *certified.dated)):
                lasts = times.MAX_TTL if certified.lasts is None else certified.lasts
                return _Authority(Signers.of_entity(keys), lasts)
        return _Authority(self.own)
