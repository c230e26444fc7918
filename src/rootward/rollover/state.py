"""What has been published, and so what caches may hold.

A cache holds whole RRsets, each from a moment of its own. So the state lists every version of the DNSKEY RRset, of
the zone's signatures and of the DS RRset that may still be about. A key's states follow from those lists.
"""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any

from msgspec import Struct, structs

from rootward.rollover.policy import Policy
from rootward.wire.records import Dnskey, Ds

Keys = frozenset[Dnskey]
NONE: Keys = frozenset()


class Propagation(StrEnum):
    HIDDEN = "hidden"
    INTRODUCED = "being introduced"
    EVERYWHERE = "everywhere"
    WITHDRAWN = "being withdrawn"


class Layout(Struct, frozen=True):
    """What the keys do in one version of the zone. An unsigned one has none."""

    published: Keys = NONE
    key_signers: Keys = NONE
    zone_signers: Keys = NONE


class Cached(Struct, frozen=True, omit_defaults=True):
    keys: Keys
    signers: Keys = NONE
    """Of a DNSKEY RRset."""
    ttl: int = 0
    until: int | None = None
    """When the last cache lets it go. None while it may be the one that is served."""


Versions = tuple[Cached, ...]


class DsObservation(Struct, frozen=True):
    """The DS RRset that the parent was last seen to publish."""

    records: frozenset[Ds]
    keys: Keys
    """Those of ours that it names."""
    ttl: int
    since: int


