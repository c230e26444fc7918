"""How the trusted keys of one zone change as its DNSKEY RRset does (RFC 5011 §4).

`STATE_TABLE` is the RFC's table, and `after` applies it to one key. `observe` finds the events that a DNSKEY RRset
stands for. All functions here are pure.
"""

from collections import defaultdict
from collections.abc import Iterable
from enum import Enum, StrEnum, auto

from msgspec import Struct, structs

from rootward import limits
from rootward.dnssec.anchors import entry_keys, every_ds, every_ds_naming
from rootward.dnssec.signatures import KeySet
from rootward.findings.errors import BogusError
from rootward.keys.ds import make_ds
from rootward.validator.budget import Budget
from rootward.validator.rrsets import Authenticator
from rootward.wire import times
from rootward.wire.records import Dnskey, Ds, Rrsig
from rootward.wire.rrset import RRset

HOLD_DOWN = 30 * times.DAY
KEEP_MISSING = 366 * times.DAY
_SOONEST_REFRESH = times.HOUR
_LATEST_REFRESH = 15 * times.DAY
_MOST_REVOKED = 256
"""Past this many, a key that is revoked before it was ever trusted is not remembered."""


class State(StrEnum):
    """The states of a key (§4.2). A key in the state Start is not tracked."""

    PENDING = "pending"
    """AddPend: the key is new, and waits for its add hold-down time to pass."""
    VALID = "valid"
    """The key is a trust anchor."""
    MISSING = "missing"
    """The key is still a trust anchor, but was not in the last validated DNSKEY RRset."""
    REVOKED = "revoked"
    """The key has signed its own revocation, and is never trusted again."""
    REMOVED = "removed"
    """The key was missing for too long. It is no longer trusted, but may come back as a new key."""


class Event(Enum):
    """The events that change a key's state (§4.1)."""

    NEW_KEY = auto()
    """NewKey: a validated DNSKEY RRset has a new SEP key."""
    KEY_PRESENT = auto()
    """KeyPres: a validated DNSKEY RRset has the key."""
    KEY_REMOVED = auto()
    """KeyRem: a validated DNSKEY RRset lacks the key."""
    ADD_TIME = auto()
    """AddTime: the key has been in every validated DNSKEY RRset for the add hold-down time."""
    REVOKE_BIT = auto()
    """RevBit: the key has its REVOKE bit set, and has signed the DNSKEY RRset in that form."""
    MISSING_TIME = auto()
    """Not in the RFC: the key has stayed missing for `KEEP_MISSING`."""


START = None
STATE_TABLE: dict[tuple[State | None, Event], State | None] = {
    (START, Event.NEW_KEY): State.PENDING,
    (State.PENDING, Event.KEY_REMOVED): START,
    (State.PENDING, Event.ADD_TIME): State.VALID,
    (State.VALID, Event.KEY_REMOVED): State.MISSING,
    (State.VALID, Event.REVOKE_BIT): State.REVOKED,
    (State.MISSING, Event.KEY_PRESENT): State.VALID,
    (State.MISSING, Event.REVOKE_BIT): State.REVOKED,
    # §4 also leads from Revoked to Removed. That is left out, so that no configuration brings a revoked key back.
    # These rows are added. A revocation counts in any state, and a key that its owner has dropped loses its trust.
    (State.PENDING, Event.REVOKE_BIT): State.REVOKED,
    (State.REMOVED, Event.REVOKE_BIT): State.REVOKED,
    (State.MISSING, Event.MISSING_TIME): State.REMOVED,
    (State.REMOVED, Event.NEW_KEY): State.PENDING,
}
"""The state to which an event takes a key from each state. An event that has no row leaves the key as it is."""


class TrackedKey(Struct, frozen=True):
    """A key of a trust point and its state. The key is known by a DS of its unrevoked form."""

    ds: Ds
    state: State = State.VALID
    until: int = 0
    """The end of a pending key's hold-down, or of the trust in a missing key."""
    introducers: tuple[Ds, ...] = ()
    """The anchors that signed the RRset in which a pending key first came."""
    key: Dnskey | None = None
    """A revoked key itself, by which it is known under any other digest."""

    @property
    def is_anchor(self) -> bool:
        return self.state in (State.VALID, State.MISSING)


