"""What is wrong with a zone's keys, and with the DS that should lead to them."""

from collections.abc import Iterator
from dataclasses import replace

from rootward.diagnose import responses
from rootward.diagnose.judge.signed_data import SignedData
from rootward.diagnose.survey import Survey, ZoneSurvey
from rootward.dnssec import anchors
from rootward.findings import content, resolving, signing
from rootward.findings import diagnosis as faults
from rootward.findings.model import Finding
from rootward.keys import ds
from rootward.keys.algorithms import ALGORITHMS
from rootward.validator.reply import Reply
from rootward.wire import algorithm_numbers, rdata, rtypes
from rootward.wire.records import Dnskey, Ds, Nsec3
from rootward.wire.rrset import RRset, subject
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import DELETE_CDS, check_apex


class SecureEntry:
    def __init__(self, survey: Survey, zone: ZoneSurvey, data: SignedData) -> None:
        self._survey, self._zone, self._data, self._apex = survey, zone, data, zone.apex
        parent = responses.parent_of(survey, zone)
        outcomes = responses.outcomes(survey, parent, zone.apex, rtypes.DS) if parent else ()
        self.replies = [one for _, one in outcomes if isinstance(one, Reply)]
        """The parent's, about the DS."""
        self.is_anchored = any(owner == zone.apex for owner, _ in survey.anchors)
        self.records = responses.ds_of(survey, zone)
        signatures = [one for _, rrset in data.key_sets for one in data.signatures(rrset)]
        self.signers = list(dict.fromkeys(one.key for one in signatures if one.key and not one.key.is_revoked))
        """The keys that claim to sign the DNSKEY RRset."""

    def key_of(self, record: Ds) -> Dnskey | None:
        return next((key for key in self._data.keys if ds.ds_matches(record, self._apex, key)), None)

    def findings(self) -> Iterator[Finding]:
        yield from self._check_apex()
        usable = anchors.strongest(self.records, ALGORITHMS)
        if usable and self._data.keys:
            yield from self._check_records(usable)
        elif usable and any(isinstance(one, Reply) for _, one in self._outcomes(rtypes.DNSKEY)):
            yield resolving.DNSKEY_MISSING(*subject(self._apex, rtypes.DNSKEY), source=self._source)
        elif self.signers and self.replies and not self.records:
            yield faults.DS_MISSING(*subject(self._apex, rtypes.DS), ds=self._right_ds)
        if self.replies and not self.is_anchored:
            yield from self._check_cds()

    def _outcomes(self, rtype: int) -> Iterator[tuple[object, responses.Outcome]]:
        return (
            pair for pair in responses.outcomes(self._survey, self._zone, self._apex, rtype) if not pair[0].edns_fault
        )

    def _rrset(self, rtype: int) -> RRset | None:
        return next((rrset for _, rrset in responses.answers(self._survey, self._zone, self._apex, rtype)), None)

    @property
    def _source(self) -> str:
        return "the trust anchor" if self.is_anchored else "the DS"

    @property
    def _right_ds(self) -> str:
        keys = [key for key in self.signers if key.is_entry_point] or self.signers
        return "; ".join(ds.ds_line(self._apex, key) for key in keys[:4])

    def _check_apex(self) -> Iterator[Finding]:
        """As `check` would, with the parameters of any NSEC3 record for an NSEC3PARAM."""
        listed = map(self._rrset, (rtypes.SOA, rtypes.NS, rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY))
        node = {rrset.rtype: rrset for rrset in listed if rrset}
        for rrset in (r for reply in self._data.replies for r in reply.authority if r.rtype == rtypes.NSEC3):
            parameters = Nsec3.from_wire(rrset.rdatas[0]).parameters.to_wire()
            node[rtypes.NSEC3PARAM] = RRset(self._apex, rtypes.NSEC3PARAM, 0, (parameters,))
        found = check_apex(Zone.of_apex(node)) if rtypes.SOA in node else ()
        return (finding for finding in found if finding.code != content.APEX_NS_MISSING.code)

    def _check_records(self, usable: list[Ds]) -> Iterator[Finding]:
        where = subject(self._apex, rtypes.DS)
        entry = anchors.entry_keys(self._apex, usable, self.signers or self._data.keys)
        if not entry:
            expected = ", ".join(dict.fromkeys(str(record.key_tag) for record in usable))
            found = ", ".join(str(key.tag) for key in self._data.keys)
            finding = signing.ANCHOR_MISMATCH(*where, source=self._source, expected=expected, found=found)
            fix = f"replace the DS with {self._right_ds}, unless the zone's operator can restore key {expected}."
            yield replace(finding, fix=fix) if self.signers and not self.is_anchored else finding
            return
        for record in [] if self.is_anchored else self.records:
            key = self.key_of(record)
            if record.algorithm in ALGORITHMS.keys() - {key.algorithm for key in entry}:
                finding = signing.ALGORITHM_MISSING(
                    *subject(self._apex, rtypes.DNSKEY), algorithm=algorithm_numbers.to_text(record.algorithm)
                )
                yield replace(finding, fix=f"sign with key {record.key_tag}, or have the registrar remove its DS.")
            elif record in usable and key not in entry:
                yield faults.DS_SPARE(*where, tag=record.key_tag)
            if record.digest_type == ds.SHA1:
                yield faults.DIGEST_OUTDATED(
                    *where, tag=record.key_tag, ds=f": {ds.ds_line(self._apex, key)}" if key else "."
                )

    def _check_cds(self) -> Iterator[Finding]:
        cds, cdnskeys = self._rrset(rtypes.CDS), self._rrset(rtypes.CDNSKEY)
        wanted = [Ds.from_wire(data) for data in cds.rdatas] if cds else []
        if cdnskeys and not wanted:
            wanted = [ds.make_ds(self._apex, Dnskey.from_wire(data)) for data in cdnskeys.rdatas]
        asked, held = ({(r.key_tag, r.algorithm) for r in listed if r.algorithm} for listed in (wanted, self.records))
        if wanted and asked != held:
            texts = "; ".join(rdata.to_text(rtypes.DS, record.to_wire()) for record in wanted if record != DELETE_CDS)
            words = [
                f"the DS of key {', '.join(str(tag) for tag, _ in sorted(keys))}" if keys else "no DS"
                for keys in (asked, held)
            ]
            how = f"set the DS to {texts}" if asked else "remove the DS."
            yield faults.CDS_NOT_FOLLOWED(*subject(self._apex, rtypes.CDS), wanted=words[0], found=words[1], how=how)
