"""The pre-publication check, which every version passes: signed here or elsewhere, unsigned, or a catalog.

It has two halves. The content is checked before any signing, and the chain of trust after it. A version with an error
is rejected, and the last version stays in service.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from rootward.authoritative import catalog
from rootward.dnssec.denial_chain import without_dnssec_records
from rootward.findings import content
from rootward.findings import publishing as faults
from rootward.findings import rollover as key_faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog
from rootward.keymgr.history import History, has_had_a_ds
from rootward.legacy import dialects, versions
from rootward.legacy.zone_anchors import ZoneAnchors
from rootward.parallel import Workers
from rootward.rollover import version_check
from rootward.rollover.policy import Policy
from rootward.rollover.state import State
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig, Soa
from rootward.zone.changes import Editable
from rootward.zone.nodes import rrsets_of
from rootward.zone.truncation import check_ending
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import asks_for_deletion
from rootward.zonecheck.content import check_change
from rootward.zonecheck.verify import check_zone
from rootward.zonecheck.verify_signatures import notice_before_expiry

_LARGE_LOSS = 1 / 3
_FEWEST_LOST = 5
"""A version has shrunk if the share `_LARGE_LOSS` of its names is gone, and at least this many."""
_TEMPORARY_FAULTS = frozenset({key_faults.KEY_USED_EARLY.code, key_faults.KEY_WITHDRAWN_EARLY.code})
"""The faults that end once the last version has expired from the caches."""
_JITTER_DIVISOR = 10
"""Jitter may take a tenth of a signature's validity period."""


@dataclass(frozen=True, slots=True)
class Requirements:
    """What the operator asks of a zone's versions, and what follows from how the zone is served."""

    must_suit_secondaries: bool = False
    """Whether content that other servers would refuse in a transfer is an error."""
    refuses_shrink: bool = False
    verifies: bool = False
    """Whether every signature of a version that was signed elsewhere must verify."""
    anchors: ZoneAnchors = field(default_factory=ZoneAnchors)
    is_catalog: bool = False
    follows_primary: bool = False
    """Whether the zone comes by transfer."""
    may_go_unsigned: bool = False
    """Whether the operator allows an unsigned version to follow a signed one."""
    names_its_keys: bool = False
    """Whether the zone was given its key directory. A directory that is merely beside the file may be a secondary's."""


def enforce(findings: Iterable[Finding]) -> list[Finding]:
    """Return the warnings among the findings, or raise ZoneError if there is an error."""
    folded = FindingLog(findings).folded()
    if any(finding.is_error for finding in folded):
        raise ZoneError(*folded)
    return list(folded)


def check_content(
    source: Zone, last: Zone | None, requirements: Requirements, now: int, workers: Workers
) -> Iterator[Finding]:
    """Check the content of a whole zone. `last` is the version in service, if there is one."""
    if requirements.verifies:
        findings = requirements.anchors.verify(source, now, workers).findings
    else:
        findings = check_zone(source, workers).findings
    refused = content.REFUSED_BY_SECONDARIES & {finding.code for finding in findings}
    if refused and last:  # This zone's secondaries have already taken these, or are already stuck.
        refused -= {finding.code for finding in check_zone(last, workers).findings}
    yield from _for_secondaries(findings, refused, requirements)
    if last:
        yield from check_ending(source, last)
        yield from check_size(source.origin, len(last.nodes), len(source.nodes), refuses=requirements.refuses_shrink)
    if requirements.is_catalog:
        try:
            catalog.members_of(source)
        except ZoneError as error:
            yield from error.findings


def check_changed_content(version: Editable, origin: str, requirements: Requirements) -> Iterator[Finding]:
    """Check the content of a change in place, such as a dynamic update. It takes time in proportion to the change."""
    yield from _for_secondaries(check_change(version), content.REFUSED_BY_SECONDARIES, requirements)
    nodes = version.nodes
    if len(nodes.touched) < _FEWEST_LOST:
        return
    lost = 0
    for key in nodes.touched:
        if nodes.before(key):
            lost += 1
        if without_dnssec_records(nodes.get(key) or {}):
            lost -= 1
    # Counting stops once so many names are left that the loss cannot be large.
    enough = max(round(lost / _LARGE_LOSS), 0)
    with_data = (node for _, node in nodes.forwards_from(b"") if without_dnssec_records(node))
    remaining = sum(1 for _ in islice(with_data, enough))
    yield from check_size(origin, remaining + lost, remaining, refuses=requirements.refuses_shrink)


