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
    """Lock the key directory at `path`, and yield the zone's key manager. Raises Error and OSError."""
    directory = KeyDirectory(path, apex)
    with directory.locked() as is_writable:
        yield KeyManager(directory, now, is_real_time=is_real_time, is_writable=is_writable, is_lenient=is_lenient)


class KeyManager:
    """What one run knows of a zone's keys: the key files, the history and the policy, as they were at `now`.

    A manager that is made without `opened` may only read. `is_real_time` says that `now` is the machine's clock.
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
        self.directory = directory
        self.now = now
        self.is_writable = is_writable
        self.name = names.to_text(directory.apex)
        self.warnings: list[Finding] = []
        self.history = directory.read()
        self.has_valid_policy_file = False
        self.file = self._read_policy(is_lenient)
        self.policy = self.file.policy
        self.bundles = directory.bundles()
        self.keys = self._read_keys(is_lenient)
        self._opened = time.monotonic()
        self._is_real_time = is_real_time
        self._allow_for_jump()
        self._match_seen_ds()

    def _read_policy(self, is_lenient: bool) -> PolicyFile:
        path = self.directory.policy_path
        if path is None and self.history.policy:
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
            return policy_file.from_history(self.history.policy or {})
        except ValueError as error:
            raise Error(faults.KEY_STATE(path=self.directory.state_path, cause=error)) from None

    @property
    def state(self) -> State:
        return self.history.state

    @property
    def longest_ttl(self) -> int:
        """The longest signed TTL of the last version, or 0 if there has been no version."""
        return self.state.signatures[-1].ttl if self.state.signatures else 0

    @property
    def dnskey_ttl(self) -> int:
        """The DNSKEY TTL of the last version, or 0 if there has been no version."""
        return self.state.key_sets[-1].ttl if self.state.key_sets else 0

    @property
    def has_ksk_without_private_key(self) -> bool:
        return any(key.dnskey.is_entry_point and key.secret is None for key in self.keys)

    @property
    def is_offline(self) -> bool:
        """Whether the zone relies on an offline KSK. That ends when the KSK's .private file is brought here."""
        return bool(self.bundles) and self.has_ksk_without_private_key

    def current_time(self) -> int:
        """`now`, plus the time that this run has taken so far. Signing a large zone takes a while."""
        if not self._is_real_time:
            return self.now
        return self.now + math.ceil(time.monotonic() - self._opened)

    def _allow_for_jump(self) -> None:
        if self._is_real_time and clock.is_unset(self.now, self.history.signed_at):
            raise Error(faults.CLOCK_UNSET(self.name, now=times.describe_moment(self.now)))
        current_boot = clock.boot() if self._is_real_time else None
        jump = clock.allow_for_jump(self.history, self.now, current_boot, self.policy)
        if jump:
            direction = "forwards" if jump > 0 else "back"
            span = times.describe_duration(abs(jump))
            self.warnings.append(faults.CLOCK_JUMPED(self.name, direction=direction, span=span))

    def _match_seen_ds(self) -> None:
        """Match the DS that was last seen to the keys again. The key that it names may have been added since."""
        seen = self.state.seen
        if seen and self._named_by(seen.records, self.state) - seen.keys:
            self.history.state = self.with_ds(self.state, seen.records, seen.ttl)

    def recall(self, keys: Keys) -> None:
        """Take those of the keys that have retired back from the archive. They are still to be replaced."""
        in_directory = {key.dnskey for key in self.keys}
        missing = keys & (self.state.retiring - in_directory)
        if self.is_writable:
            self.keys += self.directory.recall(missing)

    def save(self, state: State) -> None:
        """Adopt the state, and write the history if the directory can be written."""
        self.history.state = state
        if self.is_writable:
            self.directory.write(self.history)

    def must_save(self, state: State) -> None:
        """Adopt the state, and write the history. Raises OSError if the directory cannot be written."""
        self.history.state = state
        self.directory.write(self.history)

    def schedule(self, source: Zone | None = None, *, is_dry_run: bool = False) -> Schedule:
        """The zone's rollover schedule, which makes keys as it needs them.

        Without a source, the zone is taken to be as it last was. With `is_dry_run`, no key is made in a token.
        """

        def make_key(algorithm: int, role: str, now: int, others: list[Dnskey]) -> Key | None:
            if schedule.is_offline and role == "ksk":
                return None
            if is_dry_run:
                token = None
            elif self.is_writable:
                token = key_storage.for_new_key(role, self.file.hsm, self.keys, self.history.tokens)
            else:
                return None
            return generate(self.directory.apex, algorithm, role, now, others=others, hsm=token)

        schedule = Schedule(source or self._apex_as_last_seen(), list(self.keys), self.policy, make_key)
        schedule.is_offline = self.is_offline
        return schedule

    def _apex_as_last_seen(self) -> Zone:
        """A stand-in for the zone: an empty SOA, and the DNSKEY RRset if one is published."""
        apex = self.directory.apex
        empty_soa = Soa(apex, apex, 0, 0, 0, 0, 0)
        node = {rtypes.SOA: RRset(apex, rtypes.SOA, 0, (empty_soa.to_wire(),))}
        if self.state.layout.published:
            dnskeys = [*self.state.carried, *(key.dnskey for key in self.keys)]
            rdatas = tuple(dnskey.to_wire() for dnskey in dnskeys)
            node[rtypes.DNSKEY] = RRset(apex, rtypes.DNSKEY, self.state.key_sets[-1].ttl, rdatas)
        return Zone.of_apex(node)

    def with_ds(self, state: State, records: Iterable[Ds], ttl: int) -> State:
        """The state, once the parent has been seen to publish these DS records. A `ttl` of 0 is unknown."""
        ds_rrset = frozenset(records)
        if ds_rrset:
            self.history.no_ds_since = None
        elif self.history.no_ds_since is None and (self.history.has_seen_ds or not state.asked):
            self.history.no_ds_since = self.now
        named = self._named_by(ds_rrset, state)
        return state.with_ds_observation(ds_rrset, named, ttl or self.policy.ds_ttl, self.now, self.policy)

    def _named_by(self, records: frozenset[Ds], state: State) -> Keys:
        """Those of the zone's own keys, present or still cached, that the DS records match."""
        known = {key.dnskey for key in self.keys} | (state.in_caches - state.carried)
        return frozenset(anchors.entry_keys(self.directory.apex, records, known))

    def after_asking_parent(self, state: State) -> State:
        """The state, once the parent's servers have been asked for the DS. An unclear answer earns a warning."""
        # Imported here, because most runs need no resolver.
        from rootward.client.resolver import wait_for
        from rootward.keymgr import parent_ds

        try:
            observed = wait_for(parent_ds.ds_of(self.directory.apex, self.file, self.now))
        except parent_ds.Unclear as error:
            self.warnings.append(faults.PARENT_UNCLEAR(self.name, "DS", cause=error))
            return state
        return self.with_ds(state, observed.records, observed.ttl)
