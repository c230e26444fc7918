"""What a server records in a zone's history between two reviews of the keys: serials, TTLs and rejections.

The history is the state file in the zone's key directory, which `sign`, `roll` and `status` use too.
It may be missing, unreadable or read-only. None of that stops the zone from being served.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.errors import Error, cause_of
from rootward.findings.model import Finding
from rootward.keymgr import clock
from rootward.keymgr.history import History, ServedVersion
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.prepublication import ValidityPeriod
from rootward.rollover import version_check
from rootward.rollover.policy import Policy
from rootward.rollover.state import Layout, State
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes, times
from rootward.wire.records import Soa
from rootward.zone.zone import Zone

_BURST = 10
_BURST_SPAN = 10
"""More changes than `_BURST` within this many seconds reserve serials in advance, and are not each written down."""
_RESERVED_AT_ONCE = 100
_LOCK_TIMEOUT = 0.5


class _FileStamp(NamedTuple):
    """Identifies one state of the history's file."""

    inode: int
    modified: int


class ZoneHistory:
    """The server's access to one zone's history. `writing` surrounds each write, and `warn` is told if one fails."""

    def __init__(
        self,
        directory: KeyDirectory,
        clock: Clock,
        writing: Callable[[], contextlib.AbstractContextManager[None]],
        warn: Callable[[Finding], None],
    ) -> None:
        self._directory = directory
        self._clock = clock
        self._writing = writing
        self._warn = warn
        self._changed_at: deque[float] = deque(maxlen=_BURST)
        self._reserved: int | None = None
        """Up to this serial, versions go out with no further write."""
        self._recorded_ttl = 0
        self._stamp_of_reservation: _FileStamp | None = None

    def read(self) -> History | None:
        """The history, or None if there is none or this user cannot open the directory.

        Raises Error and OSError if the history is damaged.
        """
        if not self._exists():
            return None
        return self._directory.read()

    def read_if_valid(self) -> History | None:
        with contextlib.suppress(Error, OSError):
            return self.read()
        return None

    def is_ahead_of(self, serial: int) -> bool:
        """Whether a higher serial than the one served may have gone out: by `sign`, or from a store that is lost."""
        history = self.read_if_valid()
        recorded = history.serial if history else None
        if recorded == self._reserved:
            return False
        self._reserved = None
        return recorded is not None and times.serial_lt(serial, recorded)

    def claim_serial(self, serial: int, longest_ttl: int, *, is_signed: bool) -> int:
        """Choose the serial of a new version: this one, or a higher one if this one may have gone out already.

        The serial and the TTL are written down before the version goes out.
        """
        is_burst = self._is_in_burst()
        self._changed_at.append(self._clock())
        is_reserved = self._reserved is not None and not times.serial_lt(self._reserved, serial)
        if is_reserved and longest_ttl <= self._recorded_ttl and self._stamp() == self._stamp_of_reservation:
            return serial
        spare = _RESERVED_AT_ONCE if is_burst else 0
        # A signed zone's history is made by signing, so a key directory that has gone is not made anew here.
        with self._amending(may_create=not is_signed) as history:
            is_own_reservation = self._reserved is not None and history.serial == self._reserved
            if history.serial is not None and not is_own_reservation and not times.serial_lt(history.serial, serial):
                serial = times.serial_after(history.serial)
            history.serial = times.to_serial(serial + spare)
            history.state = history.state.with_longer_ttl(longest_ttl)
        self._reserved = times.to_serial(serial + spare) if spare else None
        self._recorded_ttl = longest_ttl
        self._stamp_of_reservation = self._stamp()
        return serial

    def _stamp(self) -> _FileStamp | None:
        """The file's stamp, which changes when the history is lost or replaced, and any reservation with it."""
        try:
            status = self._directory.state_path.stat()
        except OSError:
            return None
        return _FileStamp(status.st_ino, status.st_mtime_ns)

    def record_first_serial(self, serial: int) -> None:
        """Start a history for an unsigned version that was stored before the zone had one."""
        if not self._exists():
            with self._amending(may_create=True, is_quiet=True) as history:
                history.raise_serial(serial)

    @property
    def has_reserved(self) -> bool:
        """Whether a burst of changes has reserved serials that have not been released yet."""
        return self._reserved is not None

    def release_when_quiet(self, served_serial: int) -> None:
        """Give up the serials that a burst left unused, so that a restart need not skip them."""
        if self._reserved is None:
            return
        since_last_change = self._clock() - self._changed_at[-1]
        if 0 <= since_last_change < _BURST_SPAN:
            return
        with self._amending() as history:
            if history.serial == self._reserved:
                history.serial = served_serial
        self._reserved = None

    def record_rejection(self, cause: str) -> None:
        """Record for `status` why the last version was rejected. An empty cause says that it was accepted."""
        recorded = self.read_if_valid()
        if recorded and recorded.server_refusal != cause:
            with self._amending(is_quiet=True) as history:
                history.server_refusal = cause

    def record_key_fault(self, cause: str) -> None:
        """Record for `status` why the keys are frozen. The next review that succeeds clears this."""
        recorded = self.read_if_valid()
        if recorded and recorded.refusal != cause:
            with self._amending(is_quiet=True) as history:
                history.refusal = cause

    @contextlib.contextmanager
    def ending_signing(self, zone: Zone, policy: Policy, unsigned_ttl: int | None) -> Iterator[None]:
        """Record the end of inline signing, around a block that stores the zone as it comes.

        `unsigned_ttl` is the zone's longest TTL if it is unsigned, and None if it is signed elsewhere. An unsigned
        version is recorded beforehand as well, so that after a kill the operator is not told to submit a DS for it.
        """
        served = self._served_version(zone, Layout())
        if unsigned_ttl is not None:
            with self._amending(is_quiet=True) as history:
                self._allow_for_jump(history, policy)
                _add_possibly_served(history, served)
                if history.state.layout.published:
                    history.state = history.state.about_to_publish(Layout(), None, 0, unsigned_ttl)
        yield
        with self._amending() as history:
            self._allow_for_jump(history, policy)
            history.served = None
            history.refusal = ""
            if unsigned_ttl is not None and history.state.key_sets:
                history.served = served
                history.state = history.state.published(int(self._clock()), policy)
                history.first_expiration = None

    @contextlib.contextmanager
    def loading(self, zone: Zone, policy: Policy) -> Iterator[None]:
        """Record that a version that `sign` made with these keys is served, around a block that stores it.

        A rollover's waits start then. The version is recorded beforehand as well, since a server may be killed just
        after it has gone out. Nothing is recorded for any other version.
        """
        recorded = self.read_if_valid()
        layout = version_check.layout_of(zone)
        if recorded is None or not _is_made_from(recorded.state, layout):
            yield
            return
        served = self._served_version(zone, layout)
        if recorded.served and recorded.served != served:
            with self._amending(is_quiet=True) as history:
                self._allow_for_jump(history, policy)
                _add_possibly_served(history, served)
        yield
        with self._amending(is_quiet=True) as history:
            self._allow_for_jump(history, policy)
            history.served = served
            if layout == history.state.layout:
                history.state = history.state.published(int(self._clock()), policy)

    def _served_version(self, zone: Zone, layout: Layout) -> ServedVersion:
        """The history's record of a version that this server serves but has not signed."""
        return ServedVersion((layout,), _end_of_use(zone, int(self._clock())), is_secondary=False, is_signer=False)

    def _allow_for_jump(self, history: History, policy: Policy) -> None:
        """Correct the history's times if the system's clock has been set since they were written."""
        boot = clock.boot() if self._clock is time.time else None
        clock.allow_for_jump(history, int(self._clock()), boot, policy)

    def _is_in_burst(self) -> bool:
        return len(self._changed_at) == _BURST and 0 <= self._clock() - self._changed_at[0] < _BURST_SPAN

    def _exists(self) -> bool:
        try:
            return self._directory.state_path.exists()
        except PermissionError:
            return False

    @contextlib.contextmanager
    def _amending(self, *, may_create: bool = False, is_quiet: bool = False) -> Iterator[History]:
        """Lock the history for the block to change, and then write it. With `is_quiet`, a failure is not logged.

        If the history cannot be opened, the block gets an empty one, and its changes are dropped.
        """
        has_run = False
        try:
            if may_create or self._exists():
                with self._writing(), self._directory.amending(_LOCK_TIMEOUT) as history:
                    has_run = True
                    yield history
        except (Error, OSError) as error:
            if not is_quiet:
                name = names.to_text(self._directory.apex)
                self._warn(faults.HISTORY_UNWRITTEN(name, cause=cause_of(error), path=self._directory.path))
        if not has_run:
            yield History(0)


def _add_possibly_served(history: History, version: ServedVersion) -> None:
    """Record that either this version or the one already on record is being served."""
    if history.served:
        history.served = history.served.or_else(version)
    else:
        history.served = version


def _is_made_from(state: State, layout: Layout) -> bool:
    """Whether a version with this layout of keys was signed from this key state, now or earlier."""
    return bool(state.key_sets) and (layout == state.layout or bool(layout.published & state.in_caches))


def _end_of_use(zone: Zone, now: int) -> int:
    """When a secondary's copy is of no more use: its signatures have expired, or the unsigned zone has."""
    if life := ValidityPeriod.of(zone, now):
        return life.expiration
    return now + Soa.from_wire(zone.apex_rdatas(rtypes.SOA)[0]).expire