def check_size(origin: str, before: int, after: int, *, refuses: bool) -> Iterator[Finding]:
    """Report a zone that has lost many of its names. A file that was cut short often still parses."""
    lost = before - after
    if lost >= _FEWEST_LOST and lost >= before * _LARGE_LOSS:
        finding = faults.ZONE_SHRANK(origin, before=before, after=after)
        yield finding.as_error() if refuses else finding


def _for_secondaries(
    findings: Iterable[Finding], codes: frozenset[str], requirements: Requirements
) -> Iterator[Finding]:
    """The findings, with those of these codes made errors if the zone must suit its secondaries."""
    for finding in findings:
        if requirements.must_suit_secondaries and finding.code in codes:
            yield finding.as_error()
        else:
            yield finding


def check_own_chain(zone: Zone, state: State, now: int) -> list[Finding]:
    """Check the chain of trust of a version that was signed from the history's keys. Only its apex is read."""
    return [*version_check.check(zone, state), *check_soa_expiry(zone, now)]


def check_given_chain(
    zone: Zone, last: Zone | None, history: History | None, policy: Policy, requirements: Requirements, now: int
) -> Iterator[Finding]:
    """Check the chain of trust of a version that is served as it came.

    Unless the version must verify, only the apexes are read.
    """
    life = ValidityPeriod.of(last, now) if last else None
    if last and dialects.recognise(last.apex_node()):
        yield from _check_beside_legacy(zone, last, requirements, now)
    if not _is_signed(zone):
        yield from _check_unsigned(zone, last, history, policy, requirements, now)
        return
    yield from check_soa_expiry(zone, now)
    if last and life and life.inception <= now <= life.expiration:
        findings = _check_beside_last(zone, last, requirements, now + notice_before_expiry(life.length))
        # Where the DS is known to be gone, no validator compares the two versions.
        is_harmless = history and history.state.seen and not _may_have_ds(history, now, policy)
        for finding in findings:
            yield finding.as_warning() if is_harmless else finding
    if history:
        yield from _check_seen_ds(zone, last, history, now)
        if last and life and now <= life.expiration and not requirements.follows_primary:
            yield from _check_own_older_version(zone, last, history.state.at(now, policy))


def _check_beside_legacy(zone: Zone, last: Zone, requirements: Requirements, now: int) -> Iterator[Finding]:
    """Compare the keys with those of a last version in a dialect, which binds until its SIGs are about to expire."""
    if not requirements.verifies:
        zone = Zone.of_apex(zone.apex_node())
        last = Zone.of_apex(last.apex_node())
    is_told_to_go_unsigned = requirements.may_go_unsigned and not dialects.has_any_signing(zone.apex_node())
    is_binding = requirements.verifies and not is_told_to_go_unsigned and versions.is_current(last, now)
    for finding in versions.compare_keys(zone, last):
        yield finding if is_binding else finding.as_warning()


def _may_have_ds(history: History, now: int, policy: Policy) -> bool:
    state = history.state.at(now, policy)
    return history.has_seen_ds or bool(state.asked) or has_had_a_ds(state)


def _is_signed(zone: Zone) -> bool:
    return bool(zone.apex_node()[rtypes.SOA].signatures and zone.apex_rdatas(rtypes.DNSKEY))


@dataclass(frozen=True, slots=True)
class ValidityPeriod:
    """When a version's signatures are valid, going by those of its SOA."""

    inception: int
    expiration: int

    @staticmethod
    def of(zone: Zone, now: int) -> "ValidityPeriod | None":
        """The validity period of the zone's SOA, or None if the SOA is unsigned."""
        rrsigs = [Rrsig.from_wire(data) for data in zone.apex_node()[rtypes.SOA].signatures]
        if not rrsigs:
            return None
        inception = min(times.unwrap(rrsig.inception, now) for rrsig in rrsigs)
        expiration = max(times.unwrap(rrsig.expiration, now) for rrsig in rrsigs)
        return ValidityPeriod(inception, expiration)

    @property
    def length(self) -> int:
        return self.expiration - self.inception


def check_soa_expiry(zone: Zone, now: int) -> Iterator[Finding]:
    """Warn if a secondary could go on serving the zone after its signatures expire (RFC 6781 §4.4.1).

    Jitter takes a little from each signature's validity period, and is allowed for.
    """
    life = ValidityPeriod.of(zone, now)
    expire = Soa.from_wire(zone.apex_rdatas(rtypes.SOA)[0]).expire
    if life and expire > life.length + life.length // _JITTER_DIVISOR:
        yield faults.SOA_OUTLASTS_SIGNATURES(
            zone.origin, "SOA", expire=times.describe_duration(expire), life=times.describe_duration(life.length)
        )


