"""Hold each server's answers to that server's own keys, whether or not anything vouches for those."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from rootward.diagnose import responses, servers
from rootward.diagnose.survey import UNUSED_TYPE, Host, Survey, ZoneSurvey
from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySet
from rootward.findings import diagnosis as faults
from rootward.findings import signing
from rootward.findings.errors import BogusError, Error
from rootward.findings.model import Finding
from rootward.keys.algorithms import ALGORITHMS
from rootward.keys.policy import HISTORIC
from rootward.limits import SIGNATURES_PER_RRSET
from rootward.signer.verify_signatures import SignatureAudit
from rootward.validator.budget import Budget
from rootward.validator.denial import Denial
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authenticator
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset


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
        self.findings = list(self._check_all()) if self.keys else []

    def signatures(self, rrset: RRset) -> list[Signature]:
        """As judged for any of the servers."""
        return list(
            dict.fromkeys(one for (other, _), listed in self._checked.items() if other == rrset for one in listed)
        )

    def _check_all(self) -> Iterator[Finding]:
        by_host = [(host, list(self._check_host(host, keys))) for host, keys in self.key_sets]
        if differing := servers.versions(self.key_sets, _tags_in):
            finding = faults.KEYS_DIFFER(*self.key_sets[0][1].subject, versions=differing)
            yield finding.as_warning() if self._can_be_mixed() else finding
        failing = [(host, errors) for host, found in by_host if (errors := [one for one in found if one.is_error])]
        if failing and len(failing) < len(by_host):
            first, at = failing[0][1][0], servers.some([host for host, _ in failing])
            yield faults.SIGNATURES_DIFFER(
                first.name, first.type, servers=at, cause=first.message[0].lower() + first.message[1:]
            )
        yield from (finding for _, found in by_host for finding in found)

    def _can_be_mixed(self) -> bool:
        """Whether every server publishes a key of each server's signatures, as in a rollover that is spreading."""
        soas = responses.answers(self._survey, self._zone, self._zone.apex, rtypes.SOA)
        signers = [{one.key.to_wire() for one in self.signatures(soa) if one.key} for _, soa in soas]
        return all(keys.intersection(rrset.rdatas) for keys in signers if keys for _, rrset in self.key_sets)

    def _check_host(self, host: Host, key_set: RRset) -> Iterator[Finding]:
        keys = KeySet(self._zone.apex, map(Dnskey.from_wire, key_set.rdatas))
        outcomes = (responses.read(self._survey, self._zone.apex, host, exchange) for exchange in host.exchanges)
        replies = [one for one in outcomes if isinstance(one, Reply) and self._is_own(one)]
        replies.sort(key=lambda reply: (reply.name not in self._survey.targets, reply.rtype != self._survey.rtype))
        self.replies += replies
        for rrset in dict.fromkeys([key_set, *(r for reply in replies for r in reply.answer + reply.authority)]):
            yield from self._check_rrset(rrset, keys, key_set)
        for reply in replies:
            yield from self._check_proof(reply, keys, replies)

    def _is_own(self, reply: Reply) -> bool:
        """A server that holds a child too answers for that."""
        holder = names.parent(reply.name) if reply.rtype == rtypes.DS else reply.name
        return responses.zone_of(self._survey, holder) is self._zone and reply.rtype != rtypes.RRSIG

    def _check_rrset(self, rrset: RRset, keys: KeySet, key_set: RRset) -> Iterator[Finding]:
        """Beside a good signature, a bad one only costs validators time."""
        if (memo := (rrset, key_set.rdatas)) not in self._checked:
            rrsigs = map(Rrsig.from_wire, rrset.signatures[: SIGNATURES_PER_RRSET.value])
            self._checked[memo] = [self._judge(rrset, rrsig, keys) for rrsig in rrsigs if rrsig.algorithm in ALGORITHMS]
        listed = self._checked[memo]
        right = [one.fields for one in listed if not one.fault]
        if not rrset.signatures:
            yield signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(keys.zone))
        yield from (one.fault.as_warning() if right else one.fault for one in listed if one.fault)
        published = {key.algorithm for group in keys.by_name.values() for key in group if not key.is_revoked}
        for algorithm in (
            sorted(published & ALGORITHMS.keys() - {one.fields.algorithm for one in listed}) if right else ()
        ):
            yield signing.ALGORITHM_MISSING(*rrset.subject, algorithm=algorithm_numbers.to_text(algorithm))
        audit = SignatureAudit(keys, frozenset(), self._survey.now, None)
        tallied = (finding for rrsig in right for finding in audit.tally(rrset, rrsig))
        yield from (finding for finding in tallied if finding.code == signing.SIGNATURE_EXPIRES_SOON.code)

    def _judge(self, rrset: RRset, rrsig: Rrsig, keys: KeySet) -> Signature:
        try:
            return Signature(rrsig, keys.check(rrset, rrsig, self._survey.now), None)
        except BogusError as error:
            return Signature(rrsig, next(iter(keys.named_by(rrsig)), None), error.findings[0])

    def _denial(self, reply: Reply, keys: KeySet) -> Denial:
        return Denial(reply.authority, keys, self._authenticator, self._survey.now, Budget(reply.name, reply.rtype))

    def _check_proof(self, reply: Reply, keys: KeySet, others: list[Reply]) -> Iterator[Finding]:
        labels = [Rrsig.from_wire(data).labels for rrset in reply.answer[:1] for data in rrset.signatures]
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
