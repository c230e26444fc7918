"""How the trusted keys of one zone change as its DNSKEY RRset does (RFC 5011 §4). It is all pure functions."""

from collections import defaultdict
from collections.abc import Iterable
from enum import Enum, StrEnum, auto

from msgspec import Struct, structs

from rootward import limits
from rootward.dnssec.anchors import entry_keys, every_ds, names_of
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
_MOST_REVOKED = 256
"""Past this many, a key that is revoked before it was ever trusted is not remembered."""


class State(StrEnum):
    """§4.2. A key in the state Start is not tracked."""

    PENDING = "pending"
    VALID = "valid"
    MISSING = "missing"
    REVOKED = "revoked"
    REMOVED = "removed"


class Event(Enum):
    """§4.1."""

    NEW_KEY = auto()
    KEY_PRESENT = auto()
    KEY_REMOVED = auto()
    ADD_TIME = auto()
    REVOKE_BIT = auto()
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
"""An event that has no row leaves the key as it is."""


class Tracked(Struct, frozen=True):
    """A key, known by a DS of its unrevoked form."""

    ds: Ds
    state: State = State.VALID
    until: int = 0
    """The end of a pending key's hold-down, or of the trust in a missing key."""
    vouchers: tuple[Ds, ...] = ()
    """The anchors that signed the RRset in which a pending key first came."""
    key: Dnskey | None = None
    """A revoked key itself, by which it is known under any other digest."""

    @property
    def is_anchor(self) -> bool:
        return self.state in (State.VALID, State.MISSING)


class Observation(Struct, frozen=True):
    keys: list[Tracked]
    interval: int | None
    """The lesser of the original TTL and what is left of the signature. None if no anchor signed the RRset."""


class Sighting:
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
        """Raises OverBudget."""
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
        named = entry_keys(self.zone, anchors, self.keys)
        return [key for key in named if self._authenticator.policy.allows(key) and self.is_signed_by(key)]

    def signatures_of(self, signers: list[Dnskey]) -> list[Rrsig]:
        return [Rrsig.from_wire(data) for key in signers for data in self._signatures[key.algorithm, key.tag]]


def after(event: Event, key: Tracked, now: int) -> Tracked | None:
    """The key once the table has been applied. None if it is back at Start."""
    state = STATE_TABLE.get((key.state, event), key.state)
    if state is START:
        return None
    if state is State.MISSING:
        return Tracked(key.ds, state, key.until or now + KEEP_MISSING)
    return key if state is key.state else Tracked(key.ds, state)


def observe(keys: list[Tracked], sighting: Sighting) -> Observation:
    """Raises OverBudget."""
    keys = _without_orphans(with_revocations(keys, sighting))
    anchors = [key.ds for key in keys if key.is_anchor]
    signers = sighting.signers_among(anchors)
    if not signers:
        return Observation(keys, None)
    rrsigs = sighting.signatures_of(signers)
    ttl = min(rrsig.original_ttl for rrsig in rrsigs)
    left = min(times.unwrap(rrsig.expiration, sighting.now) - sighting.now for rrsig in rrsigs)
    vouchers = tuple(ds for ds in anchors if entry_keys(sighting.zone, [ds], signers))
    keys = _with_presence(keys, sighting)
    keys = _with_new_keys(keys, sighting, sighting.now + max(HOLD_DOWN, ttl), vouchers)
    return Observation(keys, min(ttl, left))


def with_revocations(keys: list[Tracked], sighting: Sighting) -> list[Tracked]:
    """RevBit. §2.1: a revocation needs only the key's own signature."""
    tracked = {key.ds for key in keys if key.key is None}
    revoked = [
        key
        for key in sighting.keys
        if key.is_revoked and tracked & names_of(sighting.zone, key) and sighting.is_signed_by(key)
    ]
    has_room = sum(key.state is State.REVOKED for key in keys) < _MOST_REVOKED
    counted = keys if has_room else [key for key in keys if key.state is not State.PENDING]
    return revoking(counted, sighting.zone, revoked) if revoked else keys


def revoking(keys: list[Tracked], zone: bytes, revoked: Iterable[Dnskey]) -> list[Tracked]:
    """RevBit, for each entry that names one of the revoked keys in whatever way."""
    by_ds = {ds: key for key in revoked for ds in names_of(zone, key)}
    changed = []
    for tracked in keys:
        if key := by_ds.get(tracked.ds):
            tracked = Tracked(tracked.ds, STATE_TABLE.get((tracked.state, Event.REVOKE_BIT)) or tracked.state, key=key)
        changed.append(tracked)
    return changed


def _without_orphans(keys: list[Tracked]) -> list[Tracked]:
    """§2.2: a hold-down starts again if all the keys that brought the new one are revoked."""
    anchors = {key.ds for key in keys if key.is_anchor}
    return [key for key in keys if key.state is not State.PENDING or not anchors.isdisjoint(key.vouchers)]


def _with_presence(keys: list[Tracked], sighting: Sighting) -> list[Tracked]:
    """KeyPres, KeyRem and AddTime."""
    present = {ds for key in sighting.keys if not key.is_revoked for ds in every_ds(sighting.zone, key)}

    def event_for(key: Tracked) -> Event:
        if key.ds not in present:
            return Event.KEY_REMOVED
        if key.state is State.PENDING and key.until <= sighting.now:
            return Event.ADD_TIME
        return Event.KEY_PRESENT

    moved = (after(event_for(key), key, sighting.now) for key in keys)
    return [key for key in moved if key]


def _with_new_keys(keys: list[Tracked], sighting: Sighting, until: int, vouchers: tuple[Ds, ...]) -> list[Tracked]:
    """NewKey."""
    by_ds = {key.ds: key for key in keys}
    room = limits.ANCHOR_KEYS.value - sum(key.state in (State.PENDING, State.VALID) for key in keys)
    for key in sighting.keys:
        if room <= 0 or key.is_revoked or not key.is_entry_point:
            continue
        states: list[State | None] = [by_ds[ds].state for ds in every_ds(sighting.zone, key) & by_ds.keys()]
        if all(STATE_TABLE.get((state, Event.NEW_KEY)) is State.PENDING for state in states or [START]):
            ds = make_ds(sighting.zone, key)
            by_ds[ds] = Tracked(ds, State.PENDING, until, vouchers)
            room -= 1
    return list(by_ds.values())


def without_long_missing(keys: list[Tracked], now: int) -> list[Tracked]:
    """MissingTime. A zone's last anchors are kept, since losing them would make it insecure."""
    if not any(key.state is State.VALID for key in keys):
        return keys
    is_due = {key for key in keys if key.state is State.MISSING and 0 < key.until <= now}
    return [after(Event.MISSING_TIME, key, now) or key if key in is_due else key for key in keys]


def merged(stored: list[Tracked], held: list[Tracked]) -> list[Tracked]:
    """The stored keys, except that no anchor is forgotten or set back, and nothing ends a revocation."""
    keys = {key.ds: key for key in stored}
    for key in held:
        other = keys.get(key.ds)
        if key.state is State.REVOKED:
            keys[key.ds] = other if other and other.key else key
        elif key.is_anchor and (other is None or other.state is State.PENDING):
            keys[key.ds] = key
    return list(keys.values())


def time_to_refresh(interval: int | None) -> int:
    """§2.3. After a failure it is always the hour, which is both allowed and the soonest."""
    return max(times.HOUR, min(15 * times.DAY, (interval or 0) // 2))