class State(Struct, frozen=True, omit_defaults=True):
    key_sets: Versions = ()
    signatures: Versions = ()
    ds_sets: Versions = ()
    """With all that the parent has been asked for, and so may publish at any moment."""
    asked: Keys | None = None
    """The DS that the parent should have. Empty asks it to delete them, and None is before it may have any."""
    seen: DsObservation | None = None
    published_at: tuple[tuple[Dnskey, int], ...] = ()
    retiring: Keys = NONE
    """They stay here once they are gone, so that a zone file that still lists one does not bring it back."""
    reserve: tuple[Dnskey, ...] = ()
    """Keys that were made ahead for an offline KSK to sign, in their order."""
    carried: Keys = NONE
    algorithm: tuple[int, int | None] | None = None
    """One that the operator chose, and what the policy then said. It holds until the policy says otherwise."""
    is_off: bool = False
    is_emergency: bool = False
    latest: int = 0
    """No wait starts before this, even if the clock goes back."""

    def __post_init__(self) -> None:
        if bool(self.key_sets) != bool(self.signatures):
            raise ValueError("it lists only one of key_sets and signatures")

    def but(self, **changes: Any) -> "State":
        return structs.replace(self, **changes)

    @property
    def layout(self) -> Layout:
        if not self.key_sets:
            return Layout()
        return Layout(self.key_sets[-1].keys, self.key_sets[-1].signers, self.signatures[-1].keys)

    @property
    def in_caches(self) -> Keys:
        return NONE.union(*(one.keys for one in self.key_sets + self.signatures + self.ds_sets))

    @property
    def awaits_parent(self) -> bool:
        if self.asked is None:
            return False
        return (
            not self.seen
            or self.seen.keys != self.asked
            or bool(self.seen.records) != bool(self.asked)
            or any(one.until is None and one.keys != self.asked for one in self.ds_sets)
        )

    def needs_ds_change(self, policy: Policy) -> bool:
        """Whether the operator is to be asked to have the DS changed."""
        is_seen = self.asked is not None and self.is_at_parent(self.asked)
        return self.awaits_parent and self.has_parent(policy) and not is_seen

    def has_parent(self, policy: Policy) -> bool:
        """A DS that has been seen counts for more than a policy that says there is none."""
        return policy.has_parent or bool(self.seen and self.seen.records)

    @property
    def safe_for_parent(self) -> Keys:
        """The keys whose DS the parent may be given, or has been given."""
        if self.asked == NONE:
            return NONE
        return entry_points(self.layout).intersection(key for one in self.ds_sets for key in one.keys)

    @property
    def wanted_ds(self) -> Keys:
        """The keys whose DS the parent should have now."""
        return self.safe_for_parent if self.asked is None else self.asked

    def is_at_parent(self, keys: Keys) -> bool:
        """Whether the parent was last seen to have the DS of these keys, and of no other of ours."""
        return self.seen is not None and self.seen.keys == keys and bool(self.seen.records) == bool(keys)

    def margin(self, policy: Policy) -> int:
        return 0 if self.is_emergency else policy.margin

    def at(self, now: int, policy: Policy) -> "State":
        """Without what every cache has let go."""

        def live(versions: Versions) -> Versions:
            return tuple(one for one in versions if one.until is None or now < one.until + self.margin(policy))

        return self.but(key_sets=live(self.key_sets), signatures=live(self.signatures), ds_sets=live(self.ds_sets))

    def shifted(self, seconds: int) -> "State":
        """For a clock that is known to have jumped."""

        def moved(versions: Versions) -> Versions:
            return tuple(
                one if one.until is None else structs.replace(one, until=one.until + seconds) for one in versions
            )

        return self.but(
            key_sets=moved(self.key_sets),
            signatures=moved(self.signatures),
            ds_sets=moved(self.ds_sets),
            published_at=tuple((key, moment + seconds) for key, moment in self.published_at),
            latest=self.latest + seconds,
        )

    def no_later_than(self, now: int, policy: Policy) -> "State":
        """For a clock that has gone back by an unknown span. A wait that seems not to have started starts now."""

        def capped(versions: Versions, lag: int, least_ttl: int = 0) -> Versions:
            return tuple(_capped(one, now + lag + max(one.ttl, least_ttl)) for one in versions)

        ds_ttl = max(policy.ds_ttl, self.seen.ttl if self.seen else 0)
        return self.but(
            key_sets=capped(self.key_sets, policy.propagation),
            signatures=capped(self.signatures, policy.propagation),
            ds_sets=capped(self.ds_sets, policy.parent_propagation, ds_ttl),
            seen=self.seen and structs.replace(self.seen, since=min(self.seen.since, now)),
            published_at=tuple((key, min(moment, now)) for key, moment in self.published_at),
            latest=min(self.latest, now),
        )

    def with_longer_ttl(self, ttl: int) -> "State":
        """For a change to the version that is served, which brought a longer TTL than it had."""

        def raised(one: Cached) -> Cached:
            """After a kill, several versions may be the one that is served."""
            return structs.replace(one, ttl=ttl) if one.until is None and one.ttl < ttl else one

        return self.but(signatures=tuple(map(raised, self.signatures)))

    def about_to_publish(self, layout: Layout, asked: Keys | None, dnskey_ttl: int, longest_ttl: int) -> "State":
        """Until it is `published`, either version may be the one that is served.

        A zone's first DS is given out at once, so from then on the parent may have that of any entry key.
        """
        key_sets = self.key_sets or (Cached(NONE, ttl=longest_ttl),)
        signatures, ds_sets = self.signatures or (Cached(NONE, ttl=longest_ttl),), self.ds_sets
        assumed = [] if self.layout.published else [frozenset({key}) for key in in_order(entry_points(layout))]
        for keys in assumed + ([] if asked is None else [asked]):
            ds_sets = _with(ds_sets, Cached(keys))
        return self.but(
            key_sets=_with(key_sets, Cached(layout.published, layout.key_signers, dnskey_ttl)),
            signatures=_with(signatures, Cached(layout.zone_signers, ttl=longest_ttl)),
            ds_sets=ds_sets,
            asked=asked,
        )

    def adopting(self, layout: Layout, dnskey_ttl: int, longest_ttl: int) -> "State":
        """For a zone that another signer has kept until now. A key that signs nothing may be brand new,
        or may only just have stopped.

        BIND lets a ZSK sign the DNSKEY RRset too, and no parent is expected to have the DS of that.
        """
        flagged = frozenset(key for key in layout.key_signers if key.is_entry_point)
        layout = structs.replace(layout, key_signers=flagged or layout.key_signers)
        state = self.about_to_publish(layout, None, dnskey_ttl, longest_ttl)
        signers = layout.zone_signers | layout.key_signers
        idle = [
            Cached(frozenset({key}), ttl=longest_ttl)
            for key in in_order(layout.published - signers)
            if not key.is_revoked and not key.is_entry_point
        ]
        state = state.but(
            key_sets=(Cached(signers, layout.key_signers, dnskey_ttl), *state.key_sets[1:]),
            signatures=(*idle, *state.signatures),
        )
        return state.with_unknown_past(dnskey_ttl, longest_ttl)

    def with_unknown_past(self, dnskey_ttl: int, longest_ttl: int) -> "State":
        """If several keys sign the zone, any one of them may have done so alone until a moment ago."""
        layout = self.layout
        if len(layout.zone_signers) < 2:
            return self
        key_sets = []
        signatures = []
        for key in in_order(layout.zone_signers):
            alone = frozenset({key})
            key_signers = alone if key in layout.key_signers else layout.key_signers
            key_sets.append(Cached(alone | key_signers, key_signers, dnskey_ttl))
            signatures.append(Cached(alone, ttl=longest_ttl))
        return self.but(key_sets=(*key_sets, *self.key_sets), signatures=(*signatures, *self.signatures))

    def published(self, now: int, policy: Policy, still_served: Sequence[Layout] = ()) -> "State":
        """The waits start now, from the TTLs that each earlier version really had.

        None starts for a version that is `still_served` by others, whom this one does not reach.
        """
        now, known = max(now, self.latest), dict(self.published_at)

        def closed(versions: Versions, spared: list[Keys]) -> Versions:
            def replaced(one: Cached) -> Cached:
                return one if one.keys in spared else _closed(one, now + policy.propagation + one.ttl)

            return (*map(replaced, versions[:-1]), *versions[-1:])

        state = self.but(
            key_sets=closed(self.key_sets, [layout.published for layout in still_served]),
            signatures=closed(self.signatures, [layout.zone_signers for layout in still_served]),
            published_at=tuple((key, known.get(key, now)) for key in in_order(self.layout.published)),
            is_emergency=self.is_emergency and bool(self.retiring & self.layout.published),
            latest=now,
        )
        if self.asked is not None and not self.has_parent(policy):
            return state._settled(self.asked, 0, now, policy)
        is_there_already = self.seen and self.asked and self.asked <= self.seen.keys
        return state._settled(self.seen.keys, self.seen.ttl, now, policy) if self.seen and is_there_already else state

    def with_sighting(self, records: frozenset[Ds], keys: Keys, ttl: int, now: int, policy: Policy) -> "State":
        """What the parent was asked for earlier stays possible until it is seen to have followed the latest request."""
        now = max(now, self.latest)
        since = self.seen.since if self.seen and self.seen.records == records else now
        state = self.but(
            seen=DsObservation(records, keys, ttl, since), ds_sets=_with(self.ds_sets, Cached(keys, ttl=ttl))
        )
        has_followed = bool(keys) if self.asked is None else self.asked <= keys if self.asked else not records
        return state._settled(keys, ttl, now, policy) if has_followed else state

    def _settled(self, keys: Keys, ttl: int, now: int, policy: Policy) -> "State":
        def end(one: Cached) -> int:
            return now + policy.parent_propagation + (max(one.ttl, ttl) or policy.ds_ttl)

        return self.but(
            ds_sets=tuple(one if one.keys in (keys, self.asked) else _closed(one, end(one)) for one in self.ds_sets)
        )

    def spread(self, key: Dnskey) -> dict[str, Propagation]:
        """Of its DNSKEY, its signatures over the zone, and its DS."""
        is_seen = self.seen is not None and key in self.seen.keys
        is_wanted = is_seen if self.asked is None else key in self.asked
        ds = _spread(key, self.ds_sets, is_wanted) if is_seen or self.asked is not None else Propagation.HIDDEN
        return {
            "dnskey": _spread(key, self.key_sets, key in self.layout.published),
            "signatures": _spread(key, self.signatures, key in self.layout.zone_signers),
            "ds": Propagation.INTRODUCED if ds is Propagation.EVERYWHERE and not is_seen else ds,
        }


