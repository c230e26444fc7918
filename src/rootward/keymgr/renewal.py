"""Renew a zone's signatures while its policy or its key directory is at fault.

The keys stay exactly as the last version publishes them, which is safe beside anything that a cache may hold. So this
needs no key state, and of the key files only those that can still be read.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from rootward.findings import rollover as faults
from rootward.findings.errors import Error, cause_of
from rootward.findings.model import Finding
from rootward.keymgr import policy_file
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Choices, PolicyFile
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.rollover import offline, version_check
from rootward.rollover.state import Keys, in_order
from rootward.signer.keyring import Keyring
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import Settings
from rootward.signer.sign import denial_of
from rootward.wire import rtypes
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

FAULTS = (Error, OSError, ValueError)
"""What reading a key directory, or signing from it, can raise."""


def as_findings(zone: str, fault: Exception) -> tuple[Finding, ...]:
    """One of `FAULTS`, in the one vocabulary."""
    if isinstance(fault, Error):
        return tuple(finding for finding in fault.findings if finding.is_error) or fault.findings
    return (faults.KEYS_UNUSABLE(zone, cause=cause_of(fault)),)


def can_outlast(findings: Iterable[Finding]) -> bool:
    """Whether signing with the keys as they stand is better than leaving the last version alone."""
    return all(finding.code != faults.CLOCK_UNSET.code for finding in findings)


def last_good_policy(
    directory: KeyDirectory, choices: Choices, now: int, remembered: PolicyFile | None = None
) -> PolicyFile:
    """The policy file if it is valid, or else the caller's or the history's copy, or else the defaults."""
    with contextlib.suppress(*FAULTS):
        if path := directory.policy_path:
            file = policy_file.read(path, now)
            choices.settings(now, file)
            return file
    with contextlib.suppress(*FAULTS):
        file = remembered or policy_file.from_history(directory.read().policy or {})
        choices.settings(now, file)
        return file
    return PolicyFile()


def settings_for(served: Zone, choices: Choices, file: PolicyFile, now: int) -> Settings:
    """The denial and the digest stay as they are."""
    kept = replace(choices, denial=denial_of(served), zonemd=bool(served.apex_rdatas(rtypes.ZONEMD)))
    return kept.settings(now, file)


def keyring_for(served: Zone, directory: KeyDirectory, known: Iterable[Key], now: int) -> Keyring | None:
    """The keys of that version, from the directory or those `known`. None if one that signs the zone is missing."""
    layout = version_check.layout_of(served)
    stored = [key for place in (directory.archive_path, directory.path) for key in readable_keys(place, directory.apex)]
    private = {key.dnskey.public_key: key for key in (*known, *stored) if key.secret is not None}
    for dnskey in layout.zone_signers | layout.key_signers:
        if dnskey.public_key not in private:  # The .key file may be what is at fault.
            public = Key(directory.apex, dnskey, None)
            with contextlib.suppress(*FAULTS):
                private[dnskey.public_key] = keyfiles.with_private_half(
                    public, directory.path / keyfiles.file_stem(public)
                )

    def at_hand(keys: Keys) -> list[Key]:
        return [replace(private[key.public_key], dnskey=key) for key in in_order(keys) if key.public_key in private]

    if not layout.zone_signers or len(at_hand(layout.zone_signers)) < len(layout.zone_signers):
        return None
    apex = served.apex_node()
    elsewhere = frozenset(key for key in layout.key_signers if key.public_key not in private)
    presigned = {rtype: _presigned(apex[rtype], elsewhere, directory, now) for rtype in KEY_SET_TYPES & apex.keys()}
    requests = [apex.get(rtype) or RRset(served.apex, rtype, 0, ()) for rtype in (rtypes.CDS, rtypes.CDNSKEY)]
    return Keyring(
        apex[rtypes.DNSKEY].signed_by(()),
        at_hand(layout.key_signers),
        at_hand(layout.zone_signers),
        tuple(rrset.signed_by(()) for rrset in requests),
        {rtype: signatures for rtype, signatures in presigned.items() if signatures},
    )


def readable_keys(place: Path, apex: bytes) -> Iterator[Key]:
    """The zone's keys in that directory, without those whose files are faulty."""
    with contextlib.suppress(OSError):
        for path in keyfiles.key_paths(place, apex):
            with contextlib.suppress(*FAULTS):
                yield keyfiles.read_key(path)


def _presigned(rrset: RRset, keys: Keys, directory: KeyDirectory, now: int) -> tuple[bytes, ...]:
    """For keys whose private halves are not here: what they signed offline, or else the signatures that are served."""
    signers = frozenset(key for key in keys if rrset.rtype == rtypes.DNSKEY or not key.is_revoked)
    with contextlib.suppress(*FAULTS):
        if signers and (found := offline.Presigned(directory.bundles()).find([(rrset, signers)], now)):
            return found[rrset.rtype]
    named = {(key.algorithm, key.tag) for key in signers}
    rrsigs = map(Rrsig.from_wire, rrset.signatures)
    return tuple(rrsig.to_wire() for rrsig in rrsigs if (rrsig.algorithm, rrsig.key_tag) in named)
