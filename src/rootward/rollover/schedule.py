"""Decide what a zone's keys do now, and forecast the decisions that will follow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rootward.keys import ds
from rootward.keys.key import Key, revoked
from rootward.keys.policy import HISTORIC, AlgorithmPolicy
from rootward.rollover import key_replacement, key_sets, planner
from rootward.rollover.key_replacement import KeyKind, Replacements
from rootward.rollover.planner import AvailableKeys, Step
from rootward.rollover.policy import REVOKED_FOR, Policy
from rootward.rollover.state import Keys, Layout, State
from rootward.signer import keyring
from rootward.signer.settings import DNSKEY_TTL
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

MakeKey = Callable[[int, str, int, list[Dnskey]], Key | None]
"""Makes a key from an algorithm, a role, the time, and keys whose tags to avoid. Returns None if it cannot here."""

_UNPUBLISHED = {"Delete": 0}
"""Timing fields that keep a key out of the zone."""
_MOST_STEPS = 2000


class Decision(NamedTuple):
    """What the next version of a zone is to publish, and the state in which that was decided."""

    state: State
    step: Step
    rrsets: list[RRset]
    """The DNSKEY RRset, and then any CDS and CDNSKEY. There are none if the zone is to be unsigned."""


class ForecastRun(NamedTuple):
    """A signing run to come: when it is, the state before it, and what it decides."""

    moment: int
    before: State
    decision: Decision


@dataclass(slots=True)
class Schedule:
    """A zone's keys and policy, from which each step of its rollovers follows."""

    source: Zone
    """The zone that is to be signed. Only its apex is read."""
    keys: list[Key]
    """The zone's keys. Each key that is made is appended."""
    policy: Policy
    make_key: MakeKey
    allowed: AlgorithmPolicy = HISTORIC
    first_algorithms: Sequence[int] = ()
    """The algorithms for a zone that has no keys yet."""
    nsec3: bool = False
    is_offline: bool = False
    """Whether a KSK that has no private key here is an offline KSK."""
    made: list[Key] = field(default_factory=list)
    """The keys that have been made, which the caller must save."""
    decided_at: int = 0
    """The moment of the last decision that was tried."""

    def decide(self, state: State, now: int) -> Decision:
        """Make the keys that are due, and take the next safe step. Raises ZoneError if the keys cannot sign at all."""
        state = state.at(now, self.policy)
        self.decided_at = now
        state = self._without_outdated_algorithm(state)
        state = self._with_vanished_keys_retired(state)
        if state.is_off:
            target = Layout()
            ttl = state.key_sets[-1].ttl if state.key_sets else DNSKEY_TTL
        else:
            state = self._with_successors(state, now)
            target_keys = keyring.choose(self.source, self.as_signing(state), now, self.allowed, nsec3=self.nsec3)
            target = _layout_of(target_keys)
            ttl = target_keys.dnskeys.ttl if self.policy.dnskey_ttl is None else self.policy.dnskey_ttl
        step = planner.next_step(state, target, self.available_keys, self.policy, now)
        becomes_unsigned = state.layout.published and not step.layout.published
        if becomes_unsigned:
            state = state.but(retiring=state.retiring | self._dnskeys)
        return self._decision(state, step, ttl)

    def stand_still(self, state: State) -> Decision:
        """The decision to leave the keys as they are, for when no step can be taken."""
        step = Step(planner.unchanged_layout(state, self.available_keys), state.asked)
        return self._decision(state, step, state.key_sets[-1].ttl)

    def _without_outdated_algorithm(self, state: State) -> State:
        """Forget the algorithm that the operator chose, if the policy's algorithm has changed since."""
        if state.algorithm:
            _, by_policy_then = state.algorithm
            if by_policy_then != self.policy.algorithm:
                return state.but(algorithm=None)
        return state

    def _with_vanished_keys_retired(self, state: State) -> State:
        """Retire the published keys that have left the key directory, which a zone signed in place still lists."""
        if not key_sets.is_signed(self.source):
            return state
        still_known = with_revoked_forms(state.carried | self._dnskeys)
        vanished = dict(state.published_at).keys() - still_known
        return state.but(retiring=state.retiring | vanished)

    def _decision(self, state: State, step: Step, ttl: int) -> Decision:
        ours = with_revoked_forms(state.retiring | self._dnskeys)
        source = key_sets.without_our_cds(self.source, state, ours)
        rrsets = []
        if step.layout.published:
            rrsets = key_sets.for_step(source, step, ours, ttl, self.policy)
        has_only_dnskeys = len(rrsets) == 1
        if has_only_dnskeys and source is not self.source:  # Our earlier CDS and CDNSKEY records must not stay.
            rrsets += key_sets.cds_rrsets_of(source, ttl)
        return Decision(state.but(carried=key_sets.carried(self.source, ours)), step, rrsets)

    @property
    def _dnskeys(self) -> set[Dnskey]:
        return {key.dnskey for key in self.keys}

    @property
    def available_keys(self) -> AvailableKeys:
        online = frozenset(key.dnskey for key in self.keys if key.secret is not None)
        offline = {key.dnskey for key in self.keys if self._is_offline(key)}
        return AvailableKeys(for_keys=with_revoked_forms(online | offline), for_zone=online)

    def _is_offline(self, key: Key) -> bool:
        return self.is_offline and key.secret is None and key.dnskey.is_entry_point

    def as_signing(self, state: State) -> list[Key]:
        """The keys as the signer is to see them, with the state written into their timing fields.

        Retiring and reserve keys are unpublished. A retiring key or an offline KSK counts as having its private key.
        """
        keys = [Key(self.source.apex.lower(), dnskey, secret={}, timing=_UNPUBLISHED) for dnskey in state.retiring]
        for key in self.keys:
            if key.dnskey in state.retiring:
                continue
            if key.dnskey in state.reserve:
                key = replace(key, timing=_UNPUBLISHED)
            if self._is_offline(key):
                key = replace(key, secret={})
            keys.append(key)
        return keys

    def _due_replacements(self, policy: Policy, state: State, now: int) -> Replacements:
        if any(map(self._is_offline, self.keys)):  # An offline KSK cannot be a CSK.
            policy = replace(policy, is_split=True)
        return key_replacement.due_replacements(self.keys, state, policy, self.first_algorithms, now)

    def lacks_offline_ksk(self, state: State, now: int) -> bool:
        """Whether a new KSK is due that only the offline machine can make."""
        if not self.is_offline:
            return False
        return any(kind.is_entry_point for kind in self._due_replacements(self.policy, state, now).missing)

    def _with_successors(self, state: State, now: int) -> State:
        """Provide each missing key, from the reserve or by making it. The old keys retire only if all are provided."""
        due = self._due_replacements(self.policy, state, now)
        if self.lacks_offline_ksk(state, now):  # The ZSKs go on being replaced meanwhile.
            zsk_policy = replace(self.policy, ksk_lifetime=None, algorithm=None)
            due = self._due_replacements(zsk_policy, state.but(algorithm=None), now)
        for kind in due.missing:
            if successor := self._first_in_reserve(kind, state):
                state = state.but(reserve=tuple(key for key in state.reserve if key != successor))
                continue
            role = "ksk" if kind.is_entry_point else "zsk"
            tags_to_avoid = [*(key.dnskey for key in self.keys), *state.in_caches]
            new_key = self.make_key(kind.algorithm, role, now, tags_to_avoid)
            if not new_key:
                return state
            self.keys.append(new_key)
            self.made.append(new_key)
        return state.but(retiring=state.retiring | due.retiring)

    def _first_in_reserve(self, kind: KeyKind, state: State) -> Dnskey | None:
        of_kind = {key.dnskey for key in self.keys if key_replacement.kind_of(key) == kind}
        return next((key for key in state.reserve if key in of_kind), None)

    def next_moment(self, state: State, now: int) -> int | None:
        """When the next wait ends: for caches, for a hold-down, for a key's timing field or for its lifetime."""
        moments = []
        for version in state.key_sets + state.signatures + state.ds_sets:
            if version.until is not None:
                moments.append(version.until + state.margin(self.policy))
        hold_down = self.policy.hold_down(state.key_sets[-1].ttl) if state.key_sets else 0
        for dnskey, published_at in state.published_at:
            wait = REVOKED_FOR if dnskey.is_revoked else hold_down
            if wait:
                moments.append(published_at + wait)
        for key in self.keys:
            moments += key.timing.values()
            moments.append(key_replacement.end_of_life(key, state, self.policy) or 0)
        return min((moment for moment in moments if moment > now), default=None)

    def forecast(self, state: State, now: int, end: int, longest_ttl: int) -> Iterator[ForecastRun]:
        """Each run from now until `end`, if all are on time and the parent changes the DS at once."""
        moment: int | None = now
        for _ in range(_MOST_STEPS):
            if moment is None or moment > end:
                return
            decision = self.decide(state, moment)
            yield ForecastRun(moment, state, decision)
            dnskey_ttl = decision.rrsets[0].ttl if decision.rrsets else 0
            state = decision.state.about_to_publish(decision.step.layout, decision.step.asked, dnskey_ttl, longest_ttl)
            state = state.published(moment, self.policy)
            state = self._as_if_parent_followed(state, moment)
            moment = self.next_moment(state, moment)

    def _as_if_parent_followed(self, state: State, now: int) -> State:
        if state.asked is None or not state.awaits_parent:
            return state
        records = frozenset(ds.make_ds(self.source.apex, key) for key in state.asked)
        ttl = state.seen.ttl if state.seen else 0
        return state.with_ds_observation(records, state.asked, ttl, now, self.policy)


def _layout_of(keys: keyring.Keyring) -> Layout:
    return Layout(
        published=frozenset(map(Dnskey.from_wire, keys.dnskeys.rdatas)),
        key_signers=frozenset(key.dnskey for key in keys.key_signers),
        zone_signers=frozenset(key.dnskey for key in keys.zone_signers),
    )


def with_revoked_forms(keys: Keys) -> Keys:
    """The keys, each also with the REVOKE flag set."""
    return keys | {revoked(key) for key in keys}
