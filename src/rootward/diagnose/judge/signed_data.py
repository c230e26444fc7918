"""Check the signatures and the proofs of non-existence that each of a zone's servers gave.

A server's answers are checked with that server's own DNSKEY RRset, unless the DS authenticates only another server's.
"""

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
from rootward.findings.model import Finding, has_errors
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
from rootward.zonecheck.verify_signatures import SignatureChecker

_SIGNED_BY_KSKS = rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY


class Signature(NamedTuple):
    """An RRSIG, and the result of checking it."""

    rrsig: Rrsig
    key: Dnskey | None
    """The published key that the RRSIG names."""
    fault: Finding | None
    """None if the signature is valid."""


class SignedData:
    """The keys and signed records of one zone, from all its servers. They are checked when this is made."""

    def __init__(self, survey: Survey, zone: ZoneSurvey) -> None:
        self._survey = survey
        self._zone = zone
        self._authenticator = Authenticator(HISTORIC)
        self._checked: dict[tuple[RRset, tuple[bytes, ...]], list[Signature]] = {}
        """By the signed RRset, and the keys with which it was checked."""

        answers = responses.answers(survey, zone, zone.apex, rtypes.DNSKEY)
        self.key_sets = [(host, rrset) for host, rrset in answers if not host.edns_fault]
        """Each server's version of the DNSKEY RRset."""
        keys = [Dnskey.from_wire(data) for _, rrset in self.key_sets for data in rrset.rdatas]
        self.keys = list(dict.fromkeys(keys))
        self._ds_records = anchors.strongest(responses.ds_of(survey, zone), ALGORITHMS)
        self._entry_keys = anchors.entry_keys(zone.apex, self._ds_records, self.keys)
        self._authentic_key_sets = [rrset for _, rrset in self.key_sets if self._is_authenticated_by_ds(rrset)]

        self.unauthenticated_key_sets: dict[RRset, Finding] = {}
        """The versions of the DNSKEY RRset that the DS does not authenticate, although it names a key that signs."""
        if any(self._entry_signatures(rrset) for _, rrset in self.key_sets):
            for _, rrset in self.key_sets:
                if rrset not in self._authentic_key_sets:
                    self.unauthenticated_key_sets[rrset] = self._why_unauthenticated(rrset)

        self.replies: list[Reply] = []
        """Every reply that was checked."""
        self.findings = list(self._check_all()) if self.keys else []

    def signatures(self, rrset: RRset) -> list[Signature]:
        """The RRset's signatures, as they were judged for any of the servers."""
        results: list[Signature] = []
        for (checked_rrset, _), checked in self._checked.items():
            if checked_rrset == rrset:
                results += checked
        return list(dict.fromkeys(results))

    def _entry_signatures(self, key_set: RRset) -> list[Signature]:
        """The signatures over a DNSKEY RRset by the keys that the DS names."""
        checked = self._check_signatures(key_set, key_set)
        return [signature for signature in checked if signature.key in self._entry_keys]

    def _is_authenticated_by_ds(self, key_set: RRset) -> bool:
        return any(not signature.fault for signature in self._entry_signatures(key_set))

    def _why_unauthenticated(self, key_set: RRset) -> Finding:
        for signature in self._entry_signatures(key_set):
            if signature.fault:
                return signature.fault
        expected = ", ".join(dict.fromkeys(str(record.key_tag) for record in self._ds_records))
        return signing.ANCHOR_MISMATCH(*key_set.subject, source="the DS", expected=expected, found=_tags_in(key_set))

    def _hosts_without_keys(self) -> Iterator[Host]:
        """The servers that have the zone, and say that it has no DNSKEY RRset."""
        apex = self._zone.apex
        with_soa = [host for host, _ in responses.answers(self._survey, self._zone, apex, rtypes.SOA)]
        for host, reply in responses.replies(self._survey, self._zone, apex, rtypes.DNSKEY):
            if reply.kind is not Kind.ANSWER and host in with_soa and not host.edns_fault:
                yield host

    def _check_all(self) -> Iterator[Finding]:
        """Check every server. Where the servers disagree, that is reported first."""
        by_host = [(host, list(self._check_host(host, key_set))) for host, key_set in self.key_sets]
        by_host += [(host, list(self._check_host(host, None))) for host in self._hosts_without_keys()]
        if finding := self._compare_key_sets():
            yield finding
        if finding := _compare_results(by_host):
            yield finding
        for _, findings in by_host:
            # Another server has the key that the DS names, so this mismatch is not for the registrar to fix.
            yield from (finding for finding in findings if finding.code != signing.ANCHOR_MISMATCH.code)

    def _compare_key_sets(self) -> Finding | None:
        versions = servers.describe_versions(self.key_sets, _tags_in)
        if not versions:
            return None
        finding = faults.KEYS_DIFFER(*self.key_sets[0][1].subject, versions=versions)
        return finding.as_warning() if self._can_mix_servers() else finding

    def _can_mix_servers(self) -> bool:
        """Whether every server publishes a key for each server's signatures, as in a rollover that is spreading."""
        for _, soa in responses.answers(self._survey, self._zone, self._zone.apex, rtypes.SOA):
            signers = {signature.key.to_wire() for signature in self.signatures(soa) if signature.key}
            if signers and any(signers.isdisjoint(key_set.rdatas) for _, key_set in self.key_sets):
                return False
        return True

    def _key_set_for(self, own_key_set: RRset | None) -> RRset:
        """The DNSKEY RRset with which to check a server's answers, given the one that the server itself has."""
        if own_key_set is not None and own_key_set not in self.unauthenticated_key_sets:
            return own_key_set
        if self._authentic_key_sets:
            return self._authentic_key_sets[0]
        return own_key_set or self.key_sets[0][1]

    def _check_host(self, host: Host, own_key_set: RRset | None) -> Iterator[Finding]:
        key_set = self._key_set_for(own_key_set)
        keys = self._keys_in(key_set)
        replies = self._replies_of(host)
        self.replies += replies
        if own_key_set:
            if own_key_set in self.unauthenticated_key_sets:
                yield self.unauthenticated_key_sets[own_key_set]
            yield from self._check_rrset(own_key_set, own_key_set)
        rrsets = [rrset for reply in replies for rrset in reply.answer + reply.authority]
        for rrset in dict.fromkeys(rrsets):
            if rrset != own_key_set:
                yield from self._check_rrset(rrset, key_set)
        for reply in replies:
            yield from self._check_proof(reply, keys)
            yield from self._check_type_bitmap(reply, keys, replies)

    def _replies_of(self, host: Host) -> list[Reply]:
        """A server's replies from this zone. Those to the user's own question come first."""
        replies = []
        for exchange in host.exchanges:
            outcome = responses.read(self._survey, self._zone.apex, host, exchange)
            if isinstance(outcome, Reply) and self._is_from_this_zone(outcome) and outcome.rtype != rtypes.RRSIG:
                replies.append(outcome)
        replies.sort(key=lambda reply: (reply.name not in self._survey.targets, reply.rtype != self._survey.rtype))
        return replies

    def _is_from_this_zone(self, reply: Reply) -> bool:
        """Whether the reply is this zone's. A server that also holds a child zone answers from the child."""
        holder = names.parent(reply.name) if reply.rtype == rtypes.DS else reply.name
        return responses.zone_of(self._survey, holder) is self._zone

    def _keys_in(self, key_set: RRset, *, revoked_too: bool = False) -> KeySet:
        keys = map(Dnskey.from_wire, key_set.rdatas)
        return KeySet(self._zone.apex, (key for key in keys if revoked_too or not key.is_revoked))

    def _check_signatures(self, rrset: RRset, key_set: RRset) -> list[Signature]:
        """Check an RRset's signatures of known algorithms, and remember the results."""
        cache_key = rrset, key_set.rdatas
        if cache_key not in self._checked:
            # RFC 5011 §2.1: a revoked key signs only its own revocation.
            keys = self._keys_in(key_set, revoked_too=rrset.rtype in _SIGNED_BY_KSKS)
            rrsigs = map(Rrsig.from_wire, rrset.signatures[: SIGNATURES_PER_RRSET.value])
            supported = (rrsig for rrsig in rrsigs if rrsig.algorithm in ALGORITHMS)
            self._checked[cache_key] = [self._check_signature(rrset, rrsig, keys) for rrsig in supported]
        return self._checked[cache_key]

    def _check_signature(self, rrset: RRset, rrsig: Rrsig, keys: KeySet) -> Signature:
        try:
            key = keys.check(rrset, rrsig, self._survey.now, skew=CLOCK_SKEW)
        except BogusError as error:
            named_key = next(iter(keys.named_by(rrsig)), None)
            return Signature(rrsig, named_key, error.findings[0])
        return Signature(rrsig, key, None)

    def _check_rrset(self, rrset: RRset, key_set: RRset) -> Iterator[Finding]:
        """Report an RRset's signatures that are missing, invalid or about to expire."""
        checked = self._check_signatures(rrset, key_set)
        keys = self._keys_in(key_set)
        valid = []
        if rrset not in self.unauthenticated_key_sets:
            valid = [signature.rrsig for signature in checked if not signature.fault]
        if not rrset.signatures:
            yield signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(keys.zone))
        for signature in checked:
            if signature.fault:
                # Beside a valid signature, an invalid one only costs validators time.
                yield signature.fault.as_warning() if valid else signature.fault
        if valid:
            published = {key.algorithm for group in keys.by_name.values() for key in group}
            used = {signature.rrsig.algorithm for signature in checked}
            for algorithm in sorted((published & ALGORITHMS.keys()) - used):
                yield signing.ALGORITHM_MISSING(*rrset.subject, algorithm=algorithm_numbers.to_text(algorithm))
        audit = SignatureChecker(keys, frozenset(), self._survey.now, None)
        for rrsig in valid:
            for finding in audit.count_verified(rrset, rrsig):
                if finding.code == signing.SIGNATURE_EXPIRES_SOON.code:
                    yield finding

    def _denial(self, reply: Reply, keys: KeySet) -> Denial:
        return Denial(reply.authority, keys, self._authenticator, self._survey.now, Budget(reply.name, reply.rtype))

    def _check_proof(self, reply: Reply, keys: KeySet) -> Iterator[Finding]:
        """Check the NSEC or NSEC3 records that NXDOMAIN, NODATA or an answer from a wildcard needs."""
        try:
            if reply.is_negative:
                denial = self._denial(reply, keys)
                if reply.kind is Kind.NXDOMAIN:
                    denial.no_name(reply.name, reply.rtype)
                else:
                    denial.no_data(reply.name, reply.rtype)
            elif reply.answer:
                self._prove_wildcard(reply, keys)
        except Error as error:
            yield from error.findings

    def _prove_wildcard(self, reply: Reply, keys: KeySet) -> None:
        """Raise Error if the answer was made from a wildcard, with no proof that nothing closer exists."""
        rrset = reply.answer[0]
        labels = [signature.rrsig.labels for signature in self.signatures(rrset) if not signature.fault]
        if labels and max(labels) < signatures.label_count(rrset.owner):
            closest_encloser = names.suffix(rrset.owner, max(labels))
            self._denial(reply, keys).no_closer_match(rrset.owner, reply.rtype, closest_encloser)

    def _check_type_bitmap(self, reply: Reply, keys: KeySet, all_replies: list[Reply]) -> Iterator[Finding]:
        """Report an RRset that exists, although the NODATA proof for another type at its name denies it too."""
        if reply.kind is not Kind.ANSWER or reply.rtype in (rtypes.DS, rtypes.ANY):
            return
        probe = reply.name, UNUSED_TYPE, Kind.NODATA
        nodata = next((other for other in all_replies if (other.name, other.rtype, other.kind) == probe), None)
        if nodata is None:
            return
        with contextlib.suppress(Error):
            denial = self._denial(nodata, keys)
            if not denial.no_data(reply.name, reply.rtype).insecure_reason:
                yield faults.BITMAP_DENIES(*reply.answer[0].subject, proof=rtypes.to_text(denial.rrsets[0].rtype))


def _compare_results(findings_by_host: list[tuple[Host, list[Finding]]]) -> Finding | None:
    """Report that some of the servers, but not all, give data that does not validate."""
    failing_hosts = []
    errors: list[Finding] = []
    for host, findings in findings_by_host:
        if has_errors(findings):
            failing_hosts.append(host)
            errors += [finding for finding in findings if finding.is_error]
    if not 0 < len(failing_hosts) < len(findings_by_host):
        return None
    first = errors[0]
    cause = first.message[0].lower() + first.message[1:]
    return faults.SIGNATURES_DIFFER(first.name, first.type, servers=servers.describe_hosts(failing_hosts), cause=cause)


def _tags_in(key_set: RRset) -> str:
    tags = sorted(Dnskey.from_wire(data).tag for data in key_set.rdatas)
    return ", ".join(map(str, tags))
