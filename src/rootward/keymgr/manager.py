"""A zone's keys, state and policy, while its directory is locked."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from rootward.dnssec import anchors
from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import clock, key_storage, policy_file, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import PolicyFile
from rootward.keys import keyfiles
from rootward.keys.key import Key, generate
from rootward.rollover.schedule import Schedule
from rootward.rollover.state import Keys, State
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Ds, Soa
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone


@contextlib.contextmanager
def opened(
    path: Path, apex: bytes, now: int, *, is_real_time: bool, is_lenient: bool = False
) -> Iterator["KeyManager"]:
    """Raises Error and OSError."""
    directory = KeyDirectory(path, apex)
    with directory.locked() as is_writable:
        yield KeyManager(directory, now, is_real_time=is_real_time, is_writable=is_writable, is_lenient=is_lenient)


class KeyManager:
    """One that is made without `opened` may only read.

    With `is_lenient`, a faulty policy or key file is an error among the `warnings`, and the rest is read without it.
    """

    def __init__(
        self,
        directory: KeyDirectory,
        now: int,
        *,
        is_real_time: bool,
        is_writable: bool = False,
        is_lenient: bool = False,
    ) -> None:
        self.directory, self.now, self.is_writable = directory, now, is_writable
        self.name = names.to_text(directory.apex)
        self.warnings: list[Finding] = []
        self.record = directory.read()
        self.has_valid_policy_file = False
        self.file = self._read_policy(is_lenient)
        self.policy, self.bundles = self.file.policy, directory.bundles()
        self.keys = self._read_keys(is_lenient)
        self._opened, self._is_real_time = time.monotonic(), is_real_time
        self._allow_for_jump()
        self._match_seen_ds()

    def _read_policy(self, is_lenient: bool) -> PolicyFile:
        path = self.directory.policy_path
        if path is None and self.record.policy:
            self.warnings.append(faults.POLICY_MISSING(self.name, directory=self.directory.path))
            return self._last_good_policy()
        try:
            file = policy_file.read(path, self.now)
        except (Error, OSError) as fault:
            if not is_lenient:
                raise
            self.warnings += renewal.as_findings(self.name, fault)
            return self._last_good_policy()
        self.has_valid_policy_file = path is not None
        return file

    def _read_keys(self, is_lenient: bool) -> list[Key]:
        try:
            if self.is_writable:
                self.directory.finish_archiving()
            return keyfiles.read_zone_keys(self.directory.path, self.directory.apex)
        except (Error, OSError) as fault:
            if not is_lenient:
                raise
            self.warnings += renewal.as_findings(self.name, fault)
        readable = renewal.readable_keys(self.directory.path, self.directory.apex)
        return [key for key in readable if key.dnskey.is_zone_key and not key.is_key_record]

    def _last_good_policy(self) -> PolicyFile:
        try:
            return policy_file.from_history(self.record.policy or {})
        except ValueError as error:
            raise Error(faults.KEY_STATE(path=self.directory.state_path, cause=error)) from None

    @property
    def state(self) -> State:
        return self.record.state

    @property
    def longest_ttl(self) -> int:
        return self.state.signatures[-1].ttl if self.state.signatures else 0

    @property
    def dnskey_ttl(self) -> int:
        return self.state.key_sets[-1].ttl if self.state.key_sets else 0

    @property
    def is_offline(self) -> bool:
        """It ends when the KSK's private half is brought here."""
        return bool(self.bundles) and any(key.dnskey.is_entry_point and key.secret is None for key in self.keys)

    def current_time(self) -> int:
        """Signing a large zone takes a while."""
        return self.now + (math.ceil(time.monotonic() - self._opened) if self._is_real_time else 0)

    def _allow_for_jump(self) -> None:
        if self._is_real_time and clock.is_unset(self.now, self.record.signed_at):
            raise Error(faults.CLOCK_UNSET(self.name, now=times.describe_moment(self.now)))
        started = clock.boot() if self._is_real_time else None
        if jump := clock.allow_for_jump(self.record, self.now, started, self.policy):
            direction = "forwards" if jump > 0 else "back"
            span = times.describe_duration(abs(jump))
            self.warnings.append(faults.CLOCK_JUMPED(self.name, direction=direction, span=span))

    def _match_seen_ds(self) -> None:
        """A DS may have been seen before the key that it names was put in the directory."""
        if (seen := self.state.seen) and self._named_by(seen.records, self.state) - seen.keys:
            self.record.state = self.with_ds(self.state, seen.records, seen.ttl)

    def recall(self, keys: Keys) -> None:
        """Take those of the keys that have retired back from the archive. They are still to be replaced."""
        missing = keys & self.state.retiring - {key.dnskey for key in self.keys}
        if self.is_writable:
            self.keys += self.directory.recall(missing)

    def save(self, state: State) -> None:
        self.record.state = state
        if self.is_writable:
            self.directory.write(self.record)

    def must_save(self, state: State) -> None:
        self.record.state = state
        self.directory.write(self.record)

    def course(self, source: Zone | None = None, *, is_rehearsal: bool = False) -> Schedule:
        """Without a source, the zone is taken to be as it last was. A rehearsal makes no key in a token."""

        def make_key(algorithm: int, role: str, now: int, others: list[Dnskey]) -> Key | None:
            if (course.is_offline and role == "ksk") or not (self.is_writable or is_rehearsal):
                return None
            token = (
                None if is_rehearsal else key_storage.for_new_key(role, self.file.hsm, self.keys, self.record.tokens)
            )
            return generate(self.directory.apex, algorithm, role, now, others=others, hsm=token)

        course = Schedule(source or self._apex_as_last_seen(), list(self.keys), self.policy, make_key)
        course.is_offline = self.is_offline
        return course

    def _apex_as_last_seen(self) -> Zone:
        apex, keys = self.directory.apex, [*self.state.carried, *(key.dnskey for key in self.keys)]
        node = {rtypes.SOA: RRset(apex, rtypes.SOA, 0, (Soa(apex, apex, 0, 0, 0, 0, 0).to_wire(),))}
        if self.state.layout.published:
            node[rtypes.DNSKEY] = RRset(
                apex, rtypes.DNSKEY, self.state.key_sets[-1].ttl, tuple(key.to_wire() for key in keys)
            )
        return Zone.of_apex(node)

    def with_ds(self, state: State, records: Iterable[Ds], ttl: int) -> State:
        """The state, once the parent has been seen to publish these."""
        listed = frozenset(records)
        if listed:
            self.record.no_ds_since = None
        elif self.record.no_ds_since is None and (self.record.has_seen_ds or not state.asked):
            self.record.no_ds_since = self.now
        named = self._named_by(listed, state)
        return state.with_sighting(listed, named, ttl or self.policy.ds_ttl, self.now, self.policy)

    def _named_by(self, records: frozenset[Ds], state: State) -> Keys:
        known = {key.dnskey for key in self.keys} | state.in_caches - state.carried
        return frozenset(anchors.entry_keys(self.directory.apex, records, known))

    def after_asking_parent(self, state: State) -> State:
        """A parent that cannot be asked earns a warning."""
        from rootward.client.resolver import wait_for
        from rootward.keymgr import parent_ds

        try:
            return self.with_ds(state, *wait_for(parent_ds.ds_of(self.directory.apex, self.file, self.now)))
        except parent_ds.Unclear as error:
            self.warnings.append(faults.PARENT_UNCLEAR(self.name, "DS", cause=error))
            return state