def _check_beside_last(zone: Zone, last: Zone, requirements: Requirements, soon: int) -> Iterator[Finding]:
    """Check that caches can mix this version with the last.

    A secondary that has missed the steps of a rollover must not hold on to its copy until that expires. So if a
    signature of the last version expires by `soon`, a fault that passes is only a warning.
    """
    if not requirements.verifies:
        zone = Zone.of_apex(zone.apex_node())
        last = Zone.of_apex(last.apex_node())
    findings = list(version_check.compare_keys(zone, last, is_anchored=bool(requirements.anchors)))
    is_running_out = bool(findings) and _has_signature_that_ends_by(last, soon)
    for finding in findings:
        is_lesser_evil = is_running_out and finding.code in _TEMPORARY_FAULTS
        is_binding = requirements.verifies and not is_lesser_evil
        yield finding if is_binding else finding.as_warning()


def _has_signature_that_ends_by(zone: Zone, moment: int) -> bool:
    rrsigs = (Rrsig.from_wire(data) for rrset in rrsets_of(zone.packed_nodes()) for data in rrset.signatures)
    return any(times.unwrap(rrsig.expiration, moment) < moment for rrsig in rrsigs)


def _check_own_older_version(zone: Zone, last: Zone, state: State) -> Iterator[Finding]:
    """Catch an old output of `sign` that has come back from a backup, after the keys have moved on."""
    layout = version_check.layout_of(zone)
    leaves_current_keys = layout != state.layout and version_check.layout_of(last) == state.layout
    if leaves_current_keys and layout.zone_signers <= state.retiring:
        yield from (finding for finding in version_check.check(zone, state) if finding.code in _TEMPORARY_FAULTS)


def _check_seen_ds(zone: Zone, last: Zone | None, history: History, now: int) -> Iterator[Finding]:
    """Check that the DS that was last seen at the parent matches the version's keys.

    A history that nothing signs from any more may not know the present DS, so it earns only a warning.
    """

    def mismatches(version: Zone) -> list[Finding]:
        return list(version_check.check_ds(zone.apex, zone.origin, version_check.layout_of(version), history.state))

    for finding in mismatches(zone):
        is_binding = history.is_in_use(now) and not (last and mismatches(last))
        yield finding if is_binding else finding.as_warning()


def _check_unsigned(
    zone: Zone, last: Zone | None, history: History | None, policy: Policy, requirements: Requirements, now: int
) -> Iterator[Finding]:
    """Check an unsigned version. It must wait until the DS has left the parent and the caches (RFC 8078 §4)."""
    life = ValidityPeriod.of(last, now) if last else None
    is_unsigned_already = bool(last and not life)
    if history and _rules_out_unsigned(history, policy, requirements, now, is_unsigned_already=is_unsigned_already):
        yield faults.DS_STILL_PUBLISHED(zone.origin, "DNSKEY", reason=describe_ds(history))
    elif last and life and now <= life.expiration and not _is_announced(last, history):
        finding = faults.SIGNATURES_DROPPED(zone.origin, "DNSKEY")
        is_allowed = requirements.may_go_unsigned or (requirements.follows_primary and not requirements.verifies)
        yield finding.as_warning() if is_allowed else finding


def _rules_out_unsigned(
    history: History, policy: Policy, requirements: Requirements, now: int, *, is_unsigned_already: bool
) -> bool:
    """Whether the history shows that a DS may be out, and applies to this server."""
    # The primary of a secondary that signs inline rightly serves the zone unsigned.
    is_signers_primary = history.served and history.served.is_secondary and not requirements.follows_primary
    if is_signers_primary and not requirements.names_its_keys:
        return False
    if history.has_seen_ds:
        return True
    # A trial run of `sign` beside a zone that is live unsigned must not stop that zone.
    return history.ds_may_be_out(now, policy) and history.is_in_use(now) and not is_unsigned_already


def _is_announced(last: Zone, history: History | None) -> bool:
    """Whether DNSSEC was turned off here, or the last version asked the parent to delete the DS."""
    is_off = bool(history and history.state.is_off and not history.state.layout.published)
    return is_off or asks_for_deletion(last)


def describe_ds(history: History) -> str:
    """Why a DS may be out, as a clause."""
    if history.state.seen and history.has_seen_ds:
        return f"the parent was seen to have a DS, from {times.describe_moment(history.state.seen.since)}"
    if history.no_ds_since is not None:
        gone_since = times.describe_moment(history.no_ds_since)
        return f"caches may still hold a DS, which was first seen to be gone {gone_since}"
    return "its DS may have been submitted, and the parent has not been seen without it"
