"""A zone's keys, state and policy, while its folder is locked."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from rootward.custody import policy_file
from rootward.custody.folder import Folder, boot
from rootward.dnssec import anchors
from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.keys import keyfiles
from rootward.keys.key import Key, generate
from rootward.rollover.course import Course
from rootward.rollover.state import State
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Ds, Soa
from rootward.wire.rrset import RRset
from rootward.zone.zone import Zone

_DRIFT = 2 * times.MINUTE


@contextlib.contextmanager
def opened(path: Path, apex: bytes, now: int, *, is_real_time: bool) -> Iterator["Custodian"]:
    """Raises Error and OSError."""
    folder = Folder(path, apex)
    with folder.locked() as is_writable:
        yield Custodian(folder, now, is_real_time=is_real_time, is_writable=is_writable)


class Custodian:
    """One that is made without `opened` may only read."""

    def __init__(self, folder: Folder, now: int, *, is_real_time: bool, is_writable: bool = False) -> None:
        self.folder, self.now, self.is_writable = folder, now, is_writable
        self.name = names.to_text(folder.apex)
        self.record, self.file = folder.read(), policy_file.read(folder.policy_path, now)
        self.policy, self.bundles = self.file.policy, folder.bundles()
        self.keys = keyfiles.read_zone_keys(folder.path, folder.apex)
        self._opened, self._is_real_time = time.monotonic(), is_real_time
        self.warnings: list[Finding] = []
        self._allow_for_jump(boot() if is_real_time else None)

    @property
    def state(self) -> State:
        return self.record.state

    @property
    def longest_ttl(self) -> int:
        return self.state.signatures[-1].ttl if self.state.signatures else 0

    @property
    def is_offline(self) -> bool:
        """It ends when the KSK's private half is brought here."""
        return bool(self.bundles) and any(key.dnskey.is_entry_point and key.secret is None for key in self.keys)

    def current_time(self) -> int:
        """Signing a large zone takes a while."""
        return self.now + (math.ceil(time.monotonic() - self._opened) if self._is_real_time else 0)

    def _allow_for_jump(self, started: tuple[str, int] | None) -> None:
        before, self.record.boot = self.record.boot, started
        jump = started[1] - before[1] if started and before and started[0] == before[0] else 0
        if abs(jump) > _DRIFT:
            self.record.state = self.state.shifted(jump)
            span, direction = times.describe_duration(abs(jump)), "forwards" if jump > 0 else "back"
            self.warnings.append(faults.CLOCK_JUMPED(self.name, direction=direction, span=span))

    def save(self, state: State) -> None:
        self.record.state = state
        if self.is_writable:
            self.folder.write(self.record)

    def must_save(self, state: State) -> None:
        self.record.state = state
        self.folder.write(self.record)

    def course(self, source: Zone | None = None, *, is_rehearsal: bool = False) -> Course:
        """Without a source, the zone is taken to be as it last was. A rehearsal makes no key in a token."""

        def make_key(algorithm: int, role: str, now: int, others: list[Dnskey]) -> Key | None:
            if (course.is_offline and role == "ksk") or not (self.is_writable or is_rehearsal):
                return None
            return generate(
                self.folder.apex, algorithm, role, now, others=others, hsm=None if is_rehearsal else self.file.hsm
            )

        course = Course(source or self._apex_as_last_seen(), list(self.keys), self.policy, make_key)
        course.is_offline = self.is_offline
        return course

    def _apex_as_last_seen(self) -> Zone:
        apex, keys = self.folder.apex, [*self.state.carried, *(key.dnskey for key in self.keys)]
        node = {rtypes.SOA: RRset(apex, rtypes.SOA, 0, (Soa(apex, apex, 0, 0, 0, 0, 0).to_wire(),))}
        if self.state.layout.published:
            node[rtypes.DNSKEY] = RRset(
                apex, rtypes.DNSKEY, self.state.key_sets[-1].ttl, tuple(key.to_wire() for key in keys)
            )
        return Zone.of_apex(node)

    def with_ds(self, state: State, records: Iterable[Ds], ttl: int) -> State:
        """The state, once the parent has been seen to publish these."""
        listed, known = frozenset(records), {key.dnskey for key in self.keys} | state.in_caches - state.carried
        named = frozenset(anchors.entry_keys(self.folder.apex, listed, known))
        return state.with_sighting(listed, named, ttl or self.policy.ds_ttl, self.now, self.policy)

    def after_asking_parent(self, state: State) -> State:
        """A parent that cannot be asked earns a warning."""
        from rootward.api.resolver import wait_for
        from rootward.custody import parent

        try:
            return self.with_ds(state, *wait_for(parent.ds_of(self.folder.apex, self.file, self.now)))
        except parent.Unclear as error:
            self.warnings.append(faults.PARENT_UNCLEAR(self.name, "DS", cause=error))
            return state
