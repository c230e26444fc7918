"""Check a zone's SIGs by what the zone itself holds: its own keys, and those of its entities."""

from collections.abc import Iterable

from rootward.dnssec.signatures import Attempt, label_count
from rootward.findings import signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import Signers, attached, entity_scope, only_by
from rootward.wire import names, rtypes
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.zone import ZoneView


class ZoneSigners:
    def __init__(
        self, zone: ZoneView, keys: Iterable[Dnskey], dialect: Dialect, attempt: Attempt | None = None
    ) -> None:
        self._zone, self._dialect, self._attempt = zone, dialect, attempt
        self.own = Signers.of_zone(zone.apex.lower(), keys, dialect)

    def judge(self, rrset: RRset, now: int | None) -> tuple[list[Rrsig], list[Finding]]:
        """Its SIGs that are right, and what is wrong with the others. Without `now`, each as of when it was made."""
        right, findings = [], list[Finding]()
        for sig in map(Rrsig.from_wire, rrset.signatures):
            try:
                self._signers_for(rrset, sig, now).check(
                    rrset, sig, sig.inception if now is None else now, self._attempt
                )
                right.append(sig)
            except BogusError as error:
                findings += error.findings
        if not rrset.signatures:
            findings.append(signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(self.own.zone)))
        return right, findings

    def _signers_for(self, rrset: RRset, sig: Rrsig, now: int | None) -> Signers:
        """RFC 2065 §3.3: an entity's authority holds only if the zone has signed its KEY."""
        entity = sig.signer.lower()
        if self._dialect is Dialect.RFC2065 and entity != self.own.zone:
            keys = attached(self._zone.nodes.get(names.sort_key(entity)) or {}).get(rtypes.KEY)
            if keys and entity_scope(entity)(rrset.owner.lower(), rrset.rtype):
                right, _ = self.judge(only_by(self.own.zone, keys), now)
                if any(other.labels == label_count(entity) for other in right):
                    return Signers.of_entity(keys)
        return self.own
