"""What `serve --check` finds in the files that a configuration names: zones, policies and keys."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key, ignored_policy, policy_file, prepublication, renewal
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.prepublication import Requirements
from rootward.parallel import Workers
from rootward.server.settings import Rules, ZoneRules
from rootward.server.zones import primary
from rootward.server.zones.commit import can_be_verified
from rootward.server.zones.zone_keys import key_directory


def check(rules: Rules, now: int, workers: Workers) -> Iterator[Finding | OSError]:
    """Every fault, and each file that cannot be opened. One zone's trouble hides no other's."""
    for zone in rules.zones:
        try:
            yield from _check_zone(zone, rules.config.state_directory, now, workers)
        except Error as error:
            yield from error.findings
        except OSError as error:
            yield error


def _check_zone(rules: ZoneRules, state: Path, now: int, workers: Workers) -> Iterator[Finding]:
    apex = rules.apex
    if rules.path:
        zone = primary.read(rules).zone
        apex = zone.apex.lower()
        required = Requirements(rules.must_suit_secondaries, anchors=rules.anchors_of(apex))
        if rules.config.verify and not rules.config.sign and can_be_verified(zone, required):
            required = replace(required, verifies=True)
        yield from prepublication.check_content(zone, None, required, now, workers)
        if rules.config.sign:
            yield from first_key.cautions(zone, key_directory(apex, rules, state).path)
    if apex and rules.config.catalog != "produce":
        yield from _check_keys(apex, rules, state, now)


def _check_keys(apex: bytes, rules: ZoneRules, state: Path, now: int) -> Iterator[Finding]:
    """For a catalog to consume, that is the policy which its members share."""
    directory = key_directory(apex, rules, state)
    if not rules.config.sign:
        try:
            if rules.config.sign is False or directory.read().served is None:
                return
        except (Error, OSError):  # The keys of a zone that is not signed here may be closed to this user.
            return
    custodian = KeyManager(directory, now, is_real_time=False)
    policy_file.check_beside(rules.choices, custodian.file, directory.policy_path, now)
    yield from custodian.policy.check(custodian.name, custodian.dnskey_ttl, custodian.longest_ttl)
    if not rules.config.catalog:
        try:
            course = replace(custodian.course(is_rehearsal=True), allowed=rules.choices.allowed)
            course.first_algorithms = rules.choices.first_algorithms
            course.decide(custodian.state, now)
        except ValueError as fault:
            yield from renewal.as_findings(custodian.name, fault)
        else:
            yield from ignored_policy.of(custodian, course.keys, rules.choices)
