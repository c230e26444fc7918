"""A zone's history: the one record of what was published, which `sign` and `serve` both read and write.

It is stored beside the keys, as ZONE.state.json. Version 1 had the fields up to `boot`, with the same meanings.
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
_NUMBERS = range(times.parse_timestamp("10000101000000"), times.parse_timestamp("99990101000000"))
"""Each number in a history is a time, a span or a count. No date outside these could be shown."""


class ServedVersion(Struct, frozen=True):
    """What a server has last given out. While it is stopped, its secondaries go on serving that."""

    layouts: tuple[Layout, ...]
    """There are several if it was killed while it changed from one to the next."""
    until: int
    """When the last of those signatures expires."""
    is_secondary: bool
    """Whether that server gets the zone by transfer. Its primary then rightly serves the zone unsigned."""
    is_signer: bool = True
    """Whether that server signs the zone, or else loads what `sign` writes."""

    def or_else(self, newer: "ServedVersion") -> "ServedVersion":
        """While a server changes to a newer version, either may be out."""
        layouts = tuple(dict.fromkeys(self.layouts + newer.layouts))
        return ServedVersion(layouts, max(self.until, newer.until), self.is_secondary, self.is_signer)


class History(Struct, omit_defaults=True):
    version: int
    state: State = State()
    """The keys, the DS and the TTLs of each version that a cache may hold."""
    signed_at: int | None = None
    serial: int | None = None
    """No version has had a higher one. A busy server sets it ahead, so that it need not write for each update."""
    first_expiration: int | None = None
    refresh: int = 0
    refusal: str = ""
    """Why the last attempt to sign was rejected."""
    boot: tuple[str, int] | None = None
    """Which start of the machine it was, and when by the clock of that run. If that moves, the clock has jumped."""

    denial: DenialKind | None = None
    name_count: int | None = None
    tokens: dict[str, str] = {}
    """Where the private keys live, by role: a token's URI without its PIN, or an empty text for files."""
    policy: dict[str, Any] | None = None
    """The last policy file that was valid. None if there has been none."""
    served: ServedVersion | None = None
    server_refusal: str = ""
    """Why a server rejected the last version from the zone's file or its primaries."""
    no_ds_since: int | None = None
    """When the parent was first seen without a DS. None while its first one, or a new one, may be on the way."""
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
        """Until then a cache may hold the zone as it was before it was signed, which a DS would make bogus."""
        ends = [one.until for one in self.state.key_sets if one.until is not None and not one.keys]
        return max(ends) + self.state.margin(policy) if ends and not self.has_seen_ds else None

    def is_in_use(self, now: int) -> bool:
        """Whether the signatures that were last made from this directory are still valid."""
        return self.first_expiration is not None and now <= self.first_expiration

    def ds_may_be_out(self, now: int, policy: Policy) -> bool:
        """Whether the parent or a cache may hold a DS, which would make an unsigned version bogus.

        Few operators report the DS that they submit. So once it is safe to submit, only evidence rules it out.
        """
        state = self.state.at(now, policy)
        if self.has_seen_ds:
            return True
        if not state.layout.published:
            return False
        if self.no_ds_since is not None:
            ttl = max([policy.ds_ttl, *(one.ttl for one in state.ds_sets)])
            is_cached = now < self.no_ds_since + policy.parent_propagation + ttl + policy.margin
            return is_cached and (self._was_safe_to_submit(state, policy) or _has_had_a_ds(state))
        return self._was_safe_to_submit(state, policy)

    @staticmethod
    def _was_safe_to_submit(state: State, policy: Policy) -> bool:
        unsigned_is_cached = any(not one.keys for one in state.key_sets)
        return policy.has_parent and (state.asked is not None or not unsigned_is_cached)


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
    elif isinstance(value, int) and value not in _NUMBERS:
        raise ValueError(f'"{field}" is out of range')


def _has_had_a_ds(state: State) -> bool:
    """Only a DS that was seen has a TTL of its own."""
    return any(one.keys and one.ttl for one in state.ds_sets)
