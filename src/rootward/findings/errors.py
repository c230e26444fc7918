"""The exceptions that carry findings."""

from rootward.findings.model import Finding
from rootward.findings.secrecy import redacted


class Error(Exception):
    """Something is faulty. `findings` says what, and what to do about it."""

    def __init__(self, *findings: Finding) -> None:
        super().__init__(*findings)
        self.findings = findings

    def __str__(self) -> str:
        errors = [finding for finding in self.findings if finding.is_error]
        return "\n".join(map(str, errors or self.findings))


class ZoneError(Error):
    """A zone cannot be read, signed or served."""


class BogusError(Error):
    """Data that should have validated did not."""


class IndeterminateError(Error):
    """The records needed for an answer or for its verdict could not be obtained."""


def cause_of(error: Exception) -> str:
    """Describe any exception in a clause, for the `cause` of a finding."""
    if isinstance(error, OSError) and error.filename:
        return redacted(f"{error.filename}: {error.strerror}")
    return str(error).rstrip(".") or repr(error)