def _spread(key: Dnskey, versions: Versions, is_wanted: bool) -> Propagation:
    held = [key in one.keys for one in versions]
    if is_wanted:
        return Propagation.EVERYWHERE if all(held) else Propagation.INTRODUCED
    return Propagation.WITHDRAWN if any(held) else Propagation.HIDDEN


def _with(versions: Versions, new: Cached) -> Versions:
    """It comes last. A TTL that is not known takes nothing from one that is."""
    alike = [one for one in versions if one.until is None and (one.keys, one.signers) == (new.keys, new.signers)]
    new = new if new.ttl or not alike else alike[-1]
    return (*(one for one in versions if not (one in alike and one.ttl <= new.ttl)), new)


def _closed(version: Cached, until: int) -> Cached:
    return structs.replace(version, until=until) if version.until is None else version


def _capped(version: Cached, until: int) -> Cached:
    return version if version.until is None else structs.replace(version, until=min(version.until, until))


def entry_points(layout: Layout) -> Keys:
    return frozenset(key for key in layout.key_signers if not key.is_revoked)


def in_order(keys: Iterable[Dnskey]) -> list[Dnskey]:
    return sorted(keys, key=Dnskey.to_wire)


def tags(keys: Iterable[Dnskey]) -> str:
    return ", ".join(map(str, sorted(key.tag for key in keys))) or "none"
