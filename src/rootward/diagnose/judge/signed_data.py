"""Hold each server's answers to that server's own keys, unless the DS leads only to another server's."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from rootward.diagnose import responses
from rootward.diagnose.judge import servers
from rootward.diagnose.survey import Host, Survey, ZoneSurvey
from rootward.dnssec import anchors, signatures
from rootward.dnssec.signatures import KeySet
from rootward.findings import diagnosis as faults
from rootward.findings import signing
from rootward.findings.errors import BogusError, Error
from rootward.findings.model import Finding
from rootward.keys.algorithms import ALGORITHMS
from rootward.keys.policy import HISTORIC
from rootward.limits import SIGNATURES_PER_RRSET
from rootward.resolver.roadblocks import UNUSED_TYPE
from rootward.validator.budget import Budget
from rootward.validator.denial import Denial
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import CLOCK_SKEW, Authenticator
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zonecheck.verify_signatures import SignatureAudit

_OF_KEY_SIGNERS = rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY


class Signature(NamedTuple):
    fields: Rrsig
    key: Dnskey | None
    """The published one that it names."""
    fault: Finding | None


class SignedData:
    def __init__(self, survey: Survey, zone: ZoneSurvey) -> None:
        self._survey, self._zone, self._authenticator = survey, zone, Authenticator(HISTORIC)
        self.key_sets = [
            pair for pair in responses.answers(survey, zone, zone.apex, rtypes.DNSKEY) if not pair[0].edns_fault
        ]
        self.keys = list(dict.fromkeys(Dnskey.from_wire(data) for _, rrset in self.key_sets for data in rrset.rdatas))
        self._checked: dict[tuple[RRset, tuple[bytes, ...]], list[Signature]] = {}
        self.replies: list[Reply] = []
        self._records = anchors.strongest(responses.ds_of(survey, zone), ALGORITHMS)
        self._entry = anchors.entry_keys(zone.apex, self._records, self.keys)
        self._vouched = [rrset for _, rrset in self.key_sets if any(not one.fault for one in self._by_entry(rrset))]
        is_entered = any(self._by_entry(rrset) for _, rrset in self.key_sets)
        self.stray = {
            rrset: self._mismatch(rrset) for _, rrset in self.key_sets if is_entered and rrset not in self._vouched
        }
        """The versions of the DNSKEY RRset that the DS does not authenticate, although it names a key that signs."""
        self.findings = list(self._check_all()) if self.keys else []

    def signatures(self, rrset: RRset) -> list[Signature]:
        """As judged for any of the servers."""
        return list(
            dict.fromkeys(one for (other, _), listed in self._checked.items() if other == rrset for one in listed)
        )

    def _by_entry(self, key_set: RRset) -> list[Signature]:
        return [one for one in self._judged(key_set, key_set) if one.key in self._entry]

    def _mismatch(self, key_set: RRset) -> Finding:
        expected = ", ".join(dict.fromkeys(str(record.key_tag) for record in self._records))
        finding = signing.ANCHOR_MISMATCH(*key_set.subject, source="the DS", expected=expected, found=_tags_in(key_set))
        return next((one.fault for one in self._by_entry(key_set) if one.fault), finding)

    def _keyless(self) -> list[Host]:
        """The servers that have the zone, and say that it has no keys."""
        apex = self._zone.apex
        holders = [host for host, _ in responses.answers(self._survey, self._zone, apex, rtypes.SOA)]
        outcomes = responses.outcomes(self._survey, self._zone, apex, rtypes.DNSKEY)
        denying = (host for host, one in outcomes if isinstance(one, Reply) and one.kind is not Kind.ANSWER)
        return [host for host in denying if host in holders and not host.edns_fault]

    def _check_all(self) -> Iterator[Finding]:
        held = [*self.key_sets, *((host, None) for host in self._keyless())]
        by_host = [(host, list(self._check_host(host, key_set))) for host, key_set in held]
        if differing := servers.versions(self.key_sets, _tags_in):
            finding = faults.KEYS_DIFFER(*self.key_sets[0][1].subject, versions=differing)
            yield finding.as_warning() if self._can_be_mixed() else finding
        failing = [(host, errors) for host, found in by_host if (errors := [one for one in found if one.is_error])]
        if failing and len(failing) < len(by_host):
            first, at = failing[0][1][0], servers.some([host for host, _ in failing])
            yield faults.SIGNATURES_DIFFER(
                first.name, first.type, servers=at, cause=first.message[0].lower() + first.message[1:]
            )
        # Another server has the key that the DS names, so this mismatch is none of the registrar's.
        yield from (one for _, found in by_host for one in found if one.code != signing.ANCHOR_MISMATCH.code)

    def _can_be_mixed(self) -> bool:
        """Whether every server publishes a key of each server's signatures, as in a rollover that is spreading."""
        soas = responses.answers(self._survey, self._zone, self._zone.apex, rtypes.SOA)
        signers = [{one.key.to_wire() for one in self.signatures(soa) if one.key} for _, soa in soas]
        return all(keys.intersection(rrset.rdatas) for keys in signers if keys for _, rrset in self.key_sets)

    def _check_host(self, host: Host, own: RRset | None) -> Iterator[Finding]:
        key_set = next(iter(self._vouched), own or self.key_sets[0][1]) if own is None or own in self.stray else own
        keys = self._keys_in(key_set)
        outcomes = (responses.read(self._survey, self._zone.apex, host, exchange) for exchange in host.exchanges)
        replies = [one for one in outcomes if isinstance(one, Reply) and self._is_own(one)]
        replies.sort(key=lambda reply: (reply.name not in self._survey.targets, reply.rtype != self._survey.rtype))
        self.replies += replies
        if own:
            yield from [self.stray[own]] if own in self.stray else []
            yield from self._check_rrset(own, own)
        for rrset in dict.fromkeys(r for reply in replies for r in reply.answer + reply.authority if r != own):
            yield from self._check_rrset(rrset, key_set)
        for reply in replies:
            yield from self._check_proof(reply, keys, replies)

    def _is_own(self, reply: Reply) -> bool:
        """A server that holds a child too answers for that."""
        holder = names.parent(reply.name) if reply.rtype == rtypes.DS else reply.name
        return responses.zone_of(self._survey, holder) is self._zone and reply.rtype != rtypes.RRSIG

    def _keys_in(self, key_set: RRset, *, revoked_too: bool = False) -> KeySet:
        keys = map(Dnskey.from_wire, key_set.rdatas)
        return KeySet(self._zone.apex, (key for key in keys if revoked_too or not key.is_revoked))

    def _judged(self, rrset: RRset, key_set: RRset) -> list[Signature]:
        """RFC 5011 §2.1: a revoked key signs only its own revocation."""
        if (memo := (rrset, key_set.rdatas)) not in self._checked:
            keys = self._keys_in(key_set, revoked_too=rrset.rtype in _OF_KEY_SIGNERS)
            rrsigs = map(Rrsig.from_wire, rrset.signatures[: SIGNATURES_PER_RRSET.value])
            self._checked[memo] = [self._judge(rrset, rrsig, keys) for rrsig in rrsigs if rrsig.algorithm in ALGORITHMS]
        return self._checked[memo]

    def _check_rrset(self, rrset: RRset, key_set: RRset) -> Iterator[Finding]:
        """Beside a good signature, a bad one only costs validators time."""
        listed, keys = self._judged(rrset, key_set), self._keys_in(key_set)
        right = [one.fields for one in listed if not one.fault and rrset not in self.stray]
        if not rrset.signatures:
            yield signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(keys.zone))
        yield from (one.fault.as_warning() if right else one.fault for one in listed if one.fault)
        published = {key.algorithm for group in keys.by_name.values() for key in group}
        for algorithm in (
            sorted(published & ALGORITHMS.keys() - {one.fields.algorithm for one in listed}) if right else ()
        ):
            yield signing.ALGORITHM_MISSING(*rrset.subject, algorithm=algorithm_numbers.to_text(algorithm))
        audit = SignatureAudit(keys, frozenset(), self._survey.now, None)
        tallied = (finding for rrsig in right for finding in audit.tally(rrset, rrsig))
        yield from (finding for finding in tallied if finding.code == signing.SIGNATURE_EXPIRES_SOON.code)

    def _judge(self, rrset: RRset, rrsig: Rrsig, keys: KeySet) -> Signature:
        try:
            return Signature(rrsig, keys.check(rrset, rrsig, self._survey.now, skew=CLOCK_SKEW), None)
        except BogusError as error:
            return Signature(rrsig, next(iter(keys.named_by(rrsig)), None), error.findings[0])

    def _denial(self, reply: Reply, keys: KeySet) -> Denial:
        return Denial(reply.authority, keys, self._authenticator, self._survey.now, Budget(reply.name, reply.rtype))

    def _check_proof(self, reply: Reply, keys: KeySet, others: list[Reply]) -> Iterator[Finding]:
        labels = [one.fields.labels for rrset in reply.answer[:1] for one in self.signatures(rrset) if not one.fault]
        try:
            if reply.is_negative:
                denial = self._denial(reply, keys)
                (denial.no_name if reply.kind is Kind.NO_NAME else denial.no_data)(reply.name, reply.rtype)
            elif labels and max(labels) < signatures.label_count(owner := reply.answer[0].owner):
                self._denial(reply, keys).no_closer_match(owner, reply.rtype, names.suffix(owner, max(labels)))
        except Error as error:
            yield from error.findings
        probes = [one for one in others if (one.name, one.rtype, one.kind) == (reply.name, UNUSED_TYPE, Kind.NO_DATA)]
        if probes and reply.kind is Kind.ANSWER and reply.rtype not in (rtypes.DS, rtypes.ANY):
            with contextlib.suppress(Error):
                if not (denial := self._denial(probes[0], keys)).no_data(reply.name, reply.rtype).doubt:
                    yield faults.BITMAP_DENIES(*reply.answer[0].subject, proof=rtypes.to_text(denial.rrsets[0].rtype))


def _tags_in(key_set: RRset) -> str:
    return ", ".join(map(str, sorted(Dnskey.from_wire(data).tag for data in key_set.rdatas)))
