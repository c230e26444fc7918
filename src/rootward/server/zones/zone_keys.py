"""The keys and settings with which a server signs one zone.

A review opens the zone's key directory, has the key manager take any rollover step that is due, and so decides which
keys sign. Its result is kept in memory until the next review. If the policy or the directory is at fault, the keys are
frozen: those of the version that is served go on signing, and no rollover advances.
"""

import contextlib
import hashlib
import math
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from rootward.dnssec.denial_chain import without_dnssec_records
from rootward.findings.errors import ZoneError
from rootward.findings.model import has_errors
from rootward.keymgr import manager, policy_file, renewal, signing
from rootward.keymgr.history import History
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.last_served import Signer
from rootward.keymgr.policy_file import Overrides, PolicyFile
from rootward.keys import keyfiles
from rootward.rollover import version_check
from rootward.server.rules import ZoneRules
from rootward.signer.keyring import Keyring
from rootward.signer.rrsets import KEY_SET_TYPES, SigningContext
from rootward.signer.settings import Settings
from rootward.signer.sign import choose_denial
from rootward.signer.sign_spans import Denial
from rootward.validator.chain import Clock
from rootward.wire import rtypes, times
from rootward.wire.records import Zonemd
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

REPLACED_BY_SIGNING = (*sorted(KEY_SET_TYPES), rtypes.NSEC3PARAM, rtypes.ZONEMD)
"""The types of the apex RRsets that signing makes anew."""

_DS_CHECK_INTERVAL = 10 * times.MINUTE
_REVIEW_INTERVAL = times.HOUR
_REVIEW_AFTER_FAULT = 30
_REVIEWS_PER_REFRESH = 4
"""The keys are reviewed at least this often within the time that a signature has left when it is renewed."""


class Signing(NamedTuple):
    """What is needed to sign a change in place: the keys and times, and the NSEC or NSEC3 parameters."""

    plan: SigningContext
    denial: Denial


class Review(NamedTuple):
    """A review that is under way."""

    run: signing.Signing
    digest: bytes
    """Identifies the keys and settings, and is empty if the zone is to be unsigned.

    While the digest stays the same, a change needs only its own signatures.
    """


class _KeysInUse(NamedTuple):
    """The result of a review, which holds until `until` or until the key directory's stamp changes."""

    ring: Keyring
    denial: Denial
    choices: Overrides
    policy_file: PolicyFile
    directory_stamp: list[int]
    since: int
    until: float


class KeysUnusable(ZoneError):
    """The policy or the key directory is at fault, so the next rollover step cannot be decided."""


class ZoneKeys:
    """One zone's keys, from one review to the next."""

    def __init__(self, directory: KeyDirectory, rules: ZoneRules, clock: Clock) -> None:
        self.directory = directory
        self._clock = clock
        self._last_good: _KeysInUse | None = None
        self.set_rules(rules)

    def set_rules(self, rules: ZoneRules) -> None:
        """Switch to new settings, which makes a review due."""
        self._choices = rules.choices
        self._signer = Signer.SECONDARY if rules.config.primaries else Signer.PRIMARY
        self._in_use: _KeysInUse | None = None

    @property
    def seconds_until_review(self) -> float:
        """0 or less if a review is due, as it is at once when the key state or the policy changes on disk."""
        in_use = self._in_use
        now = self._clock()
        if in_use is None or now < in_use.since or in_use.directory_stamp != self.directory.stamp():
            return 0
        return in_use.until - now

    @contextlib.contextmanager
    def writing_history(self) -> Iterator[None]:
        """Surround the server's own write to the key directory, so that the write does not make a review due."""
        was_current = self.seconds_until_review > 0
        yield
        if self._in_use and was_current:
            self._in_use = self._in_use._replace(directory_stamp=self.directory.stamp())

    def policy_file(self) -> PolicyFile:
        """The policy in force, which is the last good one if the file is faulty. This raises nothing."""
        if self._in_use and self.seconds_until_review > 0:
            return self._in_use.policy_file
        remembered = self._last_good.policy_file if self._last_good else None
        return renewal.last_good_policy(self.directory, self._choices, int(self._clock()), remembered)

    def signing(self) -> Signing | None:
        """How to sign at this moment with the keys of the last review. None if that left no keys."""
        in_use = self._in_use
        if in_use is None:
            return None
        ring = in_use.ring
        timing = in_use.choices.settings(int(self._clock()), in_use.policy_file).timing
        signers = frozenset(key.dnskey for key in ring.key_signers + ring.zone_signers)
        return Signing(SigningContext(ring, timing, signers, trusts_earlier=True), in_use.denial)

    @contextlib.contextmanager
    def reviewed(self, source: Zone, previous: Zone | None, served_ttl: int) -> Iterator[Review]:
        """Review the keys. The block signs or confirms the zone, and if it ends well, the review's keys come into use.

        Only the apexes of the zones are read. Raises Error and OSError.
        """
        self._in_use = None
        now = int(self._clock())
        with contextlib.ExitStack() as stack:
            try:
                key_manager = stack.enter_context(self._open_key_manager(previous, now))
                policy_file.check_overrides_fit(self._choices, key_manager.file, self.directory.policy_path, now)
                run = signing.Signing(
                    key_manager, source, previous, self._choices, signer=self._signer, served_ttl=served_ttl
                )
            except renewal.FAULTS as fault:
                raise KeysUnusable(*renewal.as_findings(source.origin, fault)) from None
            denial = choose_denial(source, run.settings)
            digest = b""
            if run.ring:
                digest = _digest(run.ring, denial, source, run.settings.zonemd)
            yield Review(run, digest)
            until = _next_review(key_manager, run, now)
            if run.ring and not has_errors(run.warnings):
                stamp = self.directory.stamp()
                self._use(_KeysInUse(run.ring, denial, self._choices, key_manager.file, stamp, now, until))

    def freeze(self, served: Zone) -> Settings | None:
        """Go on with the keys of the version that is served, until the next review.

        Gives the settings to sign with, or None if the private keys are neither in memory nor in the directory.
        """
        now = int(self._clock())
        last_good = self._last_good
        in_memory = []
        if last_good:
            in_memory = [*last_good.ring.key_signers, *last_good.ring.zone_signers]
        ring = renewal.keyring_for(served, self.directory, in_memory, now)
        if ring is None:
            return None
        if last_good:
            choices = last_good.choices
            file = last_good.policy_file
        else:
            choices = self._choices
            file = self.policy_file()
        settings = renewal.settings_for(served, choices, file, now)
        until = now + _bounded_interval(_REVIEW_AFTER_FAULT, settings)
        denial = choose_denial(served, settings)
        self._use(_KeysInUse(ring, denial, choices, file, self.directory.stamp(), now, until))
        return settings

    def _use(self, keys: _KeysInUse) -> None:
        self._in_use = keys
        self._last_good = keys

    def _open_key_manager(
        self, previous: Zone | None, now: int
    ) -> contextlib.AbstractContextManager[manager.KeyManager]:
        """Open the key directory.

        With no stored version whose keys could be frozen, the history's last good policy stands in for a faulty one.
        """
        history = self.directory.read()
        is_lenient = history.signed_at is not None and (previous is None or _is_superseded(previous, history))
        is_real_time = self._clock is time.time
        return manager.opened(
            self.directory.path, self.directory.apex, now, is_real_time=is_real_time, is_lenient=is_lenient
        )


