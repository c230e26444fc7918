"""Renew a zone's signatures while its policy or its key directory is at fault.

The keys stay exactly as the last version publishes them, which is safe beside anything that a cache may hold. So a
renewal needs no key state, and of the key files only those that can still be read.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from rootward.findings import rollover as faults
from rootward.findings.errors import Error, cause_of
from rootward.findings.model import Finding
from rootward.keymgr import policy_file
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Overrides, PolicyFile
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.rollover import offline, version_check
from rootward.rollover.state import Keys, Layout, in_order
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
    """The findings that describe one of `FAULTS`. Warnings are left out if there are errors."""
    if isinstance(fault, Error):
        return tuple(finding for finding in fault.findings if finding.is_error) or fault.findings
    return (faults.KEYS_UNUSABLE(zone, cause=cause_of(fault)),)


def can_outlast(findings: Iterable[Finding]) -> bool:
    """Whether, after these faults, signing with the keys unchanged is better than leaving the last version alone."""
    return all(finding.code != faults.CLOCK_UNSET.code for finding in findings)


def last_good_policy(
    directory: KeyDirectory, choices: Overrides, now: int, remembered: PolicyFile | None = None
) -> PolicyFile:
    """The policy file if it is valid, or else the caller's or the history's copy, or else the defaults."""
    with contextlib.suppress(*FAULTS):
        path = directory.policy_path
        if path:
            file = policy_file.read(path, now)
            choices.settings(now, file)  # This raises if the two do not fit together.
            return file
    with contextlib.suppress(*FAULTS):
        file = remembered or policy_file.from_history(directory.read().policy or {})
        choices.settings(now, file)
        return file
    return PolicyFile()


def settings_for(served: Zone, choices: Overrides, file: PolicyFile, now: int) -> Settings:
    """The settings for renewing a version. Its denial of existence and its ZONEMD stay as they are."""
    kept = replace(choices, denial=denial_of(served), zonemd=bool(served.apex_rdatas(rtypes.ZONEMD)))
    return kept.settings(now, file)


def keyring_for(served: Zone, directory: KeyDirectory, known: Iterable[Key], now: int) -> Keyring | None:
    """The keys of the served version, from the directory or those `known`. None if a zone-signing key is missing."""
    layout = version_check.layout_of(served)
    private_keys = _private_keys(layout, directory, known)
    zone_signers = with_private_keys(layout.zone_signers, private_keys)
    if not layout.zone_signers or len(zone_signers) < len(layout.zone_signers):
        return None

    apex = served.apex_node()
    offline_ksks = frozenset(key for key in layout.key_signers if key.public_key not in private_keys)
    presigned = {}
    for rtype in KEY_SET_TYPES & apex.keys():
        signatures = _presigned(apex[rtype], offline_ksks, directory, now)
        if signatures:
            presigned[rtype] = signatures
    cds_rrsets = [apex.get(rtype) or RRset(served.apex, rtype, 0, ()) for rtype in (rtypes.CDS, rtypes.CDNSKEY)]
    return Keyring(
        apex[rtypes.DNSKEY].signed_by(()),
        with_private_keys(layout.key_signers, private_keys),
        zone_signers,
        tuple(rrset.signed_by(()) for rrset in cds_rrsets),
        presigned,
    )


def _private_keys(layout: Layout, directory: KeyDirectory, known: Iterable[Key]) -> dict[bytes, Key]:
    """Every key of the zone that can still sign, archived or not, by its public key."""
    archived = list(readable_keys(directory.archive_path, directory.apex))
    current = list(readable_keys(directory.path, directory.apex))
    private_keys = {key.dnskey.public_key: key for key in (*known, *archived, *current) if key.secret is not None}
    for dnskey in layout.zone_signers | layout.key_signers:
        if dnskey.public_key not in private_keys:  # The .key file may be what is at fault.
            public = Key(directory.apex, dnskey, None)
            with contextlib.suppress(*FAULTS):
                stem = directory.path / keyfiles.file_stem(public)
                private_keys[dnskey.public_key] = keyfiles.with_private_half(public, stem)
    return private_keys


def with_private_keys(dnskeys: Keys, private_keys: Mapping[bytes, Key]) -> list[Key]:
    """A signing key for each DNSKEY whose private key is there. It takes the DNSKEY's flags, which may say REVOKE."""
    available = [dnskey for dnskey in in_order(dnskeys) if dnskey.public_key in private_keys]
    return [replace(private_keys[dnskey.public_key], dnskey=dnskey) for dnskey in available]


def readable_keys(place: Path, apex: bytes) -> Iterator[Key]:
    """The zone's keys in that directory, without those whose files are faulty."""
    with contextlib.suppress(OSError):
        for path in keyfiles.key_paths(place, apex):
            with contextlib.suppress(*FAULTS):
                yield keyfiles.read_key(path)


def _presigned(rrset: RRset, keys: Keys, directory: KeyDirectory, now: int) -> tuple[bytes, ...]:
    """The RRSIGs by keys whose private halves are not here: those made offline, or else those that are served."""
    signers = frozenset(key for key in keys if rrset.rtype == rtypes.DNSKEY or not key.is_revoked)
    if signers:
        with contextlib.suppress(*FAULTS):
            signatures_by_type = offline.Presigned(directory.bundles()).find([(rrset, signers)], now)
            if signatures_by_type:
                return signatures_by_type[rrset.rtype]
    signer_ids = {(key.algorithm, key.tag) for key in signers}
    rrsigs = map(Rrsig.from_wire, rrset.signatures)
    return tuple(rrsig.to_wire() for rrsig in rrsigs if (rrsig.algorithm, rrsig.key_tag) in signer_ids)
