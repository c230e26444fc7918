"""Which of a zone's keys may have their DS at the parent now, by the zone's history."""

from collections.abc import Iterable
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.keymgr import renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Choices
from rootward.keys import keyfiles
from rootward.rollover.state import NONE, State
from rootward.wire import names, times
from rootward.wire.records import Dnskey


class Selection(NamedTuple):
    safe: list[Dnskey]
    objections: list[Finding]
    """One for each of the other keys."""
    cautions: list[Finding]


def select(keys: Iterable[Dnskey], directory: KeyDirectory, now: int) -> Selection | None:
    """None if the directory has no history of the zone's keys. Another signer's keys are not judged. Raises Error."""
    try:
        history = directory.read()
    except PermissionError:
        return None
    if not (state := history.state).key_sets:
        return None
    in_directory = {
        keyfiles.read_public_key(path).dnskey for path in keyfiles.key_paths(directory.path, directory.apex)
    }
    ours = (state.in_caches | state.retiring | in_directory) - state.carried
    selection = Selection([], [], [])
    file = renewal.last_good_policy(directory, Choices(), now)
    if (until := history.unsigned_until(file.policy)) and now < until:
        selection.cautions.append(
            faults.UNSIGNED_CACHED(names.to_text(directory.apex), until=times.describe_moment(until))
        )
    for key in keys:
        if key in ours and (cause := _objection(key, state)):
            selection.objections.append(
                faults.DS_NOT_SAFE(names.to_text(directory.apex), "DS", tag=key.tag, cause=cause)
            )
        else:
            selection.safe.append(key)
    return selection


def _objection(key: Dnskey, state: State) -> str | None:
    if key in state.safe_for_parent:
        return None
    if not state.layout.published:
        return None if key not in state.retiring and not state.is_off else "the zone is not signed"
    if state.asked == NONE:
        return "DNSSEC is being turned off"
    if key not in state.layout.key_signers:
        return "the key does not sign the DNSKEY RRset"
    return "caches may still hold a version that does not validate under it"