def _next_review(key_manager: manager.KeyManager, run: signing.Signing, now: int) -> float:
    """When to review again: at the next rollover step at the latest, and often while the parent is polled for a DS."""
    interval = _REVIEW_INTERVAL
    if key_manager.state.awaits_parent and (key_manager.file.check_parent or key_manager.file.parent_servers):
        interval = min(_DS_CHECK_INTERVAL, key_manager.policy.parent_propagation)
    next_step = run.next_moment or math.inf
    return min(now + _bounded_interval(interval, run.settings), next_step)


def _bounded_interval(interval: int, settings: Settings) -> int:
    """The interval between reviews, shortened if signatures are short-lived, but at least a second."""
    longest = settings.timing.refresh // _REVIEWS_PER_REFRESH
    return max(min(interval, longest), 1)


def _is_superseded(stored: Zone, history: History) -> bool:
    """Whether a later version has gone out with other keys, as it has when the store comes from a backup."""
    is_behind = history.serial is not None and times.serial_lt(stored.serial, history.serial)
    return is_behind and history.served is not None and version_check.layout_of(stored) not in history.served.layouts


def _digest(ring: Keyring, denial: Denial, source: Zone, wants_zonemd: bool) -> bytes:
    """A digest of everything whose change calls for signing the whole zone. It is stored, so its input must stay."""
    key_signers = [key.dnskey for key in ring.key_signers]
    zone_signers = [key.dnskey for key in ring.zone_signers]
    zonemd_hashes = sorted({Zonemd.from_wire(rdata).hash_algorithm for rdata in source.apex_rdatas(rtypes.ZONEMD)})
    source_requests = [source.apex_rdatas(rtypes.CDS), source.apex_rdatas(rtypes.CDNSKEY)]
    keys_and_denial = (
        ring.dnskeys,
        ring.requests or source_requests,
        ring.presigned,
        [key_signers, zone_signers],
        denial.parameters,
        denial.opt_out,
    )
    encoded = msgspec.msgpack.encode((keys_and_denial, zonemd_hashes or wants_zonemd))
    return hashlib.sha256(encoded).digest()


def key_directory(apex: bytes, rules: ZoneRules, state: Path) -> KeyDirectory:
    """The zone's key directory: the setting `keys`, or its default. `state` is the state directory."""
    return KeyDirectory(rules.config.keys or _default_directory(apex, rules.config.file, state / "keys"), apex)


def _default_directory(apex: bytes, file: Path | None, in_state: Path) -> Path:
    """`keys` beside the zone file, as for `sign`, unless that cannot be made or the state directory has the keys."""
    if file is None or keyfiles.key_paths(in_state, apex):
        return in_state
    beside_file = file.parent / "keys"
    if beside_file.exists() or os.access(file.parent, os.W_OK):
        return beside_file
    return in_state


def source_apex(published: Node, replaced: Iterable[RRset] = ()) -> Node:
    """The apex as it was before signing, given the RRsets that signing replaced."""
    kept = {
        rtype: rrset for rtype, rrset in without_dnssec_records(published).items() if rtype not in REPLACED_BY_SIGNING
    }
    return kept | {rrset.rtype: rrset for rrset in replaced}


def without_signing(zone: Zone, replaced: Iterable[RRset]) -> Zone:
    """The whole zone as it was before signing, given the apex RRsets that signing replaced."""
    nodes = NodeTable(zone.nodes.keys, [pack(without_dnssec_records(unpack(packed))) for packed in zone.nodes.packed])
    unsigned = Zone(zone.apex, nodes, NodeTable([], []))
    return unsigned.with_apex_node(source_apex(zone.apex_node(), replaced))
