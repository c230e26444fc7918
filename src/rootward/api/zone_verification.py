"""Verify a zone of any generation of DNSSEC, alone or against the version before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from rootward.dnssec import anchors
from rootward.findings.model import FindingLog
from rootward.keys.policy import POLICIES
from rootward.legacy import boot, dialects, versions
from rootward.legacy import verify as legacy
from rootward.legacy.dialects import Dialect
from rootward.parallel import Workers
from rootward.rollover import version_check
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report, VerifyOptions, verify_zone


@dataclass(frozen=True, slots=True, kw_only=True)
class VerifyRequest:
    """What a zone is verified against."""

    now: int
    anchor_files: Sequence[Path] = ()
    expires_within: int | None = None
    """A signature that expires within this many seconds is an error."""
    algorithm_policy: str | None = None
    """The name of a policy, outside which a key is an error. With None, an outdated key is only a warning."""
    dialect: Dialect | None = None
    """With None, an older generation is recognised, unless the algorithm policy asks for today's DNSSEC."""
    read_previous: Callable[[str], Zone] | None = None
    """Given the zone's name, reads the version before, with which caches must be able to mix the zone."""


class Verification(NamedTuple):
    """What verifying a zone found, and by the rules of which generation."""

    report: Report
    dialect: Dialect | None
    """None for today's DNSSEC."""


def verify(zone: Zone, request: VerifyRequest, workers: Workers) -> Verification:
    """Check the zone's signatures, denial of existence, digest and content.

    Faults of the zone are in the report. Raises Error and OSError for the anchors and the previous version.
    """
    dialect = request.dialect
    if dialect is None and request.algorithm_policy in (None, "historic"):
        dialect = dialects.recognise(zone.apex_node())
    if dialect:
        trusted_keys = boot.read_files(request.anchor_files) if request.anchor_files else None
        report = legacy.verify_zone(zone, dialect, request.now, trusted_keys, request.expires_within)
    else:
        report = _verify_modern(zone, request, workers)

    if request.read_previous:
        previous = request.read_previous(zone.origin)
        findings = chain(
            version_check.compare(zone, previous, is_anchored=bool(request.anchor_files)),
            versions.compare_keys(zone, previous),
            report.findings,
        )
        report = replace(report, findings=list(FindingLog(findings).folded()))
    return Verification(report, dialect)


def _verify_modern(zone: Zone, request: VerifyRequest, workers: Workers) -> Report:
    trusted = anchors.by_zone(anchors.read_files(request.anchor_files, request.now, zone.apex))
    policy = POLICIES[request.algorithm_policy] if request.algorithm_policy else None
    return verify_zone(zone, request.now, workers, VerifyOptions(trusted, request.expires_within, policy))
