"""Refresh a secondary zone: which primary to ask, by IXFR or AXFR, and when to ask again (RFC 1034 §4.3.5)."""

import logging
import random
from collections.abc import Awaitable, Callable

from rootward.authoritative.transfer_in import Incoming, Inconsistent, Malformed, TransferFailed
from rootward.findings import publishing
from rootward.findings.errors import Error, ZoneError
from rootward.findings.model import Finding
from rootward.net.addresses import format_endpoint, parse_primary, primaries_in_order
from rootward.server.zones import secondary
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.failures import as_finding, log_failure
from rootward.server.zones.traffic import Peer, Traffic
from rootward.wire import times

_Run = Callable[[Callable[[ZoneCommit], None]], Awaitable[None]]
"""Does blocking work under the zone's lock."""

_log = logging.getLogger(__name__)
_SLOW_FAILURE = 20
"""A primary whose transfer fails after this many seconds counts as unreachable."""
_SKIP_UNREACHABLE_FOR = 300
_FIRST_RETRY = 10
"""The seconds between attempts while the zone has no SOA whose timers could be used."""
_SHORTEST_JITTER = 0.9


class _Skipped(Exception):
    """The primary has lately kept a zone waiting in vain, and this zone has another primary to ask."""


class _PrimaryBehind(Error):
    """The primary's serial is below that of the stored copy."""


class _IxfrFailed(Exception):
    """An IXFR failed, so an AXFR should be tried. The exception's text says why."""


class Refresher:
    """Asks one zone's primaries for new versions."""

    def __init__(self, commit: ZoneCommit, traffic: Traffic, run: _Run) -> None:
        self._commit = commit
        self._traffic = traffic
        self._run = run

    async def refresh(self) -> float:
        """Ask the primaries, and give the seconds until the next refresh.

        Every primary is asked until one has a newer version, since the first may be behind.
        """
        is_confirmed = False
        has_skipped = False
        rejection = None
        primaries_behind: dict[Peer, Finding] = {}
        for primary in primaries_in_order(self._commit.rules.config.primaries):
            try:
                is_new = await self._transfer_from(primary)
            except _Skipped:
                has_skipped = True
            except _PrimaryBehind as error:
                self._commit.log.report_once(*error.findings)
                primaries_behind.setdefault(primary, error.findings[0])
            except Exception as error:  # The next primary may do better.
                rejection = self._report_failure(primary, error) or rejection
            else:
                is_confirmed = True
                if is_new:
                    rejection = None
                    break
        if primaries_behind and not is_confirmed:
            first_behind = next(iter(primaries_behind))
            rejection = rejection or primaries_behind[first_behind]
            if self._commit.metadata().is_expired:
                rejection = await self._replace_expired_copy(first_behind)
                is_confirmed = rejection is None
        if rejection:
            await self._run(lambda commit: commit.record_rejection(rejection))
        return self._seconds_until_next(is_confirmed=is_confirmed, has_skipped=has_skipped)

    def _report_failure(self, primary: Peer, error: Exception) -> Finding | None:
        """Log a failed transfer. Gives the cause if a version came and was rejected, and None if none came."""
        name = self._commit.name
        if not isinstance(error, TransferFailed):
            log_failure(self._commit, error)
            return as_finding(name, error)
        _log.warning("%s: no transfer from %s: %s", name, format_endpoint(*primary), error)
        if isinstance(error, Malformed):
            return as_finding(name, error)
        return None

    async def _replace_expired_copy(self, primary: Peer) -> Finding | None:
        """Transfer the zone although its serial is lower, since an expired copy is discarded. Gives any failure."""
        try:
            await self._transfer(primary, incremental=False, afresh=True)
        except Exception as error:
            return self._report_failure(primary, error) or as_finding(self._commit.name, error)
        return None

    def _seconds_until_next(self, *, is_confirmed: bool, has_skipped: bool) -> float:
        soa = secondary.soa_of(self._commit)
        if soa is None:
            wait = _FIRST_RETRY
        else:
            wait = soa.refresh if is_confirmed else soa.retry
            # A REFRESH that is longer than the EXPIRE must not let the copy expire.
            wait = min(wait, secondary.lifetime(soa) // 2)
            if has_skipped:
                wait = min(wait, soa.retry)
        wait = min(max(wait, 1), times.DAY)
        return wait * random.uniform(_SHORTEST_JITTER, 1)

    async def _transfer_from(self, primary: Peer) -> bool:
        """Try IXFR and, however that fails, AXFR. Gives whether there was a new version."""
        if self._commit.metadata().source_serial is not None:
            try:
                return await self._transfer(primary, incremental=True)
            except _IxfrFailed as error:
                _log.info("%s: asking for the whole zone, because %s", self._commit.name, error)
        return await self._transfer(primary, incremental=False)

    async def _transfer(self, primary: Peer, *, incremental: bool, afresh: bool = False) -> bool:
        """Make one transfer and commit what it brings. Gives whether there was a new version."""
        can_fall_back = incremental
        try:
            async with self._traffic.transfers:
                incoming = await self._receive(primary, incremental=incremental, afresh=afresh)
                if not incoming.steps:  # The whole zone came, or only its SOA, so an AXFR would do no better.
                    can_fall_back = False
                await self._run(lambda commit: _adopt(commit, primary, incoming))
        except (TransferFailed, ZoneError) as error:
            if can_fall_back:
                first_line = str(error).partition("\n")[0]
                raise _IxfrFailed(first_line) from None
            raise
        if not (incoming.zone or incoming.steps):
            return False
        kind = "AXFR" if incoming.zone else "IXFR"
        source = format_endpoint(*primary)
        _log.info("%s: took serial %d by %s from %s", self._commit.name, incoming.serial, kind, source)
        return True

    async def _receive(self, primary: Peer, *, incremental: bool, afresh: bool) -> Incoming:
        """Receive a transfer, keeping track of which primaries are unreachable. Raises _Skipped and TransferFailed."""
        commit = self._commit
        unreachable_until = self._traffic.unreachable_until
        started = commit.clock()

        def is_unreachable(peer: Peer) -> bool:
            return 0 < unreachable_until.get(peer, 0) - started <= _SKIP_UNREACHABLE_FOR

        all_primaries = map(parse_primary, commit.rules.config.primaries)
        if is_unreachable(primary) and not all(map(is_unreachable, all_primaries)):
            raise _Skipped
        try:
            incoming = await secondary.receive(commit, primary, incremental=incremental, afresh=afresh)
        except TransferFailed as error:
            if commit.clock() - started >= _SLOW_FAILURE and not isinstance(error, Inconsistent):
                unreachable_until[primary] = commit.clock() + _SKIP_UNREACHABLE_FOR
            raise
        unreachable_until.pop(primary, None)
        return incoming


def _adopt(commit: ZoneCommit, primary: Peer, incoming: Incoming) -> None:
    """Commit what a primary sent, unless that primary is behind, or a reload has removed it meanwhile."""
    if primary not in map(parse_primary, commit.rules.config.primaries):
        raise TransferFailed("it is no longer one of the zone's primaries")
    if secondary.is_behind(commit, incoming):
        stored_serial = commit.metadata().source_serial
        finding = publishing.PRIMARY_BEHIND(
            commit.name, "SOA", primary=format_endpoint(*primary), serial=incoming.serial, held=stored_serial
        )
        raise _PrimaryBehind(finding)
    secondary.adopt(commit, incoming)
