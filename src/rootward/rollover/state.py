"""What a zone has published, and so what caches may hold. These structures are a stored format.

A cache holds whole RRsets, each from a moment of its own. So the state lists every version of the DNSKEY RRset, of
the zone's signatures and of the DS RRset that a cache may still hold. `key_states` derives a key's states from them.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from msgspec import Struct, structs

from rootward.rollover.policy import Policy
from rootward.wire.records import Dnskey, Ds

Keys = frozenset[Dnskey]
NONE: Keys = frozenset()


class Layout(Struct, frozen=True):
    """What the keys do in one version of the zone. An unsigned version has no keys."""

    published: Keys = NONE
    key_signers: Keys = NONE
    """The keys that sign the DNSKEY RRset."""
    zone_signers: Keys = NONE
    """The keys that sign the rest of the zone."""


class Cached(Struct, frozen=True, omit_defaults=True):
    """One version of the DNSKEY RRset, of the zone's signatures or of the DS RRset, which caches may hold."""

    keys: Keys
    """The keys that are in the DNSKEY RRset, that made the signatures, or that the DS RRset names."""
    signers: Keys = NONE
    """For a DNSKEY RRset, the keys that sign it."""
    ttl: int = 0
    until: int | None = None
    """When the version expires from the last cache. None while it may be the version that is served."""


Versions = tuple[Cached, ...]
"""The newest version is last."""


class DsObservation(Struct, frozen=True):
    """The DS RRset that the parent was last seen to publish."""

    records: frozenset[Ds]
    keys: Keys
    """Those of our keys that the records name."""
    ttl: int
    since: int
    """When these records were first seen."""


