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
    """The state of one RRset, among the four of RFC 2065 §6, and the reasons."""

    state: Security
    findings: list[Finding]
    """What is wrong with the SIGs that are not valid."""
    valid: Sequence[Rrsig] = ()
    expiry_only: Sequence[Rrsig] = ()
    """The expiry-only SIGs that are within their validity period."""
    lifetime: int | None = None
    """For how many seconds the RRset stays Authenticated. None unless it is Authenticated."""


class _Authority(NamedTuple):
    """The keys by which to check a SIG, and for how many more seconds they stay Authenticated."""

    signers: Signers
    lifetime: int = times.MAX_TTL


class ZoneSigners:
    """Judges the RRsets of one zone. `own` has the zone's own keys, and a signatory's are looked up in the zone."""

    def __init__(
        self, zone: ZoneView, keys: Sequence[Dnskey], dialect: Dialect, attempt: Attempt | None = None
    ) -> None:
        self._zone = zone
        self._dialect = dialect
        self._attempt = attempt
        self.own = Signers.of_zone(zone.apex.lower(), keys, dialect)
        has_key_or_denial = bool(self.own.keys) or any(map(key_records.denies_zone_key, keys))
        self.is_insecure = has_key_or_denial and not self.own.can_authenticate
        """Whether the zone's own KEYs show that nothing in it can be authenticated."""

    def judge(self, rrset: RRset, now: int | None) -> Judgement:
        """Check each SIG of an RRset, and give its state. Without `now`, each SIG is judged as of when it was made."""
        valid = []
        expiry_only = []
        lifetimes = []
        findings: list[Finding] = []
        unverifiable_signer = self.own if self.is_insecure else None
        for sig in map(Rrsig.from_wire, rrset.signatures):
            moment = sig.inception if now is None else now
            signers, key_lifetime = self._authority_for(rrset, sig, now)
            try:
                signers.check(rrset, sig, moment, self._attempt)
            except BogusError as error:
                findings += error.findings
                code = error.findings[0].code
                if code in UNVERIFIABLE and signers.named_by(sig) and not signers.can_authenticate:
                    unverifiable_signer = signers
                    if code == legacy.EXPIRY_ONLY.code:
                        expiry_only.append(sig)
            else:
                valid.append(sig)
                seconds_to_expiry = times.unwrap(sig.expiration, moment) - moment
                lifetimes.append(min(key_lifetime, sig.original_ttl, seconds_to_expiry))
        if valid and not self.is_insecure:
            return Judgement(Security.SECURE, findings, valid, lifetime=max(lifetimes))
        if (valid or expiry_only) and unverifiable_signer:
            others = [finding for finding in findings if finding.code != legacy.EXPIRY_ONLY.code]
            reason = unverifiable_signer.cannot_authenticate(rrset)
            return Judgement(Security.INSECURE, [reason, *others], valid, expiry_only)
        if not rrset.signatures:
            return self.judge_unsigned(rrset)
        if unverifiable_signer:
            return Judgement(Security.INSECURE, findings)
        if not self.own.keys:
            return Judgement(Security.INDETERMINATE, findings)
        return Judgement(state_after(findings), findings)

    def judge_unsigned(self, rrset: RRset) -> Judgement:
        zone = names.to_text(self.own.zone)
        if self.own.is_experimental:
            return Judgement(Security.INSECURE, [legacy.EXPERIMENTAL(*rrset.subject, zone=zone)])
        state = Security.INSECURE if self.is_insecure else Security.BOGUS
        return Judgement(state, [signing.SIGNATURE_MISSING(*rrset.subject, zone=zone)])

    def _authority_for(self, rrset: RRset, sig: Rrsig, now: int | None) -> _Authority:
        """Choose the keys by which to check a SIG: a signatory's if it is entitled, and otherwise the zone's.

        An entity's authority holds only while the zone's SIG over its KEY does (RFC 2065 §3.3). A host at the apex has
        the zone's name (§3.2), so only the key's tag tells their SIGs apart.
        """
        entity = sig.signer.lower()
        is_by_zone = entity == self.own.zone and self.own.named_by(sig)
        if is_by_zone or self._dialect is not Dialect.RFC2065:
            return _Authority(self.own)
        node = self._zone.nodes.get(names.sort_key(entity)) or {}
        keys = attached(node).get(rtypes.KEY)
        if keys and entity_scope(entity)(rrset.owner.lower(), rrset.rtype):
            certified = self.judge(self.own.own_sigs(keys), now)
            key_sigs = (*certified.valid, *certified.expiry_only)
            if any(key_sig.labels == label_count(entity) for key_sig in key_sigs):  # Not through a wildcard.
                lifetime = times.MAX_TTL if certified.lifetime is None else certified.lifetime
                return _Authority(Signers.of_entity(keys), lifetime)
        return _Authority(self.own)
