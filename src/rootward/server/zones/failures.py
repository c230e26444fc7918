"""Report why work on a zone failed."""

import logging

from rootward.findings import publishing
from rootward.findings.errors import Error, cause_of
from rootward.findings.model import Finding
from rootward.server.zones.commit import ZoneCommit

_log = logging.getLogger(__name__)


def log_failure(commit: ZoneCommit, error: Exception) -> None:
    """Log the error, and which version of the zone is served in the meantime."""
    if isinstance(error, Error):
        commit.log.report(error.findings)
    elif isinstance(error, OSError):
        _log.error("%s: %s", commit.name, error)
    else:
        _log.error("%s: %s", commit.name, repr(error))
    serial = commit.metadata().serial
    if serial is None:
        _log.error("%s: it has no version to serve", commit.name)
    else:
        _log.error("%s: serial %d stays", commit.name, serial)


def as_finding(name: str, error: Exception) -> Finding:
    """The one finding that best says why a version of the named zone was rejected."""
    if isinstance(error, Error):
        return next((finding for finding in error.findings if finding.is_error), error.findings[0])
    return publishing.VERSION_UNUSABLE(name, cause=cause_of(error))