class State(Struct, frozen=True, omit_defaults=True):
    """All that a zone's rollovers must remember from one run to the next."""

    key_sets: Versions = ()
    """The versions of the DNSKEY RRset."""
    signatures: Versions = ()
    """The versions of the zone's signatures."""
    ds_sets: Versions = ()
    """The versions of the DS RRset, with all that were submitted: the parent may publish those at any moment."""
    asked: Keys | None = None
    """The keys whose DS the parent should have. Empty asks it to delete the DS. None is before it may have any."""
    seen: DsObservation | None = None
    published_at: tuple[tuple[Dnskey, int], ...] = ()
    """When each published key was first published."""
    retiring: Keys = NONE
    """The keys being replaced. They stay here once gone, so that a zone file that lists one cannot bring it back."""
    reserve: tuple[Dnskey, ...] = ()
    """Keys that were made ahead for an offline KSK to sign, in the order of their use."""
    carried: Keys = NONE
    """Other signers' keys that the zone publishes (multi-signer, RFC 8901)."""
    algorithm: tuple[int, int | None] | None = None
    """An algorithm that the operator chose, and the policy's at that time. It holds until the policy's changes."""
    is_off: bool = False
    """Whether the operator has turned DNSSEC off."""
    is_emergency: bool = False
    """Whether an emergency rollover is under way, which waits without a safety margin."""
    latest: int = 0
    """The time of the last publication. No wait starts before this, even if the clock goes back."""

    def __post_init__(self) -> None:
        if bool(self.key_sets) != bool(self.signatures):
            raise ValueError("it lists only one of key_sets and signatures")

    def but(self, **changes: Any) -> "State":
        """A copy with some fields changed."""
        return structs.replace(self, **changes)

    @property
    def layout(self) -> Layout:
        """The layout of the newest version."""
        if not self.key_sets:
            return Layout()
        return Layout(self.key_sets[-1].keys, self.key_sets[-1].signers, self.signatures[-1].keys)

    @property
    def in_caches(self) -> Keys:
        """The keys whose DNSKEY, signatures or DS a cache may hold."""
        return keys_in(self.key_sets + self.signatures + self.ds_sets)

    @property
    def awaits_parent(self) -> bool:
        """Whether the parent has yet to be seen with the submitted DS RRset, or may still publish another."""
        if self.asked is None:
            return False
        if not self.is_at_parent(self.asked):
            return True
        return any(version.until is None and version.keys != self.asked for version in self.ds_sets)

    def needs_ds_change(self, policy: Policy) -> bool:
        """Whether the operator has yet to submit a DS to the parent, or to have one removed."""
        is_seen = self.asked is not None and self.is_at_parent(self.asked)
        return self.awaits_parent and self.has_parent(policy) and not is_seen

    def has_parent(self, policy: Policy) -> bool:
        """Whether a parent holds the zone's DS. A DS that has been seen outweighs a policy that says there is none."""
        return policy.has_parent or bool(self.seen and self.seen.records)

    @property
    def safe_for_parent(self) -> Keys:
        """The keys whose DS the parent may be given, or has been given."""
        if self.asked == NONE:
            return NONE
        return entry_points(self.layout) & keys_in(self.ds_sets)

    @property
    def wanted_ds(self) -> Keys:
        """The keys whose DS the parent should have now."""
        return self.safe_for_parent if self.asked is None else self.asked

    def is_at_parent(self, keys: Keys) -> bool:
        """Whether the parent was last seen to have the DS of these keys, and of no other of ours."""
        return self.seen is not None and self.seen.keys == keys and bool(self.seen.records) == bool(keys)

    def margin(self, policy: Policy) -> int:
        """The safety margin that is added to each wait for caches."""
        return 0 if self.is_emergency else policy.margin

    def at(self, now: int, policy: Policy) -> "State":
        """The state as of now, without the versions that have expired from every cache."""
        margin = self.margin(policy)

        def unexpired(versions: Versions) -> Versions:
            return tuple(version for version in versions if version.until is None or now < version.until + margin)

        return self.but(
            key_sets=unexpired(self.key_sets), signatures=unexpired(self.signatures), ds_sets=unexpired(self.ds_sets)
        )

    def shifted(self, seconds: int) -> "State":
        """The state with its waits moved in time, for a clock that is known to have jumped by so much."""

        def moved(version: Cached) -> Cached:
            if version.until is None:
                return version
            return structs.replace(version, until=version.until + seconds)

        return self.but(
            key_sets=tuple(map(moved, self.key_sets)),
            signatures=tuple(map(moved, self.signatures)),
            ds_sets=tuple(map(moved, self.ds_sets)),
            published_at=tuple((key, moment + seconds) for key, moment in self.published_at),
            latest=self.latest + seconds,
        )

    def no_later_than(self, now: int, policy: Policy) -> "State":
        """The state for a clock that has gone back by an unknown amount: a wait that seems yet to start, starts now."""

        def capped(versions: Versions, propagation: int, least_ttl: int = 0) -> Versions:
            return tuple(_capped(version, now + propagation + max(version.ttl, least_ttl)) for version in versions)

        ds_ttl = policy.ds_ttl
        seen = self.seen
        if seen:
            ds_ttl = max(policy.ds_ttl, seen.ttl)
            seen = structs.replace(seen, since=min(seen.since, now))
        return self.but(
            key_sets=capped(self.key_sets, policy.propagation),
            signatures=capped(self.signatures, policy.propagation),
            ds_sets=capped(self.ds_sets, policy.parent_propagation, ds_ttl),
            seen=seen,
            published_at=tuple((key, min(moment, now)) for key, moment in self.published_at),
            latest=min(self.latest, now),
        )

    def with_longer_ttl(self, ttl: int) -> "State":
        """The state after a change has brought a longer TTL into the version that is served."""

        def raised(version: Cached) -> Cached:
            may_be_served = version.until is None  # After a killed run, this is true of several versions.
            if may_be_served and version.ttl < ttl:
                return structs.replace(version, ttl=ttl)
            return version

        return self.but(signatures=tuple(map(raised, self.signatures)))

    def about_to_publish(self, layout: Layout, asked: Keys | None, dnskey_ttl: int, longest_ttl: int) -> "State":
        """The state with a new version added. Until `published`, either the old or the new version may be served."""
        unsigned = (Cached(NONE, ttl=longest_ttl),)
        key_sets = _appended(self.key_sets or unsigned, Cached(layout.published, layout.key_signers, dnskey_ttl))
        signatures = _appended(self.signatures or unsigned, Cached(layout.zone_signers, ttl=longest_ttl))
        ds_sets = self.ds_sets
        if not self.layout.published:
            # A zone's first DS is given out at once, so from then on the parent may have the DS of any entry point.
            for key in in_order(entry_points(layout)):
                ds_sets = _appended(ds_sets, Cached(frozenset({key})))
        if asked is not None:
            ds_sets = _appended(ds_sets, Cached(asked))
        return self.but(key_sets=key_sets, signatures=signatures, ds_sets=ds_sets, asked=asked)

    def adopting(self, layout: Layout, dnskey_ttl: int, longest_ttl: int) -> "State":
        """The state for a zone that is taken over from another signer, whose past is not known.

        A key that signs nothing may be brand new, or may only just have stopped, so the state allows for both.
        BIND lets a ZSK sign the DNSKEY RRset too, and no parent is expected to have the DS of that ZSK.
        """
        ksks = frozenset(key for key in layout.key_signers if key.is_entry_point)
        layout = structs.replace(layout, key_signers=ksks or layout.key_signers)
        state = self.about_to_publish(layout, None, dnskey_ttl, longest_ttl)

        signers = layout.zone_signers | layout.key_signers
        without_idle_keys = Cached(signers, layout.key_signers, dnskey_ttl)
        idle_zsks = [key for key in layout.published - signers if not key.is_revoked and not key.is_entry_point]
        by_idle_zsks = [Cached(frozenset({key}), ttl=longest_ttl) for key in in_order(idle_zsks)]
        state = state.but(
            key_sets=(without_idle_keys, *state.key_sets[1:]), signatures=(*by_idle_zsks, *state.signatures)
        )
        return state.with_unknown_past(dnskey_ttl, longest_ttl)

    def with_unknown_past(self, dnskey_ttl: int, longest_ttl: int) -> "State":
        """The state with the versions added in which any one of several zone signers signed alone, a moment ago."""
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
        """The state once the newest version is served. Each earlier version's wait starts now, with its own TTL.

        No wait starts for a version that is `still_served` by other servers, which do not get the new version.
        """
        now = max(now, self.latest)
        first_published = dict(self.published_at)

        def superseded(versions: Versions, spared: list[Keys]) -> Versions:
            earlier = []
            for version in versions[:-1]:
                if version.keys not in spared:
                    version = _expiring(version, now + policy.propagation + version.ttl)
                earlier.append(version)
            return (*earlier, *versions[-1:])

        state = self.but(
            key_sets=superseded(self.key_sets, [layout.published for layout in still_served]),
            signatures=superseded(self.signatures, [layout.zone_signers for layout in still_served]),
            published_at=tuple((key, first_published.get(key, now)) for key in in_order(self.layout.published)),
            is_emergency=self.is_emergency and bool(self.retiring & self.layout.published),
            latest=now,
        )
        if self.asked is not None and not self.has_parent(policy):
            return state._with_ds_confirmed(self.asked, 0, now, policy)
        if self.seen and self.asked and self.asked <= self.seen.keys:  # The parent has the DS already.
            return state._with_ds_confirmed(self.seen.keys, self.seen.ttl, now, policy)
        return state

    def with_ds_observation(self, records: frozenset[Ds], keys: Keys, ttl: int, now: int, policy: Policy) -> "State":
        """The state after these DS records, which name these of our keys, have been seen at the parent.

        A DS RRset that was submitted earlier stays possible until the parent is seen to have followed the latest.
        """
        now = max(now, self.latest)
        since = now
        if self.seen and self.seen.records == records:
            since = self.seen.since
        state = self.but(
            seen=DsObservation(records, keys, ttl, since), ds_sets=_appended(self.ds_sets, Cached(keys, ttl=ttl))
        )
        if self.asked is None:
            has_followed = bool(keys)
        elif self.asked:
            has_followed = self.asked <= keys
        else:
            has_followed = not records
        if has_followed:
            return state._with_ds_confirmed(keys, ttl, now, policy)
        return state

    def _with_ds_confirmed(self, keys: Keys, ttl: int, now: int, policy: Policy) -> "State":
        """The state with a wait started for each DS RRset but the one for these keys and the one that was submitted."""
        ds_sets = []
        for version in self.ds_sets:
            if version.keys not in (keys, self.asked):
                ds_ttl = max(version.ttl, ttl) or policy.ds_ttl
                version = _expiring(version, now + policy.parent_propagation + ds_ttl)
            ds_sets.append(version)
        return self.but(ds_sets=tuple(ds_sets))


