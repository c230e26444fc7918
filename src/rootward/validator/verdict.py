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
    """One link in a chain of trust."""

    name: str
    type: str
    detail: str


class Verdict(Struct, frozen=True):
    security: Security
    findings: tuple[Finding, ...] = ()
    chain: tuple[Step, ...] = ()

    @property
    def is_usable(self) -> bool:
        return self.security is Security.SECURE or self.security is Security.INSECURE

    @property
    def memory(self) -> int:
        """Roughly, in bytes. All but the last step are shared with the verdicts above."""
        return 400 + 8 * len(self.chain) + sum(500 + 2 * len(finding.message) for finding in self.findings)

    def combined(self, other: "Verdict") -> "Verdict":
        """An answer is as good as its worst part."""
        failures = [part for part in (self, other) if not part.is_usable]
        return Verdict(
            max(self.security, other.security, key=_RANK.__getitem__),
            tuple(dict.fromkeys(finding for part in failures or (self, other) for finding in part.findings)),
            tuple(dict.fromkeys(self.chain + other.chain)),
        )
