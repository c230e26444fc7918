"""A zone's key policy: its algorithm, its keys' lifetimes, and the delays that a rollover must allow for."""

from collections.abc import Iterator
from dataclasses import dataclass

from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.wire.times import DAY, HOUR, MINUTE

ADD_HOLD_DOWN = 30 * DAY
"""How long a validator waits before it trusts a new key (RFC 5011 §2.4)."""
REVOKED_FOR = 30 * DAY
"""How long a revoked key stays published: the remove hold-down of RFC 5011 §2.4."""


@dataclass(frozen=True, slots=True)
class Policy:
    """How a zone's keys are managed. Durations are seconds. A setting that is None leaves the zone as it is."""

    algorithm: int | None = None
    is_split: bool | None = None
    """True for a KSK and a ZSK, and False for one CSK."""
    ksk_lifetime: int | None = None
    """The lifetime of a KSK or a CSK."""
    zsk_lifetime: int | None = None
    dnskey_ttl: int | None = None
    propagation: int = 5 * MINUTE
    """How long a new version takes to be served by all the zone's servers."""
    parent_propagation: int = HOUR
    ds_ttl: int = DAY
    margin: int = HOUR
    """A safety margin that is added to each wait for caches."""
    has_parent: bool = True
    publishes_cds: bool = True
    is_trust_anchor: bool = False
    """Whether validators follow the zone's KSK by RFC 5011."""

    def hold_down(self, dnskey_ttl: int) -> int:
        """How long it takes until every RFC 5011 validator trusts a new key (RFC 7583 §3.3.4.1)."""
        if not self.is_trust_anchor:
            return 0
        query_interval = max(HOUR, min(15 * DAY, dnskey_ttl // 2))
        return self.propagation + max(ADD_HOLD_DOWN, dnskey_ttl) + 2 * query_interval

    def check(self, zone: str, dnskey_ttl: int, longest_ttl: int) -> Iterator[Finding]:
        """Report each key lifetime that is shorter than one rollover takes (RFC 7583 §3.2.1 and §3.3.1)."""
        publishing = {"propagation": self.propagation, "the DNSKEY TTL": dnskey_ttl, "a margin": self.margin}
        retiring_signatures = {"propagation again": self.propagation, "the longest TTL": longest_ttl}
        retiring_ds = {"parent-propagation": self.parent_propagation, "the DS TTL": self.ds_ttl}
        last_margin = {"another margin": self.margin}

        zsk_waits = publishing | retiring_signatures | last_margin
        yield from _check_lifetime(zone, "zsk-lifetime", self.zsk_lifetime, zsk_waits)

        ksk_waits = dict(publishing)
        if self.is_trust_anchor:
            ksk_waits["the RFC 5011 hold-down"] = self.hold_down(dnskey_ttl)
        # A CSK waits for its signatures and its DS at the same time, so the longer wait counts.
        if not self.is_split and sum(retiring_signatures.values()) > sum(retiring_ds.values()):
            ksk_waits |= retiring_signatures
        else:
            ksk_waits |= retiring_ds
        yield from _check_lifetime(zone, "ksk-lifetime", self.ksk_lifetime, ksk_waits | last_margin)


def _check_lifetime(zone: str, setting: str, lifetime: int | None, waits: dict[str, int]) -> Iterator[Finding]:
    """Report a lifetime that is shorter than the waits of its rollover, with the sum spelt out."""
    total = sum(waits.values())
    if lifetime is not None and lifetime < total:
        arithmetic = " + ".join(f"{wait} {seconds:,} s" for wait, seconds in waits.items())
        cause = f"{setting} is {lifetime:,} s, but one rollover takes {total:,} s ({arithmetic})"
        yield faults.POLICY_UNSAFE(zone, cause=cause, fix="lengthen the lifetime, or shorten the TTLs.")
