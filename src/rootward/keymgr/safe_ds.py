"""Which of a zone's keys may have their DS at the parent now, by the zone's history."""

from collections.abc import Iterable
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.keymgr import renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Overrides
from rootward.keys import keyfiles
from rootward.rollover.state import NONE, State
from rootward.wire import names, times
from rootward.wire.records import Dnskey


class Selection(NamedTuple):
    """The keys whose DS is safe to submit now, and why the others are not."""

    safe: list[Dnskey]
    objections: list[Finding]
    """One for each of the other keys."""
    cautions: list[Finding]


def select(keys: Iterable[Dnskey], directory: KeyDirectory, now: int) -> Selection | None:
    """Pick the keys whose DS is safe. None if the directory has no history of the zone's keys. Raises Error.

    Another signer's keys are not judged.
    """
    try:
        history = directory.read()
    except PermissionError:
        return None
    state = history.state
    if not state.key_sets:
        return None
    zone = names.to_text(directory.apex)
    paths = keyfiles.key_paths(directory.path, directory.apex)
    in_directory = {keyfiles.read_public_key(path).dnskey for path in paths}
    ours = (state.in_caches | state.retiring | in_directory) - state.carried

    selection = Selection(safe=[], objections=[], cautions=[])
    policy = renewal.last_good_policy(directory, Overrides(), now).policy
    unsigned_until = history.unsigned_until(policy)
    if unsigned_until and now < unsigned_until:
        selection.cautions.append(faults.UNSIGNED_CACHED(zone, until=times.describe_moment(unsigned_until)))
    for key in keys:
        cause = _objection(key, state) if key in ours else None
        if cause:
            selection.objections.append(faults.DS_NOT_SAFE(zone, "DS", tag=key.tag, cause=cause))
        else:
            selection.safe.append(key)
    return selection


def _objection(key: Dnskey, state: State) -> str | None:
    """Why the key's DS is not safe to submit, or None if it is safe."""
    if key in state.safe_for_parent:
        return None
    if not state.layout.published:
        if key in state.retiring or state.is_off:
            return "the zone is not signed"
        return None
    if state.asked == NONE:
        return "DNSSEC is being turned off"
    if key not in state.layout.key_signers:
        return "the key does not sign the DNSKEY RRset"
    return "caches may still hold a version that does not validate under it"
