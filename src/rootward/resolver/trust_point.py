"""How the trusted keys of one zone change as its DNSKEY RRset does (RFC 5011 §4). It is all pure functions."""

from enum import StrEnum

from msgspec import Struct, structs

from rootward.dnssec.anchors import entry_keys
from rootward.dnssec.signatures import KeySet
from rootward.findings.errors import BogusError
from rootward.keys.ds import make_ds
from rootward.validator.budget import Budget
from rootward.validator.rrsets import Authenticator
from rootward.wire import times
from rootward.wire.records import REVOKE, Dnskey, Ds, Rrsig
from rootward.wire.rrset import RRset

HOLD_DOWN = 30 * times.DAY


class State(StrEnum):
    PENDING = "pending"
    VALID = "valid"
    MISSING = "missing"
    REVOKED = "revoked"
    """It is never removed, so that the configured anchor cannot bring it back."""


class Tracked(Struct, frozen=True):
    """A key, known by the DS of its unrevoked form."""

    ds: Ds
    state: State = State.VALID
    until: int = 0
    """The end of a pending key's hold-down."""
    vouchers: tuple[Ds, ...] = ()
    """The anchors that signed the RRset in which a pending key first came."""

    @property
    def is_anchor(self) -> bool:
        return self.state in (State.VALID, State.MISSING)


class Observation(Struct, frozen=True):
    keys: list[Tracked]
    interval: int | None
    """The lesser of the original TTL and what is left of the signature. None if no anchor signed the RRset."""


def observe(keys: list[Tracked], rrset: RRset, authenticator: Authenticator, now: int, budget: Budget) -> Observation:
    zone, published = rrset.owner, [Dnskey.from_wire(data) for data in rrset.rdatas]

    def is_tracked(key: Dnskey, tracked: Tracked) -> bool:
        return bool(entry_keys(zone, [tracked.ds], [structs.replace(key, flags=key.flags & ~REVOKE)]))

    def has_signed(key: Dnskey) -> bool:
        own = KeySet(zone, [key])
        if not any(own.named_by(Rrsig.from_wire(data)) for data in rrset.signatures):
            return False
        try:
            return not authenticator.authenticate_exactly(rrset, own, now, budget).weakness
        except BogusError:
            return False

    # §2.1: a revocation needs only the key's own signature.
    revoked = [key for key in published if key.is_revoked and any(is_tracked(key, t) for t in keys) and has_signed(key)]
    keys = [Tracked(t.ds, State.REVOKED) if any(is_tracked(key, t) for key in revoked) else t for t in keys]
    anchors = [tracked.ds for tracked in keys if tracked.is_anchor]
    keys = [t for t in keys if t.state is not State.PENDING or set(t.vouchers) & set(anchors)]  # §2.2
    allowed = [key for key in published if authenticator.policy.allows(key)]
    signers = [key for key in entry_keys(zone, anchors, allowed) if has_signed(key)]
    if not signers:
        return Observation(keys, None)
    present = [key for key in published if key.is_zone_key and not key.is_revoked]
    moved = [_moved(t, now, is_present=any(is_tracked(key, t) for key in present)) for t in keys]
    vouchers = tuple(ds for ds in anchors if entry_keys(zone, [ds], signers))
    rrsigs = [rrsig for rrsig in map(Rrsig.from_wire, rrset.signatures) if KeySet(zone, signers).named_by(rrsig)]
    ttl = min(rrsig.original_ttl for rrsig in rrsigs)
    new = [
        Tracked(make_ds(zone, key), State.PENDING, now + max(HOLD_DOWN, ttl), vouchers)
        for key in present
        if key.is_entry_point and not any(is_tracked(key, tracked) for tracked in keys)
    ]
    left = min(times.unwrap(rrsig.expiration, now) - now for rrsig in rrsigs)
    return Observation([*filter(None, moved), *new], min(ttl, left))


def _moved(tracked: Tracked, now: int, *, is_present: bool) -> Tracked | None:
    if tracked.state is State.REVOKED:
        return tracked
    if tracked.state is State.PENDING and not is_present:
        return None
    if tracked.state is State.PENDING and now < tracked.until:
        return tracked
    return Tracked(tracked.ds, State.VALID if is_present else State.MISSING)


def merged(stored: list[Tracked], held: list[Tracked]) -> list[Tracked]:
    """The stored keys, except that only a revocation ends an anchor, and nothing ends a revocation."""
    keys = {key.ds: key for key in stored}
    for key in held:
        other = keys.get(key.ds)
        if key.state is State.REVOKED or (key.is_anchor and (other is None or other.state is State.PENDING)):
            keys[key.ds] = key
    return list(keys.values())


def time_to_refresh(interval: int | None) -> int:
    """§2.3. After a failure it is always the hour, which is both allowed and the soonest."""
    return max(times.HOUR, min(15 * times.DAY, (interval or 0) // 2))
