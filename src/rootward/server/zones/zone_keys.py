"""The keys and settings with which a server signs one zone, from one review of its key state to the next."""

import contextlib
import hashlib
import math
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from rootward.dnssec.denial_chain import own_data
from rootward.findings.errors import ZoneError
from rootward.findings.model import has_errors
from rootward.keymgr import manager, policy_file, renewal, signing
from rootward.keymgr.history import History
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.last_served import Signer
from rootward.keymgr.policy_file import Choices, PolicyFile
from rootward.keys import keyfiles
from rootward.rollover import version_check
from rootward.server.settings import ZoneRules
from rootward.signer.keyring import Keyring
from rootward.signer.rrsets import KEY_SET_TYPES, Plan
from rootward.signer.settings import Settings
from rootward.signer.sign import choose_denial
from rootward.signer.sign_spans import Denial
from rootward.validator.chain import Clock
from rootward.wire import rtypes, times
from rootward.wire.records import Zonemd
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

REPLACED = (*sorted(KEY_SET_TYPES), rtypes.NSEC3PARAM, rtypes.ZONEMD)
"""The apex RRsets that signing makes anew."""

_ASK_PARENT_EVERY = 10 * times.MINUTE
_REVIEW_AFTER_FAULT = 30


class Signing(NamedTuple):
    plan: Plan
    denial: Denial


class Review(NamedTuple):
    run: signing.Signing
    digest: bytes
    """While it stays the same, a change needs only its own signatures. It is empty if the zone is to be unsigned."""


class _Settled(NamedTuple):
    ring: Keyring
    denial: Denial
    choices: Choices
    file: PolicyFile
    stamp: list[int]
    since: int
    until: float


class KeysUnusable(ZoneError):
    """The policy or the key directory is at fault, so the keys' next step cannot be decided."""