class Observation(Struct, frozen=True):
    """A trust point's keys after its DNSKEY RRset has been seen."""

    keys: list[TrackedKey]
    interval: int | None
    """The lesser of the original TTL and what is left of the signature. None if no anchor signed the RRset."""


class ObservedRRset:
    """A zone's DNSKEY RRset, as it came. Reading it takes time in proportion to its size."""

    def __init__(self, rrset: RRset, authenticator: Authenticator, now: int, budget: Budget) -> None:
        self.zone = rrset.owner
        self.now = now
        self.keys = [key for key in map(Dnskey.from_wire, rrset.rdatas) if key.is_zone_key]
        self._rrset = rrset
        self._authenticator = authenticator
        self._budget = budget
        self._signatures: dict[tuple[int, int], list[bytes]] = defaultdict(list)
        for data in rrset.signatures:
            rrsig = Rrsig.from_wire(data)
            self._signatures[rrsig.algorithm, rrsig.key_tag].append(data)

    def is_signed_by(self, key: Dnskey) -> bool:
        """Whether the RRset has a valid signature by this key. Raises OverBudget."""
        signatures = tuple(self._signatures[key.algorithm, key.tag])
        if not signatures:
            return False
        rrset = structs.replace(self._rrset, signatures=signatures)
        try:
            self._authenticator.authenticate_exactly(rrset, KeySet(self.zone, [key]), self.now, self._budget)
        except BogusError:
            return False
        return True

    def signers_among(self, anchors: list[Ds]) -> list[Dnskey]:
        """The keys that match these anchors, are allowed by the policy and have signed the RRset."""
        named = entry_keys(self.zone, anchors, self.keys)
        return [key for key in named if self._authenticator.policy.allows(key) and self.is_signed_by(key)]

    def signatures_of(self, signers: list[Dnskey]) -> list[Rrsig]:
        return [Rrsig.from_wire(data) for key in signers for data in self._signatures[key.algorithm, key.tag]]


def after(event: Event, key: TrackedKey, now: int) -> TrackedKey | None:
    """The key once the table has been applied. None if it is back at Start."""
    state = STATE_TABLE.get((key.state, event), key.state)
    if state is START:
        return None
    if state is State.MISSING:
        return TrackedKey(key.ds, state, key.until or now + KEEP_MISSING)
    if state is key.state:
        return key
    return TrackedKey(key.ds, state)


def observe(keys: list[TrackedKey], observed: ObservedRRset) -> Observation:
    """Apply all the events that a DNSKEY RRset stands for. Raises OverBudget."""
    # RevBit is the only event that needs no signature by a trust anchor.
    keys = with_revocations(keys, observed)
    keys = _without_orphans(keys)

    anchors = [key.ds for key in keys if key.is_anchor]
    signers = observed.signers_among(anchors)
    if not signers:
        return Observation(keys, None)
    rrsigs = observed.signatures_of(signers)
    original_ttl = min(rrsig.original_ttl for rrsig in rrsigs)
    expiration = min(times.unwrap(rrsig.expiration, observed.now) for rrsig in rrsigs)

    # KeyPres, KeyRem and AddTime.
    keys = _with_presence(keys, observed)

    # NewKey. §2.4.1: the add hold-down time is 30 days or the original TTL, whichever is longer.
    hold_down_end = observed.now + max(HOLD_DOWN, original_ttl)
    introducers = tuple(ds for ds in anchors if entry_keys(observed.zone, [ds], signers))
    keys = _with_new_keys(keys, observed, hold_down_end, introducers)

    return Observation(keys, min(original_ttl, expiration - observed.now))


def with_revocations(keys: list[TrackedKey], observed: ObservedRRset) -> list[TrackedKey]:
    """Apply RevBit for each key that the RRset revokes. §2.1: a revocation needs only the key's own signature."""
    revocable = {key.ds for key in keys if key.key is None}
    revoked = []
    for dnskey in observed.keys:
        if dnskey.is_revoked and revocable & every_ds_naming(observed.zone, dnskey) and observed.is_signed_by(dnskey):
            revoked.append(dnskey)
    if not revoked:
        return keys
    if _count(keys, State.REVOKED) >= _MOST_REVOKED:
        keys = [key for key in keys if key.state is not State.PENDING]
    return revoking(keys, observed.zone, revoked)


