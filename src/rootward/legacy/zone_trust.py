"""The result of following a legacy chain of trust to one zone."""

import math
from collections.abc import Iterable

from msgspec import Struct, structs

from rootward.findings import signing
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.findings.model import Finding
from rootward.legacy.signatures import Signers, state_after
from rootward.validator.verdict import Security, Step, Verdict
from rootward.wire.rrset import RRset

INSECURE_DISTANCE = 512
"""What is added to the distance where a chain stops being secure."""


class ZoneTrust(Struct, frozen=True):
    """How far a zone is trusted, and by which chain. `signers` is set exactly when the verdict is secure."""

    verdict: Verdict = Verdict(Security.SECURE)
    signers: Signers | None = None
    distance: int = 0
    """How many zones the chain crosses from a configured key (RFC 2065 §6.3)."""
    expires: float = math.inf
    key_rdatas: frozenset[bytes] = frozenset()
    """The whole KEY RRset by which the zone was entered, with the keys that sign nothing."""
    entry_keys: RRset | None = None
    """In RFC 2065, that KEY RRset with the SIG by which it was believed."""
    key_fetch_failures: tuple[Finding, ...] = ()
    """Why the zone's own KEY RRset, which may have more keys than the configured ones, could not be fetched."""

    @property
    def is_experimental(self) -> bool:
        return self.signers is not None and self.signers.is_experimental

    def lost(self, security: Security, *findings: Finding) -> "ZoneTrust":
        """End the chain here, in a state other than secure."""
        distance = self.distance + INSECURE_DISTANCE
        return ZoneTrust(Verdict(security, findings, self.verdict.chain), None, distance, self.expires)

    def failed(self, error: BogusError | IndeterminateError) -> "ZoneTrust":
        """End the chain with an error. What could not be checked is Pending, and not Bad (RFC 2065 §6)."""
        if isinstance(error, IndeterminateError):
            return self.lost(Security.INDETERMINATE, *error.findings)
        is_key_unknown = any(finding.code == signing.SIGNATURE_KEY_UNKNOWN.code for finding in error.findings)
        if is_key_unknown and self.key_fetch_failures:
            return self.lost(Security.INDETERMINATE, *self.key_fetch_failures)
        return self.lost(state_after(error.findings), *error.findings)

    def after(self, rrset: RRset, detail: str, now: int, zones: int = 1) -> "ZoneTrust":
        """Extend the chain by an authenticated RRset, which takes it `zones` further."""
        step = Step(*rrset.subject, detail)
        verdict = structs.replace(self.verdict, chain=(*self.verdict.chain, step))
        expires = min(self.expires, now + rrset.ttl)
        return structs.replace(self, verdict=verdict, distance=self.distance + zones, expires=expires)

    def cap_ttl(self, rrset: RRset, now: float) -> RRset:
        """The RRset, with a TTL that ends no later than this trust."""
        seconds_left = max(int(self.expires - now), 0)
        return rrset.with_ttl(min(rrset.ttl, seconds_left))


def best_path(paths: Iterable[ZoneTrust]) -> ZoneTrust:
    """Choose among chains to one zone: secure before broken, broken before insecure, and then the shortest.

    A chain that is broken may have been broken by an attacker, so it outweighs a chain that ends insecure.
    """
    return min(paths, key=lambda path: (path.signers is None, path.verdict.is_usable, path.distance))
