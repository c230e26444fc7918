"""A zone's history: the one record of what was published, which `sign` and `serve` both read and write.

The history is stored beside the keys, as ZONE.state.json. Version 1 had the fields up to `boot`, unchanged since.
"""

import struct
from typing import Any

from msgspec import Struct

from rootward.rollover.policy import Policy
from rootward.rollover.state import Layout, State
from rootward.signer.settings import DenialKind
from rootward.wire import times
from rootward.wire.records import Dnskey, Ds

VERSION = 2
OLDEST_VERSION = 1
_VALID_NUMBERS = range(times.parse_timestamp("10000101000000"), times.parse_timestamp("99990101000000"))
"""Each number in a history is a time, a span or a count. No date outside these could be shown."""


class ServedVersion(Struct, frozen=True):
    """The version that a server last served. While the server is stopped, its secondaries go on serving it."""

    layouts: tuple[Layout, ...]
    """That version's keys. There are several layouts if the server was killed while it changed to the next."""
    until: int
    """When the last of those signatures expires."""
    is_secondary: bool
    """Whether that server gets the zone by transfer. Its primary then rightly serves the zone unsigned."""
    is_signer: bool = True
    """Whether that server signs the zone, or else loads what `sign` writes."""

    def or_else(self, newer: "ServedVersion") -> "ServedVersion":
        """This version and a newer one together. While a server changes over, either may be served."""
        layouts = tuple(dict.fromkeys(self.layouts + newer.layouts))
        return ServedVersion(layouts, max(self.until, newer.until), self.is_secondary, self.is_signer)


class History(Struct, omit_defaults=True):
    """What has been published from a zone's keys, and what was seen at the parent. Its field names are stored."""

    version: int
    state: State = State()
    """The keys, the DS and the TTLs of each version that a cache may hold."""
    signed_at: int | None = None
    serial: int | None = None
    """No version has had a higher serial. A busy server sets it ahead, so that it need not write for each update."""
    first_expiration: int | None = None
    refresh: int = 0
    """The last signing's refresh time: signatures are due for renewal this long before they expire."""
    refusal: str = ""
    """Why the last attempt to sign was rejected."""
    boot: tuple[str, int] | None = None
    """The boot ID and the boot time that the last run saw. If the same boot's time moves, the clock has jumped."""

    denial: DenialKind | None = None
    name_count: int | None = None
    """The size of the last version, by which a zone that has shrunk is noticed."""
    tokens: dict[str, str] = {}
    """Where the private keys live, by role: a token's URI without its PIN, or an empty text for files."""
    policy: dict[str, Any] | None = None
    """The last policy file that was valid. None if there has been none."""
    served: ServedVersion | None = None
    server_refusal: str = ""
    """Why a server rejected the last version from the zone's file or its primaries."""
    no_ds_since: int | None = None
    """When the parent was first seen without a DS. None while a first or a new DS may be about to appear."""
    clock: int = 0
    """The time of the last run that wrote this."""
    set_back_from: tuple[int, ...] = ()
    """The times from which the clock has gone back, and to which it has not yet returned."""

    def raise_serial(self, serial: int) -> None:
        self.serial = times.highest_serial(self.serial, serial)

    @property
    def has_seen_ds(self) -> bool:
        """Whether the parent had a DS when it was last seen."""
        return bool(self.state.seen and self.state.seen.records)

    def unsigned_until(self, policy: Policy) -> int | None:
        """Until when a cache may hold the zone as it was before it was signed, which a DS would make bogus."""
        unsigned_versions = [cached for cached in self.state.key_sets if not cached.keys]
        expiries = [cached.until for cached in unsigned_versions if cached.until is not None]
        if not expiries or self.has_seen_ds:
            return None
        return max(expiries) + self.state.margin(policy)

    def is_in_use(self, now: int) -> bool:
        """Whether the signatures that were last made from this directory are still valid."""
        return self.first_expiration is not None and now <= self.first_expiration

    def ds_may_be_out(self, now: int, policy: Policy) -> bool:
        """Whether the parent or a cache may hold a DS, which would make an unsigned version bogus.

        Few operators report the DS that they submit. So once a DS is safe to submit, it is taken to be out until
        the parent is seen without it.
        """
        state = self.state.at(now, policy)
        if self.has_seen_ds:
            return True
        if not state.layout.published:
            return False
        if self.no_ds_since is None:
            return _was_safe_to_submit(state, policy)
        ttl = max([policy.ds_ttl, *(cached.ttl for cached in state.ds_sets)])
        may_be_cached = now < self.no_ds_since + policy.parent_propagation + ttl + policy.margin
        return may_be_cached and (_was_safe_to_submit(state, policy) or has_had_a_ds(state))


def check_numbers(value: object, field: str = "") -> None:
    """Raises ValueError if a history, or a part of one, has a number that no run could have written."""
    if isinstance(value, Dnskey | Ds):
        try:
            value.to_wire()
        except struct.error:
            raise ValueError(f'a record in "{field}" has a number that is out of range') from None
    elif isinstance(value, Struct):
        for name in value.__struct_fields__:
            check_numbers(getattr(value, name), name)
    elif isinstance(value, tuple | frozenset):
        for item in value:
            check_numbers(item, field)
    elif isinstance(value, int) and value not in _VALID_NUMBERS:
        raise ValueError(f'"{field}" is out of range')


def has_had_a_ds(state: State) -> bool:
    """Whether a DS that was seen at the parent may still be cached. Only a DS that was seen has a TTL of its own."""
    return any(cached.keys and cached.ttl for cached in state.ds_sets)


def _was_safe_to_submit(state: State, policy: Policy) -> bool:
    unsigned_is_cached = any(not cached.keys for cached in state.key_sets)
    return policy.has_parent and (state.asked is not None or not unsigned_is_cached)