def revoking(keys: list[TrackedKey], zone: bytes, revoked: Iterable[Dnskey]) -> list[TrackedKey]:
    """Apply RevBit to each tracked key whose DS names one of the revoked keys, by whatever digest."""
    by_ds = {ds: dnskey for dnskey in revoked for ds in every_ds_naming(zone, dnskey)}
    changed = []
    for tracked in keys:
        if dnskey := by_ds.get(tracked.ds):
            state = STATE_TABLE.get((tracked.state, Event.REVOKE_BIT)) or tracked.state
            tracked = TrackedKey(tracked.ds, state, key=dnskey)
        changed.append(tracked)
    return changed


def _count(keys: list[TrackedKey], *states: State) -> int:
    return len([key for key in keys if key.state in states])


def _without_orphans(keys: list[TrackedKey]) -> list[TrackedKey]:
    """Drop each pending key whose introducers are all revoked, so that its hold-down starts again (§2.2)."""
    anchors = {key.ds for key in keys if key.is_anchor}
    return [key for key in keys if key.state is not State.PENDING or not anchors.isdisjoint(key.introducers)]


def _with_presence(keys: list[TrackedKey], observed: ObservedRRset) -> list[TrackedKey]:
    """Apply KeyPres, KeyRem or AddTime to each key."""
    unrevoked = [dnskey for dnskey in observed.keys if not dnskey.is_revoked]
    present = {ds for dnskey in unrevoked for ds in every_ds(observed.zone, dnskey)}

    def event_for(key: TrackedKey) -> Event:
        if key.ds not in present:
            return Event.KEY_REMOVED
        if key.state is State.PENDING and key.until <= observed.now:
            return Event.ADD_TIME
        return Event.KEY_PRESENT

    moved = (after(event_for(key), key, observed.now) for key in keys)
    return [key for key in moved if key]


def _with_new_keys(
    keys: list[TrackedKey], observed: ObservedRRset, hold_down_end: int, introducers: tuple[Ds, ...]
) -> list[TrackedKey]:
    """Apply NewKey for each SEP key of the RRset, as long as the trust point has room."""
    by_ds = {key.ds: key for key in keys}
    room = limits.ANCHOR_KEYS.value - _count(keys, State.PENDING, State.VALID)
    for dnskey in observed.keys:
        if room <= 0 or dnskey.is_revoked or not dnskey.is_entry_point:
            continue
        # One key may be tracked under several digests. It is new only if it is new under each.
        tracked_as = every_ds(observed.zone, dnskey) & by_ds.keys()
        states: list[State | None] = [by_ds[ds].state for ds in tracked_as] or [START]
        if all(STATE_TABLE.get((state, Event.NEW_KEY)) is State.PENDING for state in states):
            ds = make_ds(observed.zone, dnskey)
            by_ds[ds] = TrackedKey(ds, State.PENDING, hold_down_end, introducers)
            room -= 1
    return list(by_ds.values())


def without_long_missing(keys: list[TrackedKey], now: int) -> list[TrackedKey]:
    """Apply MissingTime. A zone's last anchors are kept, since losing them would make it insecure."""
    if not any(key.state is State.VALID for key in keys):
        return keys
    changed = []
    for key in keys:
        if key.state is State.MISSING and 0 < key.until <= now:
            key = after(Event.MISSING_TIME, key, now) or key
        changed.append(key)
    return changed


def merged(stored: list[TrackedKey], in_memory: list[TrackedKey]) -> list[TrackedKey]:
    """The stored keys, except that no anchor is forgotten or set back, and nothing ends a revocation."""
    keys = {key.ds: key for key in stored}
    for key in in_memory:
        stored_key = keys.get(key.ds)
        if key.state is State.REVOKED:
            is_stored_as_revoked = stored_key is not None and stored_key.key is not None
            if not is_stored_as_revoked:
                keys[key.ds] = key
        elif key.is_anchor and (stored_key is None or stored_key.state is State.PENDING):
            keys[key.ds] = key
    return list(keys.values())


def time_to_refresh(interval: int | None) -> int:
    """The seconds until the next active refresh (§2.3), given an `Observation.interval`.

    After a failure it is always the hour, which is both allowed and the soonest.
    """
    if interval is None:
        return _SOONEST_REFRESH
    return max(_SOONEST_REFRESH, min(_LATEST_REFRESH, interval // 2))
