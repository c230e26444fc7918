"""What `serve --check` finds in the files that a configuration names: zones, policies and keys."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key, ignored_policy, policy_file, prepublication, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.prepublication import Requirements
from rootward.parallel import Workers
from rootward.server.rules import Rules, ZoneRules
from rootward.server.zones import primary
from rootward.server.zones.commit import can_be_verified
from rootward.server.zones.zone_keys import key_directory


def check(rules: Rules, now: int, workers: Workers) -> Iterator[Finding | OSError]:
    """Yield every finding, and the error of each file that cannot be opened. A faulty zone does not hide the next."""
    for zone in rules.zones:
        try:
            yield from _check_zone(zone, rules.config.state_directory, now, workers)
        except Error as error:
            yield from error.findings
        except OSError as error:
            yield error


def _check_zone(rules: ZoneRules, state: Path, now: int, workers: Workers) -> Iterator[Finding]:
    """Run the pre-publication check on the zone's file, if it has one, and then check its keys."""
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
    """Check a zone's policy, and rehearse the next step of its keys without changing them.

    For a catalog to consume, only the policy is checked, which its members share.
    """
    directory = key_directory(apex, rules, state)
    if not _will_be_signed(rules, directory):
        return
    manager = KeyManager(directory, now, is_real_time=False)
    policy_file.check_overrides_fit(rules.choices, manager.file, directory.policy_path, now)
    yield from manager.policy.check(manager.name, manager.dnskey_ttl, manager.longest_ttl)
    if rules.config.catalog:
        return
    try:
        schedule = replace(manager.schedule(is_dry_run=True), allowed=rules.choices.allowed)
        schedule.first_algorithms = rules.choices.first_algorithms
        schedule.decide(manager.state, now)
    except ValueError as fault:
        yield from renewal.as_findings(manager.name, fault)
    else:
        yield from ignored_policy.of(manager, schedule.keys, rules.choices)


def _will_be_signed(rules: ZoneRules, directory: KeyDirectory) -> bool:
    """Whether signing is turned on, or is left unsaid for a zone whose key directory has a history."""
    if rules.config.sign is not None:
        return rules.config.sign
    try:
        return directory.read().served is not None
    except (Error, OSError):  # The keys of a zone that is not signed here may be closed to this user.
        return False
