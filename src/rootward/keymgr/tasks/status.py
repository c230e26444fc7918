"""Read the status of a zone's keys, without locking or changing the directory."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rootward.findings.model import Finding
from rootward.keymgr import ignored_policy, status
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.manager import KeyManager


class StatusResult(NamedTuple):
    """The status of a zone's keys, and the warnings about its policy file."""

    status: status.Status
    ignored_settings: list[Finding]
    """The settings of the policy that have no effect. They never count as needing the operator."""


def read_status(
    directory: Path, apex: bytes, now: int, *, is_real_time: bool, server_findings: Iterable[Finding] = ()
) -> StatusResult:
    """The zone's status, to which a server's findings about the zone are added. Raises Error and OSError.

    A faulty policy or key file is among the findings, and does not stop the rest from being read.
    """
    manager = KeyManager(KeyDirectory(directory, apex), now, is_real_time=is_real_time, is_lenient=True)
    zone_status = status.of(manager, manager.state)
    new_findings = [finding for finding in server_findings if finding not in zone_status.findings]
    zone_status.findings.extend(new_findings)
    ignored_settings = ignored_policy.of(manager, manager.keys) if manager.keys else []
    return StatusResult(zone_status, ignored_settings)
