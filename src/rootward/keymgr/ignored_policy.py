"""Find the settings of a policy that have no effect on a zone, and the files that were meant as its policy."""

import difflib
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from rootward.findings.files import SETTING_IGNORED
from rootward.findings.model import Finding
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Overrides, PolicyFile
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.wire import names

_SHARED_NAME = "policy.toml"
_DEFAULTS = PolicyFile()
_KEYS_AND_STATE = (".key", ".private", ".json")
_SIMILAR_ENOUGH = 0.85
"""A file name that is this close to policy.toml, by difflib's ratio, is taken for a misspelling of it."""


class _NoEffect(NamedTuple):
    """Fields of the policy that would have no effect if they were set, and why."""

    fields: list[str]
    cause: str
    fix: str


class _Misnamed(NamedTuple):
    """A file that looks as if it was meant as the zone's policy, and the path that it should have."""

    path: Path
    proper_path: Path


def of(manager: KeyManager, keys: Sequence[Key], choices: Overrides | None = None) -> list[Finding]:
    """The warnings for the zone that `manager` has open. `keys` include those that are about to be made."""
    directory = manager.directory
    return ignored_settings(
        directory.policy_path,
        manager.file,
        directory.path,
        directory.apex,
        keys,
        choices=choices,
        has_ds=manager.history.has_seen_ds,
        is_offline=manager.is_offline,
    )


def ignored_settings(
    path: Path | None,
    file: PolicyFile,
    directory: Path,
    apex: bytes,
    keys: Sequence[Key],
    *,
    choices: Overrides | None = None,
    has_ds: bool = False,
    is_offline: bool = False,
) -> list[Finding]:
    """A warning for each setting of the policy that has no effect, and for each misnamed policy file.

    `file` was read from `path`, which is None if the zone has no policy. `keys` are the zone's, from `directory`.
    `choices` are the flags or the server's settings, if the zone is being signed. `has_ds` says that a DS has been seen
    at the parent, and `is_offline` that the KSK is offline.
    """
    zone = names.to_text(apex)
    findings = []
    for misnamed in _misnamed_files(path, directory, apex):
        fix = f"move it to {misnamed.proper_path}."
        findings.append(SETTING_IGNORED(zone, setting=misnamed.path, cause="a policy is not read from there", fix=fix))
    reasons = [*_about_keys(file, keys, is_offline), *_about_the_parent(file, has_ds), *_overridden(choices)]
    for reason in reasons:
        for field in reason.fields:
            if getattr(file, field) != getattr(_DEFAULTS, field):
                setting = f"{field.replace('_', '-')} in {path}"
                findings.append(SETTING_IGNORED(zone, setting=setting, cause=reason.cause, fix=reason.fix))
    return findings


def _about_keys(file: PolicyFile, keys: Sequence[Key], is_offline: bool) -> Iterator[_NoEffect]:
    has_ksk_and_zsk = {key.dnskey.is_entry_point for key in keys} == {True, False}
    if file.keys != "split" and not has_ksk_and_zsk and not is_offline:
        yield _NoEffect(["zsk_lifetime"], "the zone has a CSK and no ZSK", 'write ksk-lifetime, or add keys = "split".')
    if file.keys == "combined" and is_offline:
        yield _NoEffect(["keys"], "an offline KSK needs a ZSK", "remove it, or bring the KSK's .private file here.")


def _about_the_parent(file: PolicyFile, has_ds: bool) -> Iterator[_NoEffect]:
    if file.parent_servers:
        cause = "parent-servers are asked directly, and are believed"
        yield _NoEffect(
            ["anchors", "root_hints", "upstream_port"], cause, "remove it, or replace parent-servers by check-parent."
        )
    if not file.parent and not has_ds:
        cause = "with parent = false, and no DS seen, no step waits for the parent"
        yield _NoEffect(
            ["check_parent", "parent_servers"], cause, "remove it, or remove parent = false if the zone has a parent."
        )


def _overridden(choices: Overrides | None) -> Iterator[_NoEffect]:
    """The policy's refresh and jitter, which are dropped when the validity is given elsewhere.

    A setting that is overridden by one of its own name is not reported: that is what overriding is for.
    """
    if choices is None or (choices.validity is None and choices.expiration is None):
        return
    cause = "a validity or an expiration from a flag or from the server's configuration sets it aside"
    fix = "give validity, refresh and jitter in one place."
    if choices.refresh is None:
        yield _NoEffect(["refresh"], cause, fix)
    if choices.jitter is None:
        yield _NoEffect(["jitter"], cause, fix)


def _misnamed_files(path: Path | None, directory: Path, apex: bytes) -> Iterator[_Misnamed]:
    """Find the files that were meant as the policy. A copy beside the policy in use is only a backup."""
    prefix = keyfiles.name_in_file(apex)
    own_path = directory / (prefix + _SHARED_NAME)
    shared_path = directory / _SHARED_NAME
    if path == own_path:
        return
    for name in _other_files(directory):
        if _is_meant_for_zone(name.lower(), prefix):
            yield _Misnamed(directory / name, own_path)
        elif path is None and _is_meant_as_shared(name.lower()):
            yield _Misnamed(directory / name, shared_path)
    if path is None:
        for proper in (own_path, shared_path):
            one_level_up = directory.parent / proper.name
            if os.path.isfile(one_level_up):
                yield _Misnamed(one_level_up, proper)


def _other_files(directory: Path) -> list[str]:
    try:
        return _without_keys(tuple(os.listdir(directory)))
    except OSError:  # Whatever reads the keys reports that.
        return []


@lru_cache(maxsize=4)
def _without_keys(listing: tuple[str, ...]) -> list[str]:
    """The names that are not keys, state or hidden. Cached, since a server asks for each of thousands of zones."""
    return sorted(name for name in listing if not name.startswith(".") and not name.endswith(_KEYS_AND_STATE))


def _is_meant_for_zone(name: str, prefix: str) -> bool:
    """Whether a file name is the zone's name followed by something like policy.toml."""
    zone = prefix.removesuffix(".")
    if not name.startswith(zone):
        return False
    rest = name.removeprefix(zone)
    if not rest.startswith((".", "-", "_")):
        return False
    rest = rest.lstrip(".-_").removeprefix("zone.")
    return rest == "toml" or _is_meant_as_shared(rest)


def _is_meant_as_shared(name: str) -> bool:
    """Whether a file name is something like policy.toml."""
    if name.endswith("." + _SHARED_NAME):  # It is the policy of another zone.
        return False
    if name.partition(".")[0] in ("policy", "policies"):
        return True
    return difflib.SequenceMatcher(None, name, _SHARED_NAME).ratio() >= _SIMILAR_ENOUGH
