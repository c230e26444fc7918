"""Report a daemon's settings that have no effect, under the names by which the user gave them."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rootward.findings.files import SETTING_IGNORED
from rootward.findings.model import Finding
from rootward.settings import daemons

_log = logging.getLogger(__name__)
_SINGULAR_FLAGS = {"update-keys": "--update-key", "keyfiles": "--keyfile", "anchors": "--anchor"}


class Reason(NamedTuple):
    """Why a setting has no effect, and what to do about it."""

    cause: str
    fix: str


@dataclass(frozen=True, slots=True)
class Source:
    """Where a daemon's settings came from: the arguments of `settings.reader.load`."""

    path: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)

    def warning(self, setting: str, reason: Reason) -> Finding:
        """The finding for a setting, such as `tls-ca`, `defaults.denial` or `zone[0].verify`."""
        written = self._as_flag(setting) or f"{setting} in {self.path}"
        return SETTING_IGNORED(setting=written, cause=reason.cause, fix=reason.fix)

    def is_flag(self, setting: str) -> bool:
        return self._as_flag(setting) is not None

    def _as_flag(self, setting: str) -> str | None:
        """The flag with which a setting was given, or None if it was not given on the command line."""
        table, _, name = setting.rpartition(".")
        flags = self.flags.get(table, {}) if table else self.flags
        value = flags.get(name)
        if value is None or value == []:
            return None
        if name == "denial":
            return f"--{value}"
        if value is False:
            return f"--no-{name}"
        return _SINGULAR_FLAGS.get(name, f"--{name}")


def in_either_daemon(config: daemons.Daemon, *, transfers_over_tls: bool) -> Iterator[tuple[str, Reason]]:
    """Find the settings that have no effect, among those that both daemons take.

    With `transfers_over_tls` the certificate counts as used, since a primary may ask for it.
    """
    if config.host_key_dialect and not config.host_key:
        yield "host-key-dialect", Reason("there is no key to sign responses with", "give host-key, or remove it.")
    if not config.encrypted_by and not transfers_over_tls:
        unused = Reason("no address in listen, and no primary, uses TLS", "add a tls:// address to listen.")
        if config.tls_cert:
            yield "tls-cert", unused
        if config.tls_key:
            yield "tls-key", unused


def awaiting_restart(running: daemons.Daemon, reread: daemons.Daemon, fields: Iterable[str]) -> list[Finding]:
    """The warning that some of these fields have changed and need a restart. Empty if none has changed."""
    changed = []
    for name in fields:
        if getattr(running, name) != getattr(reread, name):
            changed.append(name.replace("_", "-"))
    if not changed:
        return []
    cause = f"a change to {', '.join(changed)} takes a restart"
    return [SETTING_IGNORED(setting="Part of the changed configuration", cause=cause, fix="restart the daemon.")]


def log(findings: Iterable[Finding]) -> None:
    for finding in findings:
        _log.warning("%s: %s Fix: %s", finding.code, finding, finding.fix)
