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
from rootward.wire import algorithm_numbers, rdata, rtypes
from rootward.wire.records import Dnskey, Ds, Nsec3
from rootward.wire.rrset import RRset, subject
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import DELETE_CDS, check_apex

_MAX_SUGGESTED_DS = 4


class SecureEntry:
    """The step in the chain of trust that enters a zone: from its DS, or its trust anchor, to its DNSKEY RRset."""

    def __init__(self, survey: Survey, zone: ZoneSurvey, data: SignedData) -> None:
        self._survey = survey
        self._zone = zone
        self._data = data
        self._apex = zone.apex
        parent = responses.parent_of(survey, zone)
        self._has_parent_replied = parent is not None and any(responses.replies(survey, parent, zone.apex, rtypes.DS))
        self.is_anchored = any(owner == zone.apex for owner, _ in survey.anchors)
        """Whether the zone has a trust anchor of its own, which then takes the place of the parent's DS."""
        self.ds_records = responses.ds_of(survey, zone)
        self.signers: list[Dnskey] = []
        """The keys that claim to sign the DNSKEY RRset."""
        for _, key_set in data.key_sets:
            for signature in data.signatures(key_set):
                key = signature.key
                if key and not key.is_revoked and key not in self.signers:
                    self.signers.append(key)

    def key_of(self, record: Ds) -> Dnskey | None:
        """The published key that matches a DS record."""
        return next((key for key in self._data.keys if ds.ds_matches(record, self._apex, key)), None)

    def findings(self) -> Iterator[Finding]:
        yield from self._check_apex()
        usable = anchors.strongest(self.ds_records, ALGORITHMS)
        if usable and self._data.keys:
            yield from self._check_ds_records(usable)
        elif usable and self._has_reply_about_keys():
            yield resolving.DNSKEY_MISSING(*subject(self._apex, rtypes.DNSKEY), source=self._source)
        elif self.signers and self._has_parent_replied and not self.ds_records:
            yield faults.DS_MISSING(*subject(self._apex, rtypes.DS), ds=self._suggested_ds)
        if self._has_parent_replied and not self.is_anchored:
            yield from self._check_cds()

    def _has_reply_about_keys(self) -> bool:
        """Whether a server whose EDNS works replied to the query for the DNSKEY RRset."""
        replies = responses.replies(self._survey, self._zone, self._apex, rtypes.DNSKEY)
        return any(not host.edns_fault for host, _ in replies)

    def _apex_rrset(self, rtype: int) -> RRset | None:
        """The first server's version of an RRset at the apex."""
        return next((rrset for _, rrset in responses.answers(self._survey, self._zone, self._apex, rtype)), None)

    @property
    def _source(self) -> str:
        return "the trust anchor" if self.is_anchored else "the DS"

    @property
    def _suggested_ds(self) -> str:
        """The DS records that the parent should publish."""
        keys = [key for key in self.signers if key.is_entry_point] or self.signers
        return "; ".join(ds.ds_line(self._apex, key) for key in keys[:_MAX_SUGGESTED_DS])

    def _check_apex(self) -> Iterator[Finding]:
        """Check the apex as `rootward check` would. The parameters of an NSEC3 record stand in for the NSEC3PARAM."""
        node = {}
        for rtype in rtypes.SOA, rtypes.NS, rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY:
            if rrset := self._apex_rrset(rtype):
                node[rrset.rtype] = rrset
        for reply in self._data.replies:
            for proof in reply.authority:
                if proof.rtype == rtypes.NSEC3:
                    parameters = Nsec3.from_wire(proof.rdatas[0]).parameters.to_wire()
                    node[rtypes.NSEC3PARAM] = RRset(self._apex, rtypes.NSEC3PARAM, 0, (parameters,))
        if rtypes.SOA not in node:
            return
        for finding in check_apex(Zone.of_apex(node)):
            if finding.code != content.APEX_NS_MISSING.code:
                yield finding

    def _check_ds_records(self, usable: list[Ds]) -> Iterator[Finding]:
        """Compare the DS records with the zone's keys. `usable` are the records that a validator would use."""
        entry_keys = anchors.entry_keys(self._apex, usable, self.signers or self._data.keys)
        if not entry_keys:
            yield self._mismatch(usable)
            return
        if self.is_anchored:
            return
        where = subject(self._apex, rtypes.DS)
        entry_algorithms = {key.algorithm for key in entry_keys}
        for record in self.ds_records:
            key = self.key_of(record)
            if record.algorithm in ALGORITHMS and record.algorithm not in entry_algorithms:
                algorithm = algorithm_numbers.to_text(record.algorithm)
                finding = signing.ALGORITHM_MISSING(*subject(self._apex, rtypes.DNSKEY), algorithm=algorithm)
                yield replace(finding, fix=f"sign with key {record.key_tag}, or have the registrar remove its DS.")
            elif record in usable and key not in entry_keys:
                yield faults.DS_SPARE(*where, tag=record.key_tag)
            if record.digest_type == ds.SHA1:
                replacement = f": {ds.ds_line(self._apex, key)}" if key else "."
                yield faults.DIGEST_OUTDATED(*where, tag=record.key_tag, ds=replacement)

    def _mismatch(self, usable: list[Ds]) -> Finding:
        """The finding for DS records of which none matches a key that signs."""
        ds_tags = ", ".join(dict.fromkeys(str(record.key_tag) for record in usable))
        key_tags = ", ".join(str(key.tag) for key in self._data.keys)
        where = subject(self._apex, rtypes.DS)
        finding = signing.ANCHOR_MISMATCH(*where, source=self._source, expected=ds_tags, found=key_tags)
        if not self.signers or self.is_anchored:
            return finding
        fix = f"replace the DS with {self._suggested_ds}, unless the zone's operator can restore key {ds_tags}."
        return replace(finding, fix=fix)

    def _requested_ds(self) -> list[Ds]:
        """The DS records that the zone asks for by CDS, or else by CDNSKEY."""
        cds = self._apex_rrset(rtypes.CDS)
        if cds and cds.rdatas:
            return [Ds.from_wire(data) for data in cds.rdatas]
        if cdnskeys := self._apex_rrset(rtypes.CDNSKEY):
            return [ds.make_ds(self._apex, Dnskey.from_wire(data)) for data in cdnskeys.rdatas]
        return []

    def _check_cds(self) -> Iterator[Finding]:
        """Report a parent whose DS records are not those that the zone asks for (RFC 7344)."""
        requested = self._requested_ds()
        requested_keys = _keys_named_by(requested)
        published_keys = _keys_named_by(self.ds_records)
        if not requested or requested_keys == published_keys:
            return
        if requested_keys:
            texts = [rdata.to_text(rtypes.DS, record.to_wire()) for record in requested if record != DELETE_CDS]
            how = f"set the DS to {'; '.join(texts)}"
        else:
            how = "remove the DS."
        where = subject(self._apex, rtypes.CDS)
        yield faults.CDS_NOT_FOLLOWED(
            *where, wanted=_describe_ds(requested_keys), found=_describe_ds(published_keys), how=how
        )


def _keys_named_by(records: list[Ds]) -> set[tuple[int, int]]:
    """The key tag and algorithm of each record. A request to delete the DS has algorithm 0, and names no key."""
    return {(record.key_tag, record.algorithm) for record in records if record.algorithm}


def _describe_ds(keys: set[tuple[int, int]]) -> str:
    if not keys:
        return "no DS"
    tags = ", ".join(str(tag) for tag, _ in sorted(keys))
    return f"the DS of key {tags}"