def _appended(versions: Versions, new: Cached) -> Versions:
    """The versions with a new one last. It replaces a served version with the same keys, unless that has a longer TTL.

    A TTL of 0 is unknown, and takes nothing from a TTL that is known.
    """

    def is_alike(version: Cached) -> bool:
        return version.until is None and version.keys == new.keys and version.signers == new.signers

    alike = list(filter(is_alike, versions))
    if alike and not new.ttl:
        new = alike[-1]
    replaced = [version for version in alike if version.ttl <= new.ttl]
    others = [version for version in versions if version not in replaced]
    return (*others, new)


def _expiring(version: Cached, until: int) -> Cached:
    """The version with its wait started, unless it has started already."""
    if version.until is not None:
        return version
    return structs.replace(version, until=until)


def _capped(version: Cached, until: int) -> Cached:
    """The version with its wait, if that has started, ending no later than `until`."""
    if version.until is None:
        return version
    return structs.replace(version, until=min(version.until, until))


def keys_in(versions: Iterable[Cached]) -> Keys:
    return NONE.union(*(version.keys for version in versions))


def entry_points(layout: Layout) -> Keys:
    """The keys that a DS record may name: those that sign the DNSKEY RRset and are not revoked."""
    return frozenset(key for key in layout.key_signers if not key.is_revoked)


def in_order(keys: Iterable[Dnskey]) -> list[Dnskey]:
    """The keys in canonical order, which is the same in every run."""
    return sorted(keys, key=Dnskey.to_wire)


def tags(keys: Iterable[Dnskey]) -> str:
    """The key tags, as a list for a message."""
    return ", ".join(map(str, sorted(key.tag for key in keys))) or "none"
