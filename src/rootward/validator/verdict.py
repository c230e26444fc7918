"""What a validator concludes, and why."""

from enum import StrEnum

from msgspec import Struct

from rootward.findings.model import Finding


class Security(StrEnum):
    """The four states of RFC 4035 §4.3, from best to worst."""

    SECURE = "secure"
    INSECURE = "insecure"
    INDETERMINATE = "indeterminate"
    BOGUS = "bogus"


_RANK = {security: rank for rank, security in enumerate(Security)}


class Step(Struct, frozen=True, gc=False):
    """One step in a chain of trust, as it is shown to a user."""

    name: str
    type: str
    detail: str


class Verdict(Struct, frozen=True):
    """A security state, with the findings that explain it and the chain of trust that led to it."""

    security: Security
    findings: tuple[Finding, ...] = ()
    chain: tuple[Step, ...] = ()

    @property
    def is_usable(self) -> bool:
        """Whether the data may be given to a client: it is secure or insecure."""
        return self.security is Security.SECURE or self.security is Security.INSECURE

    @property
    def memory(self) -> int:
        """Its rough size in bytes. All but the last step are shared with the verdicts above."""
        return 400 + 8 * len(self.chain) + sum(500 + 2 * len(finding.message) for finding in self.findings)

    def combined(self, other: "Verdict") -> "Verdict":
        """The verdict on an answer in two parts, which is as good as its worse part.

        If a part has failed, only the findings of failed parts are kept.
        """
        parts = (self, other)
        explaining = [part for part in parts if not part.is_usable] or parts
        security = max(self.security, other.security, key=_RANK.__getitem__)
        findings = dict.fromkeys(finding for part in explaining for finding in part.findings)
        steps = dict.fromkeys(self.chain + other.chain)
        return Verdict(security, tuple(findings), tuple(steps))
