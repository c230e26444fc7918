"""Find the settings of a policy that have no effect on a zone, and the files that were meant as its policy."""

import difflib
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from rootward.findings.files import SETTING_IGNORED
from rootward.findings.model import Finding
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Choices, PolicyFile
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.wire import names

_SHARED_NAME = "policy.toml"
_DEFAULTS = PolicyFile()
_KEYS_AND_STATE = (".key", ".private", ".json")
_SIMILAR_ENOUGH = 0.85


def of(custodian: KeyManager, keys: Sequence[Key], choices: Choices | None = None) -> list[Finding]:
    """The warnings for the zone that `custodian` has open. `keys` include those that are about to be made."""
    directory = custodian.directory
    has_ds = custodian.record.has_seen_ds
    return ignored_settings(
        directory.policy_path,
        custodian.file,
        directory.path,
        directory.apex,
        keys,
        choices=choices,
        has_ds=has_ds,
        is_offline=custodian.is_offline,
    )


def ignored_settings(
    path: Path | None,
    file: PolicyFile,
    directory: Path,
    apex: bytes,
    keys: Sequence[Key],
    *,
    choices: Choices | None = None,
    has_ds: bool = False,
    is_offline: bool = False,
) -> list[Finding]:
    """A warning for each setting of the policy that has no effect, and for each misnamed policy file.

    `file` was read from `path`, which is None if the zone has no policy. `keys` are the zone's, from `directory`.
    `choices` are the flags or the server's settings, if a signing is at hand. `has_ds` says that a DS has been seen
    at the parent, and `is_offline` that the KSK is offline.
    """
    zone = names.to_text(apex)
    findings = [
        SETTING_IGNORED(zone, setting=misnamed, cause="a policy is not read from there", fix=f"move it to {proper}.")
        for misnamed, proper in _misnamed_files(path, directory, apex)
    ]
    reasons = [*_about_keys(file, keys, is_offline), *_about_the_parent(file, has_ds), *_set_aside(file, choices)]
    for fields, cause, fix in reasons:
        for field in fields:
            if getattr(file, field) != getattr(_DEFAULTS, field):
                setting = f"{field.replace('_', '-')} in {path}"
                findings.append(SETTING_IGNORED(zone, setting=setting, cause=cause, fix=fix))
    return findings


_Reasons = Iterator[tuple[list[str], str, str]]
"""The fields of the policy that would have no effect, the cause, and the fix."""


def _about_keys(file: PolicyFile, keys: Sequence[Key], is_offline: bool) -> _Reasons:
    has_ksk_and_zsk = {key.dnskey.is_entry_point for key in keys} == {True, False}
    if file.keys != "split" and not has_ksk_and_zsk and not is_offline:
        yield ["zsk_lifetime"], "the zone has a combined key and no ZSK", 'write ksk-lifetime, or add keys = "split".'
    if file.keys == "combined" and is_offline:
        yield ["keys"], "an offline KSK needs a ZSK", "remove it, or bring the KSK's .private file here."


def _about_the_parent(file: PolicyFile, has_ds: bool) -> _Reasons:
    if file.parent_servers:
        cause = "parent-servers are asked directly, and are believed"
        yield ["anchors", "root_hints", "upstream_port"], cause, "remove it, or replace parent-servers by check-parent."
    if not file.parent and not has_ds:
        cause = "with parent = false, and no DS seen, no step waits for the parent"
        yield ["check_parent", "parent_servers"], cause, "remove it, or remove parent = false if the zone has a parent."


def _set_aside(file: PolicyFile, choices: Choices | None) -> _Reasons:
    """A setting that is overridden by one of its own name is not reported: that is what overriding is for."""
    if choices is None or (choices.validity is None and choices.expiration is None):
        return
    cause = "a validity or an expiration from a flag or from the server's configuration sets it aside"
    fix = "give validity, refresh and jitter in one place."
    if choices.refresh is None:
        yield ["refresh"], cause, fix
    if choices.jitter is None:
        yield ["jitter"], cause, fix


def _misnamed_files(path: Path | None, directory: Path, apex: bytes) -> Iterator[tuple[Path, Path]]:
    """Each with the path that it should have. A copy beside the policy that is in use is only a backup."""
    prefix = keyfiles.name_in_file(apex)
    own = directory / (prefix + _SHARED_NAME)
    shared = directory / _SHARED_NAME
    if path == own:
        return
    for name in _other_files(directory):
        if _is_meant_for_zone(name.lower(), prefix):
            yield directory / name, own
        elif path is None and _is_meant_as_shared(name.lower()):
            yield directory / name, shared
    if path is None:
        for proper in (own, shared):
            one_level_up = directory.parent / proper.name
            if os.path.isfile(one_level_up):
                yield one_level_up, proper


def _other_files(directory: Path) -> list[str]:
    try:
        return _without_keys(tuple(os.listdir(directory)))
    except OSError:  # Whatever reads the keys reports that.
        return []


@lru_cache(maxsize=4)
def _without_keys(listing: tuple[str, ...]) -> list[str]:
    """Remembered, because a server asks for each of thousands of zones in turn."""
    return sorted(name for name in listing if not name.startswith(".") and not name.endswith(_KEYS_AND_STATE))


def _is_meant_for_zone(name: str, prefix: str) -> bool:
    zone = prefix.removesuffix(".")
    if not name.startswith(zone):
        return False
    rest = name.removeprefix(zone)
    if not rest.startswith((".", "-", "_")):
        return False
    rest = rest.lstrip(".-_").removeprefix("zone.")
    return rest == "toml" or _is_meant_as_shared(rest)


def _is_meant_as_shared(name: str) -> bool:
    if name.endswith("." + _SHARED_NAME):  # It is the policy of another zone.
        return False
    if name.partition(".")[0] in ("policy", "policies"):
        return True
    return difflib.SequenceMatcher(None, name, _SHARED_NAME).ratio() >= _SIMILAR_ENOUGH