class ZoneKeys:
    def __init__(self, directory: KeyDirectory, rules: ZoneRules, clock: Clock) -> None:
        self.directory, self._clock = directory, clock
        self._last_good: _Settled | None = None
        self.follow(rules)

    def follow(self, rules: ZoneRules) -> None:
        """New rules call for a review."""
        self._choices = rules.choices
        self._signer = Signer.SECONDARY if rules.config.primaries else Signer.PRIMARY
        self._settled: _Settled | None = None

    @property
    def seconds_left(self) -> float:
        """Until the next review. A change to the state or the policy calls for one at once."""
        settled, now = self._settled, self._clock()
        return (
            settled.until - now if settled and settled.since <= now and settled.stamp == self.directory.stamp() else 0
        )

    @contextlib.contextmanager
    def writing_history(self) -> Iterator[None]:
        """A write of our own calls for no review."""
        was_current = self.seconds_left > 0
        yield
        if self._settled and was_current:
            self._settled = self._settled._replace(stamp=self.directory.stamp())

    def policy_file(self) -> PolicyFile:
        """The one in force. It raises nothing."""
        if self._settled and self.seconds_left > 0:
            return self._settled.file
        remembered = self._last_good.file if self._last_good else None
        return renewal.last_good_policy(self.directory, self._choices, int(self._clock()), remembered)

    def signing(self) -> Signing | None:
        """As the last review left it."""
        if (settled := self._settled) is None:
            return None
        ring, timing = settled.ring, settled.choices.settings(int(self._clock()), settled.file).timing
        signers = frozenset(key.dnskey for key in ring.key_signers + ring.zone_signers)
        return Signing(Plan(ring, timing, signers, trusts_earlier=True), settled.denial)

    @contextlib.contextmanager
    def reviewed(self, source: Zone, previous: Zone | None, served_ttl: int) -> Iterator[Review]:
        """Only the apexes are read. What is decided holds once the block ends well. Raises Error and OSError."""
        self._settled, now = None, int(self._clock())
        with contextlib.ExitStack() as held:
            try:
                key_manager = held.enter_context(self._opened(previous, now))
                policy_file.check_beside(self._choices, key_manager.file, self.directory.policy_path, now)
                run = signing.Signing(
                    key_manager, source, previous, self._choices, publisher=self._signer, served_ttl=served_ttl
                )
            except renewal.FAULTS as fault:
                raise KeysUnusable(*renewal.as_findings(source.origin, fault)) from None
            denial = choose_denial(source, run.settings)
            yield Review(run, _digest(run.ring, denial, source, run.settings.zonemd) if run.ring else b"")
            asks = key_manager.state.awaits_parent and (
                key_manager.file.check_parent or key_manager.file.parent_servers
            )
            pause = min(_ASK_PARENT_EVERY, key_manager.policy.parent_propagation) if asks else times.HOUR
            until = min(now + max(min(pause, run.settings.timing.refresh // 4), 1), run.next_moment or math.inf)
            if run.ring and not has_errors(run.warnings):
                settled = _Settled(
                    run.ring, denial, self._choices, key_manager.file, self.directory.stamp(), now, until
                )
                self._settled = self._last_good = settled

    def _opened(self, previous: Zone | None, now: int) -> contextlib.AbstractContextManager[manager.KeyManager]:
        """With no stored version whose keys could stand still, the history's last good policy must do."""
        history = self.directory.read()
        is_lenient = history.signed_at is not None and (previous is None or _is_superseded(previous, history))
        path, apex = self.directory.path, self.directory.apex
        return manager.opened(path, apex, now, is_real_time=self._clock is time.time, is_lenient=is_lenient)

    def stand_still(self, served: Zone) -> Settings | None:
        """Go on with the keys of the version that is served, until the next review. None if those are not at hand."""
        now, last = int(self._clock()), self._last_good
        known = [*last.ring.key_signers, *last.ring.zone_signers] if last else []
        if (ring := renewal.keyring_for(served, self.directory, known, now)) is None:
            return None
        choices = last.choices if last else self._choices
        file = last.file if last else self.policy_file()
        settings = renewal.settings_for(served, choices, file, now)
        until = now + max(min(_REVIEW_AFTER_FAULT, settings.timing.refresh // 4), 1)
        settled = _Settled(ring, choose_denial(served, settings), choices, file, self.directory.stamp(), now, until)
        self._settled = self._last_good = settled
        return settings


def _is_superseded(stored: Zone, history: History) -> bool:
    """Whether a later version has gone out with other keys, as it has when the store comes from a backup."""
    is_behind = history.serial is not None and times.serial_lt(stored.serial, history.serial)
    return is_behind and history.served is not None and version_check.layout_of(stored) not in history.served.layouts


def _digest(ring: Keyring, denial: Denial, source: Zone, wants_zonemd: bool) -> bytes:
    signers = [[key.dnskey for key in part] for part in (ring.key_signers, ring.zone_signers)]
    hashes = sorted({Zonemd.from_wire(data).hash_algorithm for data in source.apex_rdatas(rtypes.ZONEMD)})
    given = [source.apex_rdatas(rtype) for rtype in (rtypes.CDS, rtypes.CDNSKEY)]
    facts = ring.dnskeys, ring.requests or given, ring.presigned, signers, denial.parameters, denial.opt_out
    return hashlib.sha256(msgspec.msgpack.encode((facts, hashes or wants_zonemd))).digest()


def key_directory(apex: bytes, rules: ZoneRules, state: Path) -> KeyDirectory:
    return KeyDirectory(rules.config.keys or _usual_directory(apex, rules.config.file, state / "keys"), apex)


def _usual_directory(apex: bytes, file: Path | None, in_state: Path) -> Path:
    """Beside the file, as for `sign`, unless that cannot be written."""
    if file is None or keyfiles.key_paths(in_state, apex):
        return in_state
    beside = file.parent / "keys"
    return beside if beside.exists() or os.access(file.parent, os.W_OK) else in_state


def source_apex(published: Node, given: Iterable[RRset] = ()) -> Node:
    """The apex as it was before signing, if `given` has what signing replaced."""
    kept = {rtype: rrset for rtype, rrset in own_data(published).items() if rtype not in REPLACED}
    return kept | {rrset.rtype: rrset for rrset in given}


def without_signing(zone: Zone, given: Iterable[RRset]) -> Zone:
    nodes = NodeTable(zone.nodes.keys, [pack(own_data(unpack(packed))) for packed in zone.nodes.packed])
    return Zone(zone.apex, nodes, NodeTable([], [])).with_apex_node(source_apex(zone.apex_node(), given))
