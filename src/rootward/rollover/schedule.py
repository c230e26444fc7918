"""One decision about a zone's keys, and a forecast of those that will follow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rootward.keys import ds
from rootward.keys.key import Key, revoked
from rootward.keys.policy import HISTORIC, AlgorithmPolicy
from rootward.rollover import key_replacement, key_sets, planner
from rootward.rollover.planner import Means, Step
from rootward.rollover.policy import REVOKED_FOR, Policy
from rootward.rollover.state import Keys, Layout, State
from rootward.signer import keyring
from rootward.signer.settings import DNSKEY_TTL
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

MakeKey = Callable[[int, str, int, list[Dnskey]], Key | None]
"""Takes an algorithm, a role, the time, and keys whose tags to avoid. None if such a key cannot be made here."""

_DORMANT = {"Delete": 0}
_MOST_STEPS = 2000


class Decision(NamedTuple):
    state: State
    step: Step
    rrsets: list[RRset]
    """DNSKEY first. There are none if the zone is to be unsigned."""


@dataclass(slots=True)
class Schedule:
    """Only the source's apex is read. `keys` grows by those that are made, which `made` lists too."""

    source: Zone
    keys: list[Key]
    policy: Policy
    make_key: MakeKey
    allowed: AlgorithmPolicy = HISTORIC
    first_algorithms: Sequence[int] = ()
    nsec3: bool = False
    is_offline: bool = False
    """Whether a KSK that has no private half signs elsewhere."""
    made: list[Key] = field(default_factory=list)
    decided_at: int = 0
    """The moment of the last decision that was tried."""

    def decide(self, state: State, now: int) -> Decision:
        """Raises ZoneError if the keys cannot sign the zone at all."""
        state, self.decided_at = state.at(now, self.policy), now
        if state.algorithm and state.algorithm[1] != self.policy.algorithm:
            state = state.but(algorithm=None)
        if key_sets.is_signed(self.source):  # Signed in place: it still lists the keys that have left the directory.
            held = _with_revoked(state.carried | {key.dnskey for key in self.keys})
            state = state.but(retiring=state.retiring | dict(state.published_at).keys() - held)
        target, ttl = Layout(), state.key_sets[-1].ttl if state.key_sets else DNSKEY_TTL
        if not state.is_off:
            state = self._with_successors(state, now)
            ring = keyring.choose(self.source, self.as_signing(state), now, self.allowed, nsec3=self.nsec3)
            signers = (frozenset(key.dnskey for key in part) for part in (ring.key_signers, ring.zone_signers))
            target = Layout(frozenset(map(Dnskey.from_wire, ring.dnskeys.rdatas)), *signers)
            ttl = ring.dnskeys.ttl if self.policy.dnskey_ttl is None else self.policy.dnskey_ttl
        step = planner.next_step(state, target, self.means, self.policy, now)
        if state.layout.published and not step.layout.published:
            state = state.but(retiring=state.retiring | {key.dnskey for key in self.keys})
        return self._decision(state, step, ttl)

    def stand_still(self, state: State) -> Decision:
        return self._decision(state, Step(planner.standstill(state, self.means), state.asked), state.key_sets[-1].ttl)

    def _decision(self, state: State, step: Step, ttl: int) -> Decision:
        ours = _with_revoked(state.retiring | {key.dnskey for key in self.keys})
        source = key_sets.without_own_requests(self.source, state, ours)
        rrsets = key_sets.for_step(source, step, ours, ttl, self.policy) if step.layout.published else []
        if len(rrsets) == 1 and source is not self.source:
            rrsets += key_sets.requests_of(source, ttl)
        return Decision(state.but(carried=key_sets.carried(self.source, ours)), step, rrsets)

    @property
    def means(self) -> Means:
        online = frozenset(key.dnskey for key in self.keys if key.secret is not None)
        return Means(_with_revoked(online | {key.dnskey for key in self.keys if self._is_offline(key)}), online)

    def _is_offline(self, key: Key) -> bool:
        return self.is_offline and key.secret is None and key.dnskey.is_entry_point

    def as_signing(self, state: State) -> list[Key]:
        """The keys as if their files told the state. One that is offline, or has retired, counts as at hand."""
        gone = [Key(self.source.apex.lower(), key, {}, _DORMANT) for key in state.retiring]
        staying = [key for key in self.keys if key.dnskey not in state.retiring]
        staying = [replace(key, timing=_DORMANT) if key.dnskey in state.reserve else key for key in staying]
        return gone + [replace(key, secret={}) if self._is_offline(key) else key for key in staying]

    def _succession(self, policy: Policy, state: State, now: int) -> tuple[Keys, list[key_replacement.Kind]]:
        policy = replace(policy, is_split=True) if any(map(self._is_offline, self.keys)) else policy
        return key_replacement.plan(self.keys, state, policy, self.first_algorithms, now)

    def lacks_offline_ksk(self, state: State, now: int) -> bool:
        """Whether a new KSK is due that only the offline machine can make."""
        return self.is_offline and any(is_ksk for _, is_ksk in self._succession(self.policy, state, now)[1])

    def _with_successors(self, state: State, now: int) -> State:
        going, wanted = self._succession(self.policy, state, now)
        if self.lacks_offline_ksk(state, now):  # The ZSKs go on being replaced meanwhile.
            policy = replace(self.policy, ksk_lifetime=None, algorithm=None)
            going, wanted = self._succession(policy, state.but(algorithm=None), now)
        for kind in wanted:
            ready = [key for key in self.keys if key.dnskey in state.reserve and key_replacement.kind_of(key) == kind]
            others = [*(key.dnskey for key in self.keys), *state.in_caches]
            if ready:
                first = min((key.dnskey for key in ready), key=state.reserve.index)
                state = state.but(reserve=tuple(key for key in state.reserve if key != first))
            elif key := self.make_key(kind[0], "ksk" if kind[1] else "zsk", now, others):
                self.keys.append(key)
                self.made.append(key)
            else:
                return state
        return state.but(retiring=state.retiring | going)

    def next_moment(self, state: State, now: int) -> int | None:
        """When a wait next ends."""
        margin = state.margin(self.policy)
        hold_down = self.policy.hold_down(state.key_sets[-1].ttl) if state.key_sets else 0
        moments = [
            one.until + margin for one in state.key_sets + state.signatures + state.ds_sets if one.until is not None
        ]
        waits = [(since, REVOKED_FOR if key.is_revoked else hold_down) for key, since in state.published_at]
        moments += [since + wait for since, wait in waits if wait]
        for key in self.keys:
            moments += [*key.timing.values(), key_replacement.end_of_life(key, state, self.policy) or 0]
        return min((moment for moment in moments if moment > now), default=None)

    def forecast(self, state: State, now: int, end: int, longest_ttl: int) -> Iterator[tuple[int, State, Decision]]:
        """Each run to come and the state before it, if all are on time and the parent follows at once."""
        moment: int | None = now
        for _ in range(_MOST_STEPS):
            if moment is None or moment > end:
                return
            yield moment, state, (decision := self.decide(state, moment))
            ttl = decision.rrsets[0].ttl if decision.rrsets else 0
            state = decision.state.about_to_publish(*decision.step, ttl, longest_ttl).published(moment, self.policy)
            if (asked := state.asked) is not None and state.awaits_parent:
                records = frozenset(ds.make_ds(self.source.apex, key) for key in asked)
                state = state.with_sighting(records, asked, state.seen.ttl if state.seen else 0, moment, self.policy)
            moment = self.next_moment(state, moment)


def _with_revoked(keys: Keys) -> Keys:
    return keys | {revoked(key) for key in keys}
