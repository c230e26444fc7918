"""A server's part in a zone's history, between two reviews of the keys: serials, TTLs and rejections.

The history may be missing, unreadable or read-only. None of that stops the zone from being served.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator

from rootward.findings import rollover as faults
from rootward.findings.errors import Error, cause_of
from rootward.findings.model import Finding
from rootward.keymgr import clock
from rootward.keymgr.history import History, ServedVersion
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.prepublication import SignatureLife
from rootward.rollover import version_check
from rootward.rollover.policy import Policy
from rootward.rollover.state import Layout, State
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes, times
from rootward.wire.records import Soa
from rootward.zone.zone import Zone

_BURST = 10
_BURST_SPAN = 10
"""More changes than `_BURST` within this many seconds are not each written down."""
_RESERVED_AT_ONCE = 100
_LOCK_PATIENCE = 0.5


class ZoneHistory:
    """`writing` surrounds each write, and `warn` is told of one that fails."""

    def __init__(
        self,
        directory: KeyDirectory,
        clock: Clock,
        writing: Callable[[], contextlib.AbstractContextManager[None]],
        warn: Callable[[Finding], None],
    ) -> None:
        self._directory, self._clock, self._writing, self._warn = directory, clock, writing, warn
        self._changed_at: deque[float] = deque(maxlen=_BURST)
        self._reserved: int | None = None
        """Up to this serial, versions go out with no further write."""
        self._recorded_ttl = 0
        self._stamp_of_reservation: tuple[int, int] | None = None

    def read(self) -> History | None:
        """None if there is none, or if this user cannot open the directory. Raises Error and OSError for damage."""
        return self._directory.read() if self._exists() else None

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
        """The serial for a new version: this one, or a higher one. It is written down before the version goes out."""
        is_burst = self._is_in_burst()
        self._changed_at.append(self._clock())
        is_reserved = self._reserved is not None and not times.serial_lt(self._reserved, serial)
        if is_reserved and longest_ttl <= self._recorded_ttl and self._stamp() == self._stamp_of_reservation:
            return serial
        ahead = _RESERVED_AT_ONCE if is_burst else 0
        # A signed zone's history is made by signing, so a key directory that has gone is not made anew here.
        with self._amending(may_create=not is_signed) as history:
            is_own = self._reserved is not None and history.serial == self._reserved
            if history.serial is not None and not is_own and not times.serial_lt(history.serial, serial):
                serial = times.serial_after(history.serial)
            history.serial = times.to_serial(serial + ahead)
            history.state = history.state.with_longer_ttl(longest_ttl)
        self._reserved = times.to_serial(serial + ahead) if ahead else None
        self._recorded_ttl = longest_ttl
        self._stamp_of_reservation = self._stamp()
        return serial

    def _stamp(self) -> tuple[int, int] | None:
        """It changes when the history is lost or replaced, and a reservation of serials with it."""
        try:
            status = self._directory.state_path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def note_serial(self, serial: int) -> None:
        """For an unsigned version that was stored before the zone had a history."""
        if not self._exists():
            with self._amending(may_create=True, is_quiet=True) as history:
                history.raise_serial(serial)

    @property
    def has_reserved(self) -> bool:
        return self._reserved is not None

    def release_when_quiet(self, served: int) -> None:
        """Give up the serials that a burst left unused, so that a restart need not skip them."""
        if self._reserved is not None and not 0 <= self._clock() - self._changed_at[-1] < _BURST_SPAN:
            with self._amending() as history:
                if history.serial == self._reserved:
                    history.serial = served
            self._reserved = None

    def note_refusal(self, cause: str) -> None:
        """For `status`. An empty cause says that the last version from the file or the primaries was taken."""
        if (known := self.read_if_valid()) and known.server_refusal != cause:
            with self._amending(is_quiet=True) as history:
                history.server_refusal = cause

    def note_key_fault(self, cause: str) -> None:
        """For `status`. The next review that succeeds clears it."""
        if (known := self.read_if_valid()) and known.refusal != cause:
            with self._amending(is_quiet=True) as history:
                history.refusal = cause

    @contextlib.contextmanager
    def ending_signing(self, zone: Zone, policy: Policy, unsigned_ttl: int | None) -> Iterator[None]:
        """The block stores the zone as it comes: unsigned, with that longest TTL, or else signed elsewhere.

        An unsigned version is recorded beforehand as well, so that a kill lets no DS be asked for beside it.
        """
        served = ServedVersion((Layout(),), _end_of_use(zone, int(self._clock())), is_secondary=False, is_signer=False)
        if unsigned_ttl is not None:
            with self._amending(is_quiet=True) as history:
                self._allow_for_jump(history, policy)
                history.served = history.served.or_else(served) if history.served else served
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
        """The block stores a version from a file. If `sign` made it from these keys, a rollover's waits start then.

        The version is recorded beforehand as well, since a server may be killed just after it has gone out.
        """
        known = self.read_if_valid()
        layout = version_check.layout_of(zone)
        if known is None or not _is_made_from(known.state, layout):
            yield
            return
        served = ServedVersion((layout,), _end_of_use(zone, int(self._clock())), is_secondary=False, is_signer=False)
        if known.served and known.served != served:
            with self._amending(is_quiet=True) as history:
                self._allow_for_jump(history, policy)
                history.served = history.served.or_else(served) if history.served else served
        yield
        with self._amending(is_quiet=True) as history:
            self._allow_for_jump(history, policy)
            history.served = served
            if layout == history.state.layout:
                history.state = history.state.published(int(self._clock()), policy)

    def _allow_for_jump(self, history: History, policy: Policy) -> None:
        started = clock.boot() if self._clock is time.time else None
        clock.allow_for_jump(history, int(self._clock()), started, policy)

    def _is_in_burst(self) -> bool:
        return len(self._changed_at) == _BURST and 0 <= self._clock() - self._changed_at[0] < _BURST_SPAN

    def _exists(self) -> bool:
        try:
            return self._directory.state_path.exists()
        except PermissionError:
            return False

    @contextlib.contextmanager
    def _amending(self, *, may_create: bool = False, is_quiet: bool = False) -> Iterator[History]:
        """If the history cannot be had, the block gets an empty one, and its changes are dropped."""
        has_run = False
        try:
            if may_create or self._exists():
                with self._writing(), self._directory.amending(_LOCK_PATIENCE) as history:
                    has_run = True
                    yield history
        except (Error, OSError) as error:
            if not is_quiet:
                name = names.to_text(self._directory.apex)
                self._warn(faults.HISTORY_UNWRITTEN(name, cause=cause_of(error), path=self._directory.path))
        if not has_run:
            yield History(0)


def _is_made_from(state: State, layout: Layout) -> bool:
    return bool(state.key_sets) and (layout == state.layout or bool(layout.published & state.in_caches))


def _end_of_use(zone: Zone, now: int) -> int:
    """When a secondary's copy is of no more use: its signatures have expired, or the unsigned zone has."""
    if life := SignatureLife.of(zone, now):
        return life.expiration
    return now + Soa.from_wire(zone.apex_rdatas(rtypes.SOA)[0]).expire
