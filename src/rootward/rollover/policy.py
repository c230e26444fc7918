"""How a zone's keys are to be kept. What is None is left as it is."""

from collections.abc import Iterator
from dataclasses import dataclass

from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.wire.times import DAY, HOUR, MINUTE

ADD_HOLD_DOWN = REVOKED_FOR = 30 * DAY
"""RFC 5011 §2.4."""


@dataclass(frozen=True, slots=True)
class Policy:
    algorithm: int | None = None
    is_split: bool | None = None
    """A KSK and a ZSK, or else one combined key."""
    ksk_lifetime: int | None = None
    """Also that of a combined key."""
    zsk_lifetime: int | None = None
    dnskey_ttl: int | None = None
    propagation: int = 5 * MINUTE
    parent_propagation: int = HOUR
    ds_ttl: int = DAY
    margin: int = HOUR
    has_parent: bool = True
    publishes_cds: bool = True
    is_trust_anchor: bool = False

    def hold_down(self, dnskey_ttl: int) -> int:
        """RFC 7583 §3.3.4.1: until every RFC 5011 follower trusts a new key."""
        interval = max(HOUR, min(15 * DAY, dnskey_ttl // 2))
        return self.propagation + max(ADD_HOLD_DOWN, dnskey_ttl) + 2 * interval if self.is_trust_anchor else 0

    def check(self, zone: str, dnskey_ttl: int, longest_ttl: int) -> Iterator[Finding]:
        """A key must live at least as long as its rollover takes (RFC 7583 §3.2.1 and §3.3.1)."""
        publishing = {"propagation": self.propagation, "the DNSKEY TTL": dnskey_ttl, "a margin": self.margin}
        retiring = {"propagation again": self.propagation, "the longest TTL": longest_ttl}
        at_parent = {"parent-propagation": self.parent_propagation, "the DS TTL": self.ds_ttl}
        hold_down = {"the RFC 5011 hold-down": self.hold_down(dnskey_ttl)} if self.is_trust_anchor else {}
        longer = max(at_parent, {} if self.is_split else retiring, key=lambda terms: sum(terms.values()))
        for name, lifetime, terms in (
            ("zsk-lifetime", self.zsk_lifetime, publishing | retiring),
            ("ksk-lifetime", self.ksk_lifetime, publishing | hold_down | longer),
        ):
            terms["another margin"] = self.margin
            if lifetime is not None and lifetime < (total := sum(terms.values())):
                arithmetic = " + ".join(f"{term} {seconds:,} s" for term, seconds in terms.items())
                cause = f"{name} is {lifetime:,} s, but one rollover takes {total:,} s ({arithmetic})"
                yield faults.POLICY_UNSAFE(zone, cause=cause, fix="lengthen the lifetime, or shorten the TTLs.")
